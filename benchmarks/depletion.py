"""How far the published planner's plans move when depletion or gaze is taken out.

python benchmarks/depletion.py [--scene SCENE] [--horizons N]

After each horizon of one mission, every variant plans from the same map and warm start.
"""

import argparse

import numpy as np

from trace_core import poses
from trace_mission.config import load_settings
from trace_mission.loop import Loop
from trace_mission.robots import make_robot
from trace_mission.scoring import opened_world
from trace_mission.simulation import Simulation
from trace_planner.registry import make_planner

# The planner reads voxels and confidence, which need neither large images nor much training.
LIGHT = {"camera.width": 128, "camera.height": 128, "surfels.steps_per_horizon": 2}
#: Changes to the planner's settings, and metres by which its start is shifted along x.
VARIANTS = {
    "start shifted by 1 mm": ({}, 0.001),
    "no depletion": ({"depletion": 0.0}, 0.0),
    "no gaze": ({"gaze_weight": 0.0}, 0.0),
}


def compare(simulation: Simulation) -> dict[str, float]:
    """The next plan's costs, and how far each variant moves and turns its views on average."""
    snapshot, robot = simulation.pipeline.snapshot(), simulation.robot

    def plan(changes: dict[str, float], shift: float):
        settings = simulation.settings.planner
        settings = settings.model_copy(update={"paper": settings.paper.model_copy(update=changes)})
        planner = make_planner(settings, robot, simulation.camera, simulation.settings.mission.seed)
        planner.restore(simulation.planner.state_dict())
        return planner.plan(snapshot, simulation.here + shift * np.eye(5)[0])

    published = plan({}, 0.0)
    figures = {
        f"size of the {name} cost": abs(published.costs[name])
        for name in ("information", "gaze", "repulsion", "translation")
    }
    for name, variant in VARIANTS.items():
        pairs = np.stack([published.waypoints, plan(*variant).waypoints], axis=1)[1:]
        metres, radians = np.mean([poses.steps(robot.camera_poses(pair)) for pair in pairs], 0)
        figures[f"{name}: waypoints move, in m"] = metres.item()
        figures[f"{name}: views turn, in degrees"] = np.degrees(radians).item()
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scene", default="room:1")
    parser.add_argument("--horizons", type=int, default=30)
    args = parser.parse_args()
    mission = {"preset": "paper", "clock": "modelled"} | vars(args)
    settings = load_settings(None, LIGHT | {f"mission.{k}": v for k, v in mission.items()})
    robot, rows = make_robot(settings), []
    with opened_world(settings, robot) as world:
        simulation = Simulation(settings, world, robot)
        observers = [lambda: rows.append(compare(simulation))]
        Loop(settings.mission, simulation, observers=observers).run()
    print(f"Medians over {len(rows)} plans:")
    for name in rows[0]:
        print(f"  {name}: {np.median([row[name] for row in rows]):.3g}")


if __name__ == "__main__":
    main()
