"""Undoing a colour camera's rolling shutter, whose readout time is learnt under way.

In a turn, the rows' different times shear the image. A tracker takes that shear for the parallax
of a sidestep, and is off by centimetres. Depth is taken to come from a global shutter.
"""

from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from trace_core import poses
from trace_core.arrays import Array, State
from trace_core.camera import Camera, Frame
from trace_mapping.tracking import twists

_SLOWEST = 0.05  #: seconds of readout, at most
_STALE, _FASTEST = 0.25, 4.0  #: seconds between poses, and m/s or rad/s, that still give a velocity
_LEAST_SHIFT = 0.15  #: pixels: an image that is bent by less is left as it is
_COARSE, _LONGEST_SIDE = 27, 212  #: pixels across the grid of the warp; of the images compared
#: All of so many first frames are learnt from, and then every so many. Each forgets this share.
_EAGER, _EVERY, _FORGETTING = 60, 10, 0.02
#: Seconds: the standard deviation of the first guess, which is 0, and the least of one comparison.
_FIRST_DOUBT, _LEAST_DOUBT = 0.02, 0.005
_CORRELATED = 30  #: pixels whose errors count as one


class _Exposure(NamedTuple):
    """A straightened image, made small."""

    gray: Array  #: (H, W) float32
    velocity: Array  #: (6,) the camera's twist per second
    pose: Array  #: (4, 4) as tracked


