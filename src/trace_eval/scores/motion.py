"""What the executed motion did: clearance and contacts of the real body, turning, rooms entered."""

from itertools import product
from typing import Any

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.robot import Robot
from trace_robots.platforms.fr3.model import READY, Fr3
from trace_robots.platforms.go2.model import Go2
from trace_sim_bridge.geometry import Geometry
from trace_sim_bridge.starts import DOWN
from trace_sim_bridge.world import World

_SUBSTEPS = 4  # states checked for each executed step, so about a centimetre apart
_FINEST = 0.015  # metres from the centre to a corner of the smallest piece of the Go2's box
_STATES_AT_ONCE = 512
_OCTANTS = np.array(list(product((-1, 1), repeat=3)))


def score_motion(
    world: World, robot: Robot, states: Array, times: Array | None = None
) -> dict[str, Any]:
    """Figures for (N, D) executed states, passed at (N,) `times` in seconds."""
    states = np.asarray(states, np.float64)
    gaps = clearances(world, robot, _subdivided(states, robot))
    touching = gaps <= 0
    _, angles = poses.steps(robot.camera_poses(states))
    peak = None
    if times is not None and not (angles[np.diff(times) <= 0] > 1e-6).any():
        peak = float((angles / np.maximum(np.diff(times), 1e-3)).max(initial=0))
    bodies = robot.place(states).spheres.mean(1)
    return {
        "min_clearance_m": max(float(gaps.min()), 0.0),
        "collisions": int(touching[0] + (touching[1:] & ~touching[:-1]).sum()),
        "turning_rad": float(angles.sum()),
        "peak_turn_rate_rad_s": peak,
        "rooms": len(world.rooms) or None,
        "rooms_entered": sum(bool(r.contains(bodies).any()) for r in world.rooms) or None,
    }


def clearances(world: World, robot: Robot, states: Array) -> Array:
    """(N,) metres from the body to the true mesh along (N, D) states; not above 0 in contact."""
    if isinstance(robot, Go2):
        return _box_clearances(world, robot, states)
    spheres, radii = robot.place(states).spheres, robot.radii
    if isinstance(robot, Fr3):
        # The shoulder, which only the first two joints move, stands inside the column.
        bent = robot.place(READY + np.outer((0, 1), np.arange(7) >= 2)).spheres
        arm = np.linalg.norm(bent[1] - bent[0], axis=1) > 1e-6
        spheres, radii = spheres[:, arm], radii[arm]
    gaps = world.scene.distance(spheres) - radii
    # A point has no thickness, so it touches by crossing a surface.
    crossed = world.scene.cast(spheres[:-1], np.diff(spheres, axis=0)).distance <= 1
    gaps[1:][crossed] = 0
    return gaps.min(1)


def obstacles(world: World, robot: Go2) -> Geometry:
    """The triangles that rise above the floor. On bare floor, a speck out of all reach."""
    scene, level = world.scene, robot.settings.floor + robot.settings.floor_tolerance
    raised = scene.triangles[(scene.vertices[scene.triangles, 2] > level).any(1)]
    if not len(raised):
        return Geometry(world.box.upper + 100 + np.eye(3), np.arange(3)[None])
    return Geometry(scene.vertices, raised)


def _subdivided(states: Array, robot: Robot) -> Array:
    states = states.copy()
    for axis in robot.periodic:
        states[:, axis] = np.unwrap(states[:, axis])
    between = np.linspace(states[:-1], states[1:], _SUBSTEPS, endpoint=False, axis=1)
    return np.vstack([between.reshape(-1, states.shape[1]), states[-1]])


def _box_clearances(world: World, robot: Go2, states: Array) -> Array:
    """Distances from the Go2's box to obstacles, and 0 where a corner is over a drop.

    Branch and bound: the surface point nearest to a piece of the box bounds the box's distance
    from above, and the piece's from below. Only pieces that could hold a contact or the least
    distance are split, so those come out exact and the other values may be a little high.
    """
    body, solid = robot.settings, obstacles(world, robot)
    half = np.array([body.length, body.width, body.height - body.floor_tolerance]) / 2
    rotation = robot.place(states).rotation @ robot.mounting[:3, :3].T
    centre = np.column_stack(
        [states[:, :2], np.full(len(states), body.floor + body.height - half[2])]
    )
    corners = centre[:, None] + np.einsum("nij,kj->nki", rotation, _OCTANTS[::2] * half * (1, 1, 0))
    ground = world.scene.cast(corners, DOWN).distance.max(1)
    gaps = np.where(ground > half[2] + 2 * body.floor_tolerance + 0.01, 0, np.inf)
    batches = np.array_split(np.arange(len(states)), len(states) // _STATES_AT_ONCE + 1)
    least = solid.distance(centre).min() - half.min()
    for owner in batches:
        size = half / (2, 1, 1)
        owner, local = (
            owner.repeat(2),
            np.tile(np.outer((-1, 1), size * (1, 0, 0)), (len(owner), 1)),
        )
        while len(owner) and np.linalg.norm(size) > _FINEST / 2:
            points = centre[owner] + np.einsum("nij,nj->ni", rotation[owner], local)
            nearest = np.einsum(
                "nji,nj->ni", rotation[owner], solid.closest(points) - centre[owner]
            )
            np.minimum.at(gaps, owner, np.linalg.norm((np.abs(nearest) - half).clip(0), axis=1))
            least = min(least, gaps.min())
            bound = np.linalg.norm(nearest - local, axis=1) - np.linalg.norm(size)
            split = (bound < max(least, 0)) & (gaps[owner] > 0)
            size = size / 2
            owner, local = (
                owner[split].repeat(8),
                (local[split, None] + _OCTANTS * size).reshape(-1, 3),
            )
    return gaps
