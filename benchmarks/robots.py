"""Runs the Go2's and the FR3's missions, and checks contact, limits and completion.

    python benchmarks/robots.py go2 --out DIR [--scenes bookstore.glb] [--seeds 10]
    python benchmarks/robots.py fr3 --out DIR [--scenes a.obj b.obj] [--seeds 10]

Go2: five minutes in each seed's layout of `room`, and once in each further scene. Each path is then
walked again by the velocity tracker on the simulated gait, with its lag and slip, to check the
commands and the body that lags. FR3: one start pose for each seed, over the objects in turn.
Finished runs in DIR are kept. The exit code is 1 if any run misses a target.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np

from trace_core.trajectory import Trajectory
from trace_eval.scores.motion import score_motion
from trace_mission import load_settings, run_mission
from trace_mission.robots import make_robot
from trace_mission.scoring import opened_world
from trace_robots.platforms.fr3.model import LOWER, UPPER
from trace_robots.platforms.go2.gait import Gait
from trace_robots.platforms.go2.tracker import VelocityTracker

MIN_COMPLETION = 0.9
#: Times in states.csv are rounded, so a speed read from them may seem this much over its limit.
ROUNDING = 1.01


def speed_share(robot, velocities):
    """The largest share of a speed limit that (N, D) velocities use."""
    return max(
        np.linalg.norm(velocities[:, axes], axis=1).max() / speed for axes, speed, _ in robot.limits
    )


def walk(robot, states, seed, seconds):
    """The tracker's (M, 3) commands along (N, 3) states, and the body's (M, 3) true states."""
    trajectory = Trajectory(states, robot.times(states), np.zeros(len(states), bool))
    tracker, gait, rows = VelocityTracker(robot), Gait(states[0], seed), []
    while (command := tracker.command(trajectory, gait.odometry, seconds)) is not None:
        gait.command(command)
        gait.advance(seconds)
        rows.append((command, gait.state))
    return np.moveaxis(rows, 1, 0)


def trial(settings, folder, needs_completion):
    """Run one mission unless it is finished. Returns its figures, and whether they pass."""
    saved = folder / "metrics.json"
    metrics = json.loads(saved.read_text()) if saved.exists() else {}
    if metrics.get("completion") is None:
        metrics = run_mission(settings, folder, resume=folder.exists())
    if metrics["completion"] is None:
        sys.exit(f"{folder} was not scored ({metrics['stop_reason']}); run again to resume it")
    robot, table = (
        make_robot(settings),
        np.loadtxt(folder / "states.csv", delimiter=",", skiprows=1),
    )
    times, states = table[:, 0], table[:, 1:]
    row = {name: metrics[name] for name in ("collisions", "min_clearance_m", "completion")}
    row["speed_share"] = speed_share(robot, np.diff(states, axis=0) / np.diff(times)[:, None])
    passed = not row["collisions"] and row["speed_share"] <= ROUNDING
    if robot.name == "go2":
        commands, walked = walk(robot, states, settings.mission.seed, 1 / settings.driver.rate)
        with opened_world(settings, robot) as world:
            lagging = score_motion(world, robot, walked[::4])
        row["command_share"] = speed_share(robot, commands)
        row["walked_collisions"] = lagging["collisions"]
        row["walked_clearance_m"] = lagging["min_clearance_m"]
        passed &= not lagging["collisions"] and row["command_share"] <= 1 + 1e-9
    else:
        row["joint_margin_rad"] = np.minimum(states - LOWER, UPPER - states).min()
        passed &= row["joint_margin_rad"] >= 0
    return row, bool(passed and (row["completion"] >= MIN_COMPLETION or not needs_completion))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("robot", choices=["go2", "fr3"])
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--scenes", nargs="*", default=[], help="further scenes, or the objects")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--budget", type=float, help="seconds; 300 for the Go2, 120 for the FR3")
    parser.add_argument("--size", type=int, nargs=2, default=(256, 144))
    parser.add_argument("--config", type=Path, help="further settings")
    options = parser.parse_args()

    seeds = range(options.seeds)
    if options.robot == "go2":
        runs = [(f"room:{seed}", seed, True) for seed in seeds]
        runs += [(scene, 0, False) for scene in options.scenes]
    else:
        objects = options.scenes or ["tabletop"]
        runs = [(objects[seed % len(objects)], seed, True) for seed in seeds]

    passes = 0
    for number, (scene, seed, needs_completion) in enumerate(runs):
        mission = {"robot": options.robot, "scene": scene, "seed": seed, "clock": "modelled"}
        mission["budget"] = options.budget or {"go2": 300, "fr3": 120}[options.robot]
        changes = {f"mission.{name}": value for name, value in mission.items()}
        changes |= dict(zip(("camera.width", "camera.height"), options.size, strict=True))
        settings = load_settings(options.config, changes | {"evaluation.views": 10})
        row, passed = trial(settings, options.out / f"{options.robot}-{number}", needs_completion)
        figures = ", ".join(f"{name} {value:.3g}" for name, value in row.items())
        print(f"{'pass' if passed else 'FAIL'} {'/'.join(Path(scene).parts[-2:])}: {figures}")
        sys.stdout.flush()
        passes += passed
    print(f"{passes} of {len(runs)} runs pass")
    return int(passes < len(runs))


if __name__ == "__main__":
    sys.exit(main())
