"""Planners side by side at a reduced size: PSNR and the ergodic metric, without meshes.

    python benchmarks/planners.py room:201 --planners trace coverage trace,planner.trace.starts=1

A planner may be followed by settings. All missions share one process and one set of test views,
which makes this several times cheaper than `trace-recon bench`. Each prints a line of JSON.
"""

import argparse
import json

import numpy as np

from trace_eval.scores.ergodicity import Ergodicity
from trace_eval.scores.images import compare, psnr
from trace_eval.scores.views import Views
from trace_mission import load_settings
from trace_mission.config import parse_assignments
from trace_mission.loop import Loop
from trace_mission.robots import make_robot
from trace_mission.scoring import opened_world
from trace_mission.settings import MissionSettings
from trace_mission.simulation import Simulation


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
    frames, workspace = [], None
    for seed in args.seeds:
        for planner in args.planners:
            name, *own = planner.split(",")
            chosen = shared | {"planner.name": name, "seed": seed} | parse_assignments(own)
            settings = load_settings(None, chosen)
            robot = make_robot(settings)
            with opened_world(settings, robot) as world:
                if workspace is None:
                    views = Views(world, robot, settings.evaluation)
                    frames, workspace = views[:], views.workspace
                ergodicity = Ergodicity(world, workspace)
                mission = Simulation(settings, world, robot)
                reason = Loop(settings.mission, mission, orders=mission.orders).run()
                record, render = mission.record, mission.surfels.render
                keyframes = np.array(record.poses)[record.views]
                scores = {
                    "psnr": np.mean([psnr(*compare(frame, render)[:2]) for frame in frames]),
                    "ergodic_metric": ergodicity.along(keyframes, [len(keyframes)])[0],
                    "path_m": record.travelled()[0],
                }
            run = {"scene": args.scene, "planner": planner, "seed": seed, "stop_reason": reason}
            print(json.dumps(run | {k: round(float(v), 3) for k, v in scores.items()}), flush=True)


if __name__ == "__main__":
    main()
