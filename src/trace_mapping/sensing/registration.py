"""Finding the colour camera of a sensor whose colour is not registered to its depth.

Two cues are combined. Depth edges should fall on colour edges, which needs no poses but only
holds at outlines. A point should have one brightness in two views, which holds everywhere but
hardly notices a shift that both views share.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import cv2
import numpy as np
from scipy.optimize import minimize

from trace_core import poses
from trace_core.arrays import Array
from trace_core.camera import Camera, Frame
from trace_io.reprojection import reproject
from trace_mapping.sensing.depth import back_project, depth_at, fill_holes, sparse_points

_WIDTH = 320  #: images are compared at about this width
#: An estimate is believed only if the views' disagreement falls below this share of what it was.
_CONVINCING = 0.6
#: Poor poses can do that too, so the outlines must also gain this much contrast.
_BETTER_ALIGNED = 0.05
_MIN_PAIRS = 4


class Registration(NamedTuple):
    """The colour camera relative to the stated depth camera. All zeros: they are the same."""

    zoom: float = 0.0  #: the focal length is 1 + zoom times as long
    shift_x: float = 0.0  #: of the principal point, in focal lengths
    shift_y: float = 0.0
    x: float = 0.0  #: its position in the depth camera's frame, in metres
    y: float = 0.0
    #: The same three for an error in the stated intrinsics, which colour and depth share.
    true_zoom: float = 0.0
    true_shift_x: float = 0.0
    true_shift_y: float = 0.0

    @property
    def moves_depth(self) -> bool:
        return any(self[:5])

    def camera(self, depth_camera: Camera) -> Camera:
        return _changed(_changed(depth_camera, *self[:3]), *self[5:])

    def mounting(self) -> Array:
        """The (4, 4) pose of the colour camera in the depth camera's frame."""
        return poses.compose(np.eye(3), np.array([self.x, self.y, 0]))

    def apply(self, frame: Frame) -> Frame:
        """The frame as the colour camera's: its pose, its intrinsics and depth aligned to it."""
        if self.moves_depth:
            camera, mounting = _changed(frame.camera, *self[:3]), self.mounting()
            depth = reproject(frame.depth, frame.camera, camera, poses.invert(mounting))
            frame = replace(frame, depth=depth, pose=frame.pose @ mounting, camera=camera)
        return replace(frame, camera=_changed(frame.camera, *self[5:]))


def _changed(c: Camera, zoom: float, shift_x: float, shift_y: float) -> Camera:
    cx, cy = c.cx + shift_x * c.fx, c.cy + shift_y * c.fy
    return replace(c, fx=c.fx * (1 + zoom), fy=c.fy * (1 + zoom), cx=cx, cy=cy)


#: (N, ...) values of an image where (N, 3) points fall in it, given a registration.
_Probe = Callable[[Registration], Array]


def estimate_registration(pairs: list[tuple[Frame, Frame]]) -> Registration:
    """The colour camera, from pairs of overlapping frames; zeros unless the evidence is clear."""
    pairs = [(_shrunk(first), _shrunk(second)) for first, second in pairs]
    shared = [(pair, points) for pair in pairs if len((points := _shared_points(*pair))[0]) > 100]
    if len(shared) < _MIN_PAIRS:
        return Registration()
    outlines = [(frame, *_outline(frame)) for (frame, _), _ in shared]

    guesses = [
        Registration(zoom, x=x) for zoom in np.arange(-20, 21) / 50 for x in (-0.03, 0, 0.03)
    ]
    for blur in (4.0, 1.5):
        views = [[_brightness(*view, blur) for view in zip(*both, strict=True)] for both in shared]
        edges = [_edge_strength(*outline, blur) for outline in outlines if len(outline[1])]
        cost = partial(_cost, views, edges)
        start = np.array(min(guesses, key=cost)[:5])
        simplex = np.vstack([start, start + 0.004 * blur * np.eye(len(start))])
        options = {"initial_simplex": simplex, "xatol": 5e-4, "fatol": 1.0, "maxfev": 400}
        found = minimize(cost, start, method="Nelder-Mead", options=options).x
        guesses = [Registration(*found.round(4).tolist())]
    best, same = guesses[0], Registration()
    convincing = _disagreement(views, best) < _CONVINCING * _disagreement(views, same)
    aligned = _alignment(edges, best) > _alignment(edges, same) + _BETTER_ALIGNED
    return best if convincing and aligned else same


