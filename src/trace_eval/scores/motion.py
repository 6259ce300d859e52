"""What the executed motion did: clearance and contacts of the real body, turning, rooms entered."""

from typing import Any

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.robot import Robot
from trace_sim_bridge.world import World

_SUBSTEPS = 4  # states checked for each executed step, so about a centimetre apart


def score_motion(
    world: World, robot: Robot, states: Array, times: Array | None = None
) -> dict[str, Any]:
    """Figures for (N, D) executed states, passed at (N,) `times` in seconds."""
    states = np.asarray(states, np.float64)
    gaps = robot.staging().clearances(world, _subdivided(states, robot))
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


def _subdivided(states: Array, robot: Robot) -> Array:
    states = states.copy()
    for axis in robot.periodic:
        states[:, axis] = np.unwrap(states[:, axis])
    between = np.linspace(states[:-1], states[1:], _SUBSTEPS, endpoint=False, axis=1)
    return np.vstack([between.reshape(-1, states.shape[1]), states[-1]])