class RollingShutter:
    """Call `straighten` and then `learn` for every frame, in order."""

    def __init__(self) -> None:
        self._given = np.append(np.eye(4), -np.inf)  # the last frame's flat pose, and its time
        self._velocity = np.zeros(6)
        self._before: _Exposure | None = None
        self._sums = np.zeros(3)  # of frames, of weights, and of weighted readout times

    @property
    def readout(self) -> float:
        """Seconds from the image's first row to its last; negative if it is mounted upside down."""
        _, weight, total = self._sums
        return float(np.clip(total / (weight + _FIRST_DOUBT**-2), -_SLOWEST, _SLOWEST))

    def straighten(self, frame: Frame) -> Frame:
        """The frame as if all its rows were taken with the middle one. Its pose is the given."""
        seconds, before = frame.time - self._given[-1], self._given[:-1].reshape(4, 4)
        self._given, self._velocity = np.append(frame.pose, frame.time), np.zeros(6)
        if 0 < seconds < _STALE:
            velocity = twists.between(before, frame.pose) / seconds
            self._velocity = velocity * (twists.sizes(velocity).max() < _FASTEST)
        if frame.color is None or frame.photo is not None:
            return frame
        camera = frame.camera
        coarse = camera.resized(_COARSE, max(_COARSE * camera.height // camera.width, 2))
        x, y, _ = np.moveaxis(coarse.rays(), -1, 0)
        inverse = _inverse_depth(frame.depth, coarse)
        bend = self.readout * _bend(camera, self._velocity, x, y, inverse)
        if np.abs(bend).max() < _LEAST_SHIFT:
            return frame
        size = camera.width, camera.height
        across, down = (cv2.resize(each.astype(np.float32), size) for each in bend)
        across += np.arange(camera.width, dtype=np.float32)
        down += np.arange(camera.height, dtype=np.float32)[:, None]
        color = cv2.remap(frame.color, across, down, cv2.INTER_CUBIC, None, cv2.BORDER_REPLICATE)
        return replace(frame, color=color)

    def learn(self, frame: Frame, pose: Array | None) -> None:
        """Compare a straightened frame, tracked at a (4, 4) pose or not at all, with the last."""
        self._sums[0] += 1
        count, before, self._before = int(self._sums[0]), self._before, None
        is_wanted = count < _EAGER or count % _EVERY == 0
        if pose is None or frame.color is None or not (before or is_wanted):
            return
        sides = frame.camera.width, frame.camera.height
        camera = frame.camera.resized(
            *(side * _LONGEST_SIDE // max(*sides, _LONGEST_SIDE) for side in sides)
        )
        whole = cv2.cvtColor(frame.color, cv2.COLOR_RGB2GRAY).astype(np.float32)
        gray = cv2.resize(whole, (camera.width, camera.height), interpolation=cv2.INTER_AREA)
        now = _Exposure(cv2.GaussianBlur(gray, (5, 5), 0), self._velocity, pose)
        if before and before.gray.shape == gray.shape:
            depth = cv2.resize(frame.depth, gray.shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT)
            error, weight = _readout_error(camera, before, now, depth)
            found = weight, weight * (self.readout + error)
            self._sums[1:] = (1 - _FORGETTING) * self._sums[1:] + found
        self._before = now if is_wanted else None

    def state_dict(self) -> State:
        state = {"given": self._given, "sums": self._sums.copy()}
        return state | (self._before._asdict() if self._before else {})

    def restore(self, state: State) -> None:
        if state:
            self._given, self._sums = state["given"], state["sums"].copy()
        if "gray" in state:
            self._before = _Exposure(*(state[key] for key in _Exposure._fields))


def _inverse_depth(depth: Array, camera: Camera) -> Array:
    """(H, W) mean inverse depth over a coarser camera's pixels, of those that have any."""
    depth, size = depth[::2, ::2], (camera.width, camera.height)
    inverse = np.divide(1, depth, out=np.zeros(depth.shape, np.float32), where=depth > 0)
    total, share = (
        cv2.resize(each, size, interpolation=cv2.INTER_AREA)
        for each in (inverse, (depth > 0).astype(np.float32))
    )
    return np.asarray((total + 0.02) / (share + 0.05))


def _motion_field(x: Array, y: Array, inverse: Array) -> Array:
    """(2, 6, ...) how the rays (x, y, 1) to points at an inverse depth move with a twist."""
    zero = np.zeros_like(x)
    across = -inverse, zero, x * inverse, x * y, -1 - x * x, y
    return np.array([across, (zero, -inverse, y * inverse, 1 + y * y, -x * y, -x)])


def _bend(camera: Camera, velocity: Array, x: Array, y: Array, inverse: Array) -> Array:
    """(2, ...) pixels by which each second of readout displaces those points."""
    flow = np.tensordot(velocity.astype(np.float32), _motion_field(x, y, inverse), (0, 1))
    lateness = (y * camera.fy + camera.cy + 0.5) / camera.height - 0.5
    return np.array([camera.fx * flow[0] * lateness, camera.fy * flow[1] * lateness])


def _readout_error(
    camera: Camera, before: _Exposure, now: _Exposure, depth: Array
) -> tuple[float, float]:
    """Seconds of readout that are still in two images, and the inverse variance of that.

    A change of velocity between them shows it. Errors of pose and exposure are fitted beside it.
    """
    slopes = [cv2.Sobel(now.gray, cv2.CV_32F, dx, 1 - dx, scale=1 / 8) for dx in (1, 0)]
    useful = (depth > 0) & np.isfinite(depth) & (np.hypot(*slopes) > 1)
    useful[1::2] = useful[:, :2] = useful[:, -2:] = False
    rays, inverse = camera.rays()[useful], 1 / depth[useful]
    earlier = poses.transform(poses.invert(before.pose) @ now.pose, rays / inverse[:, None])
    nearness = 1 / np.maximum(earlier[:, 2], 0.05)
    x, y = earlier[:, :2].T * nearness
    u, v = camera.fx * x + camera.cx, camera.fy * y + camera.cy
    inside = (np.minimum(u, v) > 2) & (u < camera.width - 3) & (v < camera.height - 3)
    if inside.sum() < 10 * _CORRELATED:
        return 0.0, 0.0
    places = np.column_stack([u, v]).astype(np.float32)
    shown = cv2.remap(before.gray, places[None], None, cv2.INTER_LINEAR)[0]
    slope = np.array([each[useful] for each in slopes])
    bends = _bend(camera, now.velocity, rays[:, 0], rays[:, 1], inverse)
    bends = bends - _bend(camera, before.velocity, x, y, nearness)
    by_pose = (slope[:, None] * _motion_field(rays[:, 0], rays[:, 1], inverse)).sum(0)
    terms = np.vstack([-(slope * bends).sum(0), by_pose, shown, np.ones(len(shown))])[:, inside]
    difference, weights = (now.gray[useful] - shown)[inside], np.ones(inside.sum())
    for _ in range(3):
        information = np.einsum("in,jn->ij", terms * weights, terms) + 1e-6 * np.eye(len(terms))
        covariance = np.linalg.inv(information)
        fit = covariance @ np.einsum("in,n->i", terms, weights * difference)
        left = difference - np.einsum("i,in->n", fit, terms)
        spread = 1.5 * np.median(np.abs(left)) + 0.1
        weights = 1 / (1 + (left / (2 * spread)) ** 2)
    return float(fit[0]), float(1 / (_CORRELATED * spread**2 * covariance[0, 0] + _LEAST_DOUBT**2))
