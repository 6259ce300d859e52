"""The path on which a planner sees 95% of a large map's surface, such as FALCON's offices.

    python benchmarks/offices.py duplex_office.stl --start 10 1.3 19 --planners trace coverage

Only the voxels and the planner run: there are no surfels, and only keyframes are taken.
"""

import argparse
import json
import time
from itertools import product
from typing import Any

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.camera import Frame
from trace_core.snapshot import MapSnapshot, SurfelSummary
from trace_mapping.voxels import VoxelMap
from trace_mission import load_settings
from trace_mission.config import parse_assignments
from trace_mission.robots import make_robot
from trace_mission.scoring import opened_world
from trace_mission.settings import Settings
from trace_planner.registry import make_planner
from trace_robots.gate import Gate
from trace_sim_bridge.world import World

_SHARES = 0.5, 0.8, 0.9, 0.95
_SAMPLES = 10_000


def shown(world: World, frame: Frame, points: Array) -> Array:
    """Indices of the (N, 3) surface points that a frame has in view, in range and unhidden."""
    camera, eye = frame.camera, frame.pose[:3, 3]
    local = poses.transform(poses.invert(frame.pose), points)
    within = (np.abs(local[:, :2]) <= local[:, 2:] * camera.half_extent).all(1)
    near = np.flatnonzero(within & (local[:, 2] >= camera.near) & (local[:, 2] <= camera.far))
    return near[world.scene.cast(eye, points[near] - eye).distance > 0.999] if len(near) else near


def explore(settings: Settings, world: World, surface: Array, limit: float) -> dict[str, Any]:
    """Metres of path at each of `_SHARES` of the (N, 3) surface, within `limit` seconds."""
    robot, state, unseen = make_robot(settings), world.start, surface
    voxels, gate = VoxelMap(world.box, settings.voxels), Gate(robot, settings.gate)
    planner = make_planner(settings.planner, robot, world.camera, settings.mission.seed)
    robot.vouch(voxels.space, state)
    surfels, plan = SurfelSummary.empty(voxels.grid), robot.look_around(state)
    metres, seconds, costs, reached = 0.0, 0.0, [], {}
    while plan is not None and seconds < limit and _SHARES[-1] not in reached:
        trajectory = robot.trajectory(plan)
        if (blocked := gate.check(voxels.space, trajectory).blocked) is not None:
            raise SystemExit(f"the gate refuses a plan at {blocked}")
        track = robot.camera_poses(trajectory.states)
        for pose in track[trajectory.keyframes]:
            frame = world.truth(pose, color=False)
            voxels.integrate(frame)
            unseen = np.delete(unseen, shown(world, frame, unseen), axis=0)
        metres, seconds = metres + poses.steps(track)[0].sum(), seconds + trajectory.duration
        for share in _SHARES:
            if len(unseen) <= (1 - share) * len(surface):
                reached.setdefault(share, round(metres))
        state, observed = trajectory.states[-1], (track[trajectory.keyframes], track[:, :3, 3])
        began = time.process_time()
        maps = voxels.grid, voxels.classes(), surfels, voxels.space
        plan = planner.plan(MapSnapshot(*maps, None, *observed), state)
        costs.append(time.process_time() - began)
    first, last = (float(np.median(part)) for part in (costs[:15], costs[-15:]))
    return {
        "path_m_at": reached,
        "path_m": round(metres),
        "seconds": round(seconds),
        "seen": round(1 - len(unseen) / len(surface), 3),
        "last_plans_over_first": round(last / first, 2),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scene", help="a mesh file with y up")
    parser.add_argument("--start", type=float, nargs=3, help="by default, a roomy place")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--planners", nargs="+", default=["trace", "coverage"])
    parser.add_argument("--size", type=int, default=200, help="pixels a side")
    parser.add_argument("--limit", type=float, default=3000, help="seconds of motion")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    args = parser.parse_args()
    chosen = {"scene": args.scene, "mission.up": "y", "mission.start": args.start}
    chosen |= {"camera.width": args.size, "camera.height": args.size} | parse_assignments(args.set)
    settings = load_settings(None, chosen)
    robot, rng = make_robot(settings), np.random.default_rng(0)
    with opened_world(settings, robot) as world:
        surface = world.scene.sample(_SAMPLES, rng)
        surface = surface[robot.staging().workspace(world).sees(surface, rng)]
        for seed, name in product(args.seeds, args.planners):
            own = load_settings(None, chosen | {"planner.name": name, "seed": seed})
            print(name, seed, json.dumps(explore(own, world, surface, args.limit)), flush=True)


if __name__ == "__main__":
    main()