def _cost(views: list[list[_Probe]], edges: list[_Probe], values: Array | Registration) -> float:
    guess = Registration(*values)
    if np.abs(guess).max() > 0.5:
        return np.inf
    return np.log(_disagreement(views, guess)) - 4 * _alignment(edges, guess)


def _disagreement(views: list[list[_Probe]], guess: Registration) -> float:
    """One less the correlation of brightness between views, plus a floor for noise."""
    total = 0.0
    for pair in views:
        a, b = (values - values.mean() for values in (probe(guess) for probe in pair))
        total += 1 - a @ b / np.sqrt((a @ a) * (b @ b) + 1)
    return float(total / len(views) + 0.01)


def _alignment(edges: list[_Probe], guess: Registration) -> float:
    """How much stronger colour edges are on the outlines than around them."""
    return float(np.concatenate([probe(guess) for probe in edges]).mean()) if edges else 0.0


def _shrunk(frame: Frame) -> Frame:
    assert frame.color is not None
    shrink = max(frame.camera.width / _WIDTH, 1)
    size = round(frame.camera.width / shrink), max(round(frame.camera.height / shrink), 1)
    color = cv2.resize(frame.color, size, interpolation=cv2.INTER_AREA)
    camera = frame.camera.resized(*size)
    return Frame(color, reproject(frame.depth, frame.camera, camera, np.eye(4)), frame.pose, camera)


def _shared_points(first: Frame, second: Frame) -> tuple[Array, Array]:
    """The (N, 3) points that both frames see, in the coordinates of each."""
    points = sparse_points(first, 64)
    moved = poses.transform(poses.invert(second.pose) @ first.pose, points)
    seen = np.abs(depth_at(second, moved) - moved[:, 2]) < 0.03 * moved[:, 2]
    return points[seen], moved[seen]


def _outline(frame: Frame) -> tuple[Array, Array]:
    """(N, 3) points on the near side of depth edges, and (N, 2) squared normals of those edges."""
    depth, measured = frame.depth, frame.measured()
    background = cv2.dilate(np.where(measured, depth, 0), np.ones((5, 5)))
    # The sensor's shadow, where nothing is measured, lies between an outline and its background.
    neighbour = cv2.dilate(np.where(measured, depth, np.inf), np.ones((3, 3)))
    rows, columns = np.nonzero(measured & (background > 1.08 * depth) & (neighbour > 1.04 * depth))
    rows, columns = (index[:: len(index) // 2000 + 1] for index in (rows, columns))
    smooth = cv2.GaussianBlur(fill_holes(depth), (0, 0), 1.5)
    slopes = np.column_stack([slope[rows, columns] ** 2 for slope in _gradients(smooth)])
    points = back_project(frame.camera, columns, rows, depth[rows, columns])
    return points, slopes / (slopes.sum(1, keepdims=True) + 1e-12)


def _brightness(frame: Frame, points: Array, blur: float) -> _Probe:
    gray = cv2.GaussianBlur(np.asarray(frame.color, np.float32).mean(2), (0, 0), blur / 1.5)
    return partial(_sample, gray, frame.camera, points)


def _edge_strength(frame: Frame, points: Array, normals: Array, blur: float) -> _Probe:
    slopes = _gradients(cv2.GaussianBlur(np.asarray(frame.color, np.float32), (0, 0), 0.75))
    strength = np.sqrt(np.dstack([np.abs(slope).sum(2) for slope in slopes]))
    strength = cv2.GaussianBlur(strength, (0, 0), blur)
    contrast = strength / np.maximum(cv2.GaussianBlur(strength, (0, 0), 4 * blur), 0.5) - 1
    return lambda guess: (_sample(contrast, frame.camera, points, guess) * normals).sum(1)


def _gradients(image: Array) -> tuple[Array, Array]:
    return cv2.Sobel(image, -1, 1, 0), cv2.Sobel(image, -1, 0, 1)


def _sample(image: Array, camera: Camera, points: Array, guess: Registration) -> Array:
    """The colour camera's `image` where (N, 3) points of the depth camera's frame fall."""
    c = guess.camera(camera)
    columns = (points[:, 0] - guess.x) / points[:, 2] * c.fx + c.cx
    rows = (points[:, 1] - guess.y) / points[:, 2] * c.fy + c.cy
    where = columns[None].astype(np.float32), rows[None].astype(np.float32)
    return cv2.remap(image, *where, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)[0]
