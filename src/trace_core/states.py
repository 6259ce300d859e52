"""Robot states under a correction of their world."""

import math

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.robot import Robot


def corrected(robot: Robot, state: Array, correction: Array) -> Array:
    """A (D,) state after a (4, 4) motion of the world. Of its turn, only the yaw reaches angles."""
    if robot.fixed_base:
        return state
    named = dict(zip(robot.state_names, state, strict=True))
    position = poses.transform(correction, np.array([named.get(axis, 0.0) for axis in "xyz"]))
    named |= dict(zip("xyz", position, strict=True))
    named["yaw"] += math.atan2(correction[1, 0], correction[0, 0])
    return np.array([named[name] for name in robot.state_names])


def all_corrected(robot: Robot, states: Array, correction: Array) -> Array:
    """As `corrected`, for (N, D) states."""
    return np.reshape([corrected(robot, state, correction) for state in states], states.shape)
