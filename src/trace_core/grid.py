"""Axis-aligned boxes and regular grids, in metres in the world frame."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from trace_core.arrays import Array


@dataclass(frozen=True, eq=False, init=False)
class Box:
    """The points between two (3,) corners."""

    lower: Array
    upper: Array

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        object.__setattr__(self, "lower", np.asarray(lower, np.float64))
        object.__setattr__(self, "upper", np.asarray(upper, np.float64))

    @classmethod
    def around(cls, points: Array, margin: float | Array = 0.0) -> Box:
        """The bounds of (..., 3) points, grown by `margin`."""
        points = np.reshape(points, (-1, 3))
        return cls(points.min(0) - margin, points.max(0) + margin)

    @property
    def extent(self) -> Array:
        return self.upper - self.lower

    def contains(self, points: Array) -> Array:
        """(...) bool for (..., 3) points."""
        return np.all((points >= self.lower) & (points <= self.upper), axis=-1)

    def within(self, other: Box) -> Box:
        """The part of it in `other`, which has no volume if they do not overlap."""
        return Box(*np.clip([self.lower, self.upper], other.lower, other.upper))


@dataclass(frozen=True, eq=False)
class Grid:
    """`shape` cells with edges `cell` (3,), from the corner `origin` (3,). Indexed [x, y, z]."""

    origin: Array
    cell: Array
    shape: tuple[int, int, int]

    @classmethod
    def covering(cls, box: Box, size: float) -> Grid:
        """The grid that fills `box` exactly, with edges of at most `size`."""
        nx, ny, nz = np.maximum(np.ceil(box.extent / size - 1e-9), 1).astype(int).tolist()
        return cls(box.lower, box.extent / (nx, ny, nz), (nx, ny, nz))

    @property
    def box(self) -> Box:
        return Box(self.origin, self.origin + self.cell * self.shape)

    def index(self, points: Array) -> Array:
        """(..., 3) indices of the cells that hold (..., 3) points; they may lie off the grid."""
        return np.floor((points - self.origin) / self.cell).astype(np.int64)

    def nearest(self, points: Array) -> Array:
        """As `index`, with the nearest cell of the grid for a point that lies off it."""
        return np.clip(self.index(points), 0, np.subtract(self.shape, 1))

    def holds(self, index: Array) -> Array:
        """(...) bool: which of the (..., 3) indices lie on the grid."""
        return np.all((index >= 0) & (index < self.shape), axis=-1)

    def centres(self, index: Array | None = None) -> Array:
        """Centres of the cells at (..., 3) indices; of all cells, (X, Y, Z, 3), by default."""
        if index is None:
            index = np.moveaxis(np.indices(self.shape), 0, -1)
        return self.origin + (index + 0.5) * self.cell

    def window(self, box: Box) -> tuple[Grid, tuple[slice, ...]]:
        """The cells that `box` touches (at least one), as a grid and as slices into this one."""
        lower, upper = self.nearest(np.stack([box.lower, box.upper]))
        nx, ny, nz = (upper - lower + 1).tolist()
        slices = tuple(slice(a, b + 1) for a, b in zip(lower, upper, strict=True))
        return Grid(self.origin + lower * self.cell, self.cell, (nx, ny, nz)), slices
