"""Planners side by side, by default at a reduced size: PSNR and the ergodic metric, without meshes.

    python benchmarks/planners.py room:201 --planners trace coverage trace,planner.trace.starts=1

A planner may be followed by settings. All missions share one process and one set of test views,
which makes this several times cheaper than `trace-recon bench`. Each prints a line of JSON.

`scattered` is no planner but a yardstick. It takes as many keyframes and training views as the
mission before it, at random poses like the test views': ergodic, and with no way to travel.
"""

import argparse
import json

import numpy as np

from trace_eval.scores.ergodicity import Ergodicity
from trace_eval.scores.images import compare, psnr
from trace_eval.scores.views import Views
from trace_mapping.surfel_map import SurfelMap
from trace_mission import load_settings
from trace_mission.config import parse_assignments
from trace_mission.loop import Loop
from trace_mission.robots import make_robot
from trace_mission.scoring import opened_world
from trace_mission.settings import MissionSettings
from trace_mission.simulation import Simulation

SCATTERED = "scattered"
_HORIZON = 20  # keyframes


def scattered(settings, world, workspace, count, training_views):
    """(count, 4, 4) poses from all over the workspace, and the map that they give."""
    # The test views are drawn with seed 0.
    poses = workspace.draw(2 * count, np.random.default_rng([1, settings.mission.seed]))[:count]
    surfels = SurfelMap(settings.surfels, settings.mission.seed)
    for first in range(0, len(poses), _HORIZON):
        surfels.map_horizon([world.capture(pose, 0.0) for pose in poses[first : first + _HORIZON]])
        share = min((first + _HORIZON) / len(poses), 1)
        surfels.train(share * training_views - surfels.training_views)
    return poses, surfels


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scene")
    parser.add_argument("--planners", nargs="+", default=["trace", "coverage"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--budget", type=float, default=100)
    parser.add_argument("--size", type=int, default=128, help="pixels a side")
    parser.add_argument("--training", type=float, default=0.25, help="share of the training")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    args = parser.parse_args()
    shared = {
        "scene": args.scene,
        "budget": args.budget,
        "clock": "modelled",
        "camera.width": args.size,
        "camera.height": args.size,
        "evaluation.views": 200,
        "mission.view_seconds": MissionSettings().view_seconds / args.training,
        "surfels.views_per_keyframe": args.training,
    } | parse_assignments(args.set)
    frames, workspace, effort = [], None, (0, 0.0)
    for seed in args.seeds:
        for planner in args.planners:
            name, *own = planner.split(",")
            chosen = {"seed": seed} if name == SCATTERED else {"seed": seed, "planner.name": name}
            settings = load_settings(None, shared | chosen | parse_assignments(own))
            robot = make_robot(settings)
            with opened_world(settings, robot) as world:
                if workspace is None:
                    views = Views(world, robot, settings.evaluation)
                    frames, workspace = views[:], views.workspace
                ergodicity = Ergodicity(world, workspace)
                run = {"scene": args.scene, "planner": planner, "seed": seed}
                if name == SCATTERED:
                    keyframes, surfels = scattered(settings, world, workspace, *effort)
                else:
                    mission = Simulation(settings, world, robot)
                    run["stop_reason"] = Loop(
                        settings.mission, mission, orders=mission.orders
                    ).run()
                    record, surfels = mission.record, mission.surfels
                    keyframes = np.array(record.poses)[record.views]
                    run["path_m"] = round(record.travelled()[0], 1)
                    effort = len(keyframes), surfels.training_views
                scores = {
                    "psnr": np.mean([psnr(*compare(each, surfels.render)[:2]) for each in frames]),
                    "ergodic_metric": ergodicity.along(keyframes, [len(keyframes)])[0],
                }
            print(json.dumps(run | {k: round(float(v), 3) for k, v in scores.items()}), flush=True)


if __name__ == "__main__":
    main()
