"""Small motions as twists: a shift in metres, then a rotation vector in radians.

A pose's error is the twist in `pose @ to_motion(twist)`, so it is in the camera's own frame, and so
are the (6, 6) covariance and information of a pose.
"""

import math

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.jit import kernel

#: (3, 9): takes a vector to the matrix of its cross product.
_CROSS = np.cross(np.eye(3), np.eye(3)[:, None]).reshape(3, 9)


def to_motion(twist: Array) -> Array:
    """(4, 4) from (6,), or (N, 4, 4) from (N, 6)."""
    motions = _motions(np.array(twist, np.float64, order="C", ndmin=2))
    return np.asarray(motions[0] if twist.ndim == 1 else motions)


def to_twist(motion: Array) -> Array:
    """The inverse of `to_motion`."""
    found = _twists(np.array(motion, np.float64, order="C", ndmin=3))
    return np.asarray(found[0] if motion.ndim == 2 else found)


def tidied(pose: Array) -> Array:
    """A (4, 4) pose without the stretch that rounding has put into its rotation.

    `poses.invert` doubles that stretch, so in poses that are made from each other it grows
    exponentially: within some hundred keyframes it would tear the map apart.
    """
    left, _, right = np.linalg.svd(pose[:3, :3])
    return poses.compose(left @ right, pose[:3, 3])


def between(first: Array, second: Array) -> Array:
    """The twists that lead from (..., 4, 4) poses to others."""
    return to_twist(poses.invert(first) @ second)


def adjoint(pose: Array) -> Array:
    """(..., 6, 6): takes twists in the frames of (..., 4, 4) poses to the frame those are in."""
    turn = pose[..., :3, :3]
    cross = (pose[..., :3, 3] @ _CROSS).reshape(turn.shape)
    result = np.zeros((*pose.shape[:-2], 6, 6))
    result[..., :3, :3] = result[..., 3:, 3:] = turn
    result[..., :3, 3:] = cross @ turn
    return result


def carried(covariance: Array, step: Array) -> Array:
    """The (..., 6, 6) covariance of `pose @ step`, from that of `pose`."""
    change = adjoint(poses.invert(step))
    return change @ covariance @ np.swapaxes(change, -1, -2)


def spread(metres: float, radians: float) -> Array:
    """The (6, 6) covariance with these standard deviations along and about each axis."""
    return np.diag([metres**2] * 3 + [radians**2] * 3)


def sizes(twist: Array) -> Array:
    """(..., 2) the lengths of (..., 6) twists' shifts and turns."""
    return np.asarray(np.sqrt(np.square(twist).reshape(*twist.shape[:-1], 2, 3).sum(-1)))


def sigmas(twist: Array, covariance: Array) -> float:
    """The Mahalanobis length of a twist."""
    return float(np.sqrt(twist @ np.linalg.solve(covariance, twist)))


# Tracking converts dozens of times a frame, and SciPy's rotations take 50 to 250 µs a call.


@kernel
def _motions(twists: Array) -> Array:
    motions = np.zeros((len(twists), 4, 4))
    for n in range(len(twists)):
        twist, m = twists[n], motions[n]
        angle = math.sqrt(twist[3] ** 2 + twist[4] ** 2 + twist[5] ** 2) + 1e-100
        sine, versine = math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            m[i, 3], m[i, i] = twist[i], 1 - versine * (twist[3 + j] ** 2 + twist[3 + k] ** 2)
            even, odd = versine * twist[3 + j] * twist[3 + k], sine * twist[3 + i]
            m[j, k], m[k, j] = even - odd, even + odd
        m[3, 3] = 1
    return motions


@kernel
def _twists(motions: Array) -> Array:
    twists, q = np.empty((len(motions), 6)), np.empty(4)
    for n in range(len(motions)):
        m = motions[n]
        # A multiple of the quaternion x, y, z, w, worked out from its largest part.
        trace = m[0, 0] + m[1, 1] + m[2, 2]
        i = 0 if m[0, 0] > max(m[1, 1], m[2, 2]) else 1 if m[1, 1] > m[2, 2] else 2
        j, k = (i + 1) % 3, (i + 2) % 3
        if trace > m[i, i]:
            q[0], q[1], q[2] = m[2, 1] - m[1, 2], m[0, 2] - m[2, 0], m[1, 0] - m[0, 1]
            q[3] = 1 + trace
        else:
            q[i], q[j], q[k] = 1 - trace + 2 * m[i, i], m[j, i] + m[i, j], m[k, i] + m[i, k]
            q[3] = m[k, j] - m[j, k]
        length = math.sqrt(q[0] ** 2 + q[1] ** 2 + q[2] ** 2) + 1e-100
        scale = math.copysign(2 * math.atan2(length, abs(q[3])) / length, q[3])
        for axis in range(3):
            twists[n, axis], twists[n, 3 + axis] = m[axis, 3], scale * q[axis]
    return twists
