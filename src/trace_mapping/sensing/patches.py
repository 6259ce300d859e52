"""Small planar patches: fitted to a depth image, and averaged into a model of the place."""

from __future__ import annotations

from typing import NamedTuple

import cv2
import numpy as np

from trace_core import poses
from trace_core.arrays import Array, State
from trace_core.camera import Camera

_COLUMNS = 96  #: depth is averaged down to about this width
_WINDOW = 5  #: and planes are fitted to this many pixels each way
_MIN_COSINE = 0.8  #: between the normals of two patches of one surface


class Patches(NamedTuple):
    points: Array  #: (N, 3) metres
    normals: Array  #: (N, 3) unit, towards the side that was seen

    def transformed(self, motion: Array) -> Patches:
        return Patches(poses.transform(motion, self.points), self.normals @ motion[:3, :3].T)


def fit_patches(depth: Array, camera: Camera) -> Patches:
    """The flat parts of an (H, W) depth image, in the camera's frame.

    A plane's inverse depth is linear in the pixel's position, so each fit is three filters.
    """
    shrink = max(camera.width / _COLUMNS, 1)
    small = camera.resized(round(camera.width / shrink), max(round(camera.height / shrink), 1))
    known = (depth > 0) & np.isfinite(depth)
    inverse = np.divide(1, depth, out=np.zeros_like(depth), where=known)
    total, share = (
        cv2.resize(image, (small.width, small.height), interpolation=cv2.INTER_AREA)
        for image in (inverse, known.astype(np.float32))
    )
    inverse = total.astype(np.float64) / np.maximum(share, 1e-6)

    offsets = np.arange(_WINDOW) - _WINDOW // 2
    box, ramp = np.full(_WINDOW, 1 / _WINDOW), offsets / (offsets @ offsets)
    mean, across, down, square = (
        cv2.sepFilter2D(image, -1, kx, ky)
        for image, kx, ky in (
            (inverse, box, box),
            (inverse, ramp, box),
            (inverse, box, ramp),
            (inverse**2, box, box),
        )
    )
    whole = cv2.erode(
        (share > 0.5).astype(np.uint8), np.ones((_WINDOW, _WINDOW), np.uint8), borderValue=(0,)
    ).astype(bool)
    if not whole.any():
        return Patches(np.empty((0, 3)), np.empty((0, 3)))
    reprojection_error = (square - mean**2 - offsets.var() * (across**2 + down**2))[whole] / mean[
        whole
    ] ** 2
    # Flat means within the sensor's noise, which the median shows, or within 0.3% of the depth.
    whole[whole] = reprojection_error <= max(2.5 * np.median(reprojection_error), 0.003**2)

    rays, a, b = small.rays()[whole], across[whole] * small.fx, down[whole] * small.fy
    normals = -np.column_stack([a, b, mean[whole] - a * rays[:, 0] - b * rays[:, 1]])
    return Patches(rays / mean[whole, None], _unit(normals))


class PatchModel:
    """One averaged patch for each cell and each of six facings. Memory follows the surface."""

    def __init__(self, cell: float) -> None:
        self._cell = cell
        self._keys = np.empty(0, np.int64)  # ascending
        self._rows = np.empty(0, np.int64)  # each key's row of the sums
        self._sums = np.zeros((1, 7))  # point, normal, count; row 0 stays empty and means none

    def match(self, patches: Patches) -> tuple[Array, Patches]:
        """(N,) bool: which world patches lie near a known surface; and those surfaces."""
        rows = self._nearest(patches)
        sums = self._sums[rows[rows > 0]]
        return rows > 0, Patches(sums[:, :3] / sums[:, 6:], _unit(sums[:, 3:6]))

    def add(self, patches: Patches) -> None:
        """Average world patches into the surfaces that they match, or begin new ones."""
        rows = self._nearest(patches)
        keys = self._key(*patches)[rows == 0]
        fresh = np.unique(keys[self._find(keys) == 0])
        first, places = len(self._keys) + 1, np.searchsorted(self._keys, fresh)
        self._keys = np.insert(self._keys, places, fresh)
        self._rows = np.insert(self._rows, places, first + np.arange(len(fresh)))
        if len(self._keys) >= len(self._sums):
            self._sums = np.pad(self._sums, ((0, len(self._keys)), (0, 0)))
        rows[rows == 0] = self._find(keys)
        np.add.at(self._sums, rows, np.column_stack([*patches, np.ones(len(rows))]))

    def state_dict(self) -> State:
        return {"keys": self._keys, "rows": self._rows, "sums": self._sums[: len(self._keys) + 1]}

    def restore(self, state: State) -> None:
        self._keys, self._rows, self._sums = state["keys"], state["rows"], state["sums"].copy()

    def _nearest(self, patches: Patches) -> Array:
        """(N,) rows of the best-observed like surface within a cell along each normal."""
        points, normals = patches
        shifted = points + np.array([0, -self._cell, self._cell])[:, None, None] * normals
        rows = self._find(self._key(shifted, normals))
        sums = self._sums[rows]
        count, facing = sums[..., 6], sums[..., 3:6]
        offset = np.einsum("kni,ni->kn", sums[..., :3] - count[..., None] * points, normals)
        alike = np.einsum("kni,ni->kn", facing, normals) > _MIN_COSINE * count
        merit = count * (alike & (np.abs(offset) < self._cell * count))
        best = merit.argmax(0), np.arange(len(points))
        return np.where(merit[best] > 0, rows[best], 0)

    def _key(self, points: Array, normals: Array) -> Array:
        """(..., N) keys for (..., N, 3) points. Cell indices wrap around at 2**20."""
        axis = np.abs(normals).argmax(1)
        facing = 2 * axis + (normals[np.arange(len(axis)), axis] > 0)
        index = np.floor(points / self._cell).astype(np.int64) & 0xFFFFF
        return facing << 60 | index[..., 0] << 40 | index[..., 1] << 20 | index[..., 2]

    def _find(self, keys: Array) -> Array:
        if not len(self._keys):
            return np.zeros_like(keys)
        places = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return np.where(self._keys[places] == keys, self._rows[places], 0)


def _unit(vectors: Array) -> Array:
    return vectors / np.sqrt(np.einsum("ni,ni->n", vectors, vectors))[:, None]
