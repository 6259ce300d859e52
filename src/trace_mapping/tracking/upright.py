"""Which way is up, and where the floor is, in a map that was made without poses."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_mapping.tracking.views import NORMAL, Keyframe

_MOST_KEYFRAMES = 100
_ASKEW = np.radians(50)  #: how far from the cameras' own up the true one is looked for
_CONE = 0.15  #: radians within which a surface is level or upright
_ENOUGH = 0.03  #: share of all surface


class Upright(NamedTuple):
    motion: Array  #: (4, 4) into a world with z up, and the first camera over its origin, facing +x
    #: What says so. With "floor", the lowest level surface has z = 0; else the first camera has.
    evidence: Literal["floor", "walls", "camera"]


def find_up(keyframes: Sequence[Keyframe], cameras: Array) -> Upright:
    """From keyframes at (K, 4, 4) poses. The camera is taken to be held the right way up."""
    step = len(cameras) // _MOST_KEYFRAMES + 1
    found = [np.empty((0, 6))]
    for keyframe, pose in zip(keyframes[::step], cameras[::step], strict=True):
        flat = keyframe.points[0][::4]
        flat = flat[flat[:, NORMAL : NORMAL + 3].any(1)]
        normals = flat[:, NORMAL : NORMAL + 3] @ pose[:3, :3].T
        found.append(np.hstack([poses.transform(pose, flat[:, :3]), normals]))
    points, normals = np.hsplit(np.concatenate(found), 2)

    held = -cameras[:, :3, 1].mean(0) + 1e-9
    up = held = held / np.linalg.norm(held)
    guess = held - 0.25 * cameras[:, :3, 2].mean(0)  # cameras look down more often than up
    guess /= np.linalg.norm(guess)
    near = normals[normals @ guess > np.cos(_ASKEW)]
    if len(near) > _ENOUGH * len(normals):
        some = near[:: len(near) // 1000 + 1]
        crowded = (some @ some.T > np.cos(_CONE)).sum(1) * (some @ guess) ** 4
        up = some[crowded.argmax()]
    for cone in (2 * _CONE, _CONE, _CONE):
        rise = normals @ up
        level, upright = normals[np.abs(rise) > np.cos(cone)], normals[np.abs(rise) < np.sin(cone)]
        tilt = len(level) * np.eye(3) - level.T @ level + upright.T @ upright
        strengths, axes = np.linalg.eigh(tilt - 1e-3 * (len(normals) + 1) * np.outer(up, up))
        up = axes[:, 0] * np.sign(axes[:, 0] @ guess)
    if strengths[1] - strengths[0] < _ENOUGH * (len(normals) + 1):
        return Upright(_into(held, cameras[0], 0.0), "camera")

    heights = np.sort((points[normals @ up > np.cos(2 * _CONE)] - cameras[0, :3, 3]) @ up)
    above = np.searchsorted(heights, heights + 0.06)
    crowds = above - np.arange(len(heights))
    layers = np.flatnonzero(crowds > max(0.1 * len(heights), _ENOUGH / 3 * len(normals)))
    if not len(layers):
        return Upright(_into(up, cameras[0], 0.0), "walls")
    lowest = heights[np.abs(heights - heights[above[layers[0]] - 1]) < 0.08]
    return Upright(_into(up, cameras[0], float(np.median(lowest))), "floor")


def _into(up: Array, camera: Array, floor: float) -> Array:
    """(4, 4) into the world whose origin is `floor` metres along `up` from a (4, 4) camera."""
    ahead = np.cross(up, camera[:3, 0])
    ahead = ahead if ahead @ ahead > 0.01 else np.cross(up, camera[:3, 1])
    ahead /= np.linalg.norm(ahead)
    axes = np.column_stack([ahead, np.cross(up, ahead), up])
    return poses.invert(poses.compose(axes, camera[:3, 3] + floor * up))
