"""Depth for the distant floor, which a low stereo camera sees too obliquely to measure."""

from dataclasses import replace

import cv2
import numpy as np

from trace_core.arrays import Array
from trace_core.camera import Frame

_STEEP = 0.1  #: the least descent, for each metre of depth, of a ray that may find the near floor
_LAYER = 0.025  #: metres within which points lie on one floor
_LEAST_SHARE = 0.015  #: of the image, that must show the near floor
_ON_PLANE = 0.1  #: relative error of a depth that is still the floor's
_DARK = 64  #: grey level under which a pixel may lack depth because the thing there is dark
_WIDTH = 106  #: pixels, at which rays to the floor are enough


def floor_rays(frame: Frame) -> Frame:
    """A small frame whose depth is the `continued_floor`, except near dark pixels.

    What is bright and gives no depth in just that band is the floor, so these rays met nothing.
    """
    assert frame.color is not None
    width = min(_WIDTH, frame.camera.width)
    size = width, max(frame.camera.height * width // frame.camera.width, 1)
    color, depth = (
        cv2.resize(image, size, interpolation=cv2.INTER_NEAREST_EXACT)
        for image in (frame.color, frame.depth)
    )
    small = Frame(None, depth, frame.pose, frame.camera.resized(*size))
    guess = continued_floor(small)
    dark = (depth == 0) & (cv2.cvtColor(color, cv2.COLOR_RGB2GRAY) < _DARK)
    # A dark thing's lighter parts, and its outline, may give no depth either.
    near_dark = cv2.dilate(dark.astype(np.uint8), np.ones((size[1] // 4 + 1, 3), np.uint8))
    return replace(small, depth=np.where(near_dark, np.float32(0), guess))


def with_rays(depth: Array, rays: Array) -> Array:
    """(H, W) depth, whose gaps are filled from the smaller depth of `floor_rays`."""
    whole = cv2.resize(rays, depth.shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT)
    return np.where(depth > 0, depth, whole)


def continued_floor(frame: Frame) -> Array:
    """(H, W) metres at the pixels without depth that carry on the near floor, and 0 elsewhere.

    Each column is continued upwards from measured floor, as far as the foot of what stands behind
    the gap. It is a guess, which a pit would not contradict. The pose's z must be up.
    """
    depth = frame.depth
    measured = (depth > 0) & np.isfinite(depth)
    inverse = np.divide(1, depth, out=np.zeros(depth.shape, np.float32), where=measured)
    if (plane := _near_floor(frame, inverse)) is None:
        return np.zeros_like(inverse)
    rows = np.arange(len(depth))[:, None]
    above = np.maximum.accumulate(np.where(measured, rows, 0))
    below = np.minimum.accumulate(np.where(measured, rows, len(depth) - 1)[::-1])[::-1]
    from_floor = np.take_along_axis(np.abs(inverse - plane) < _ON_PLANE * plane, below, 0)
    farthest = np.maximum(np.take_along_axis(inverse, above, 0), 1 / frame.camera.far)
    guessed = (depth == 0) & from_floor & (plane > farthest)
    return np.divide(1, plane, out=np.zeros_like(inverse), where=guessed)


def _near_floor(frame: Frame, inverse: Array) -> Array | None:
    """(H, W) inverse depth of the level plane that most of the lower image shows, if one does."""
    rays, down = frame.camera.rays(), -frame.pose[2, :3]
    descent = rays @ down
    low = (inverse > 0) & (descent > _STEEP)
    drops = descent[low] / inverse[low]
    height = np.quantile(drops, 0.7) if len(drops) else 0.0
    on_floor = np.abs(drops - height) < _LAYER
    if on_floor.sum() < _LEAST_SHARE * inverse.size:
        return None
    # A fit mends the pose's error of tilt. It is damped, for a floor that shows in one strip only.
    seen, level = rays[low][on_floor].astype(np.float64), down / height
    errors = inverse[low][on_floor] - seen @ level
    change = np.linalg.solve(seen.T @ seen + 1e-4 * len(seen) * np.eye(3), seen.T @ errors)
    return np.asarray(rays @ (level + change), np.float32)
