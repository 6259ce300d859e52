"""Known-free space at fine resolution, and the distance field that gate and planners read."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from trace_core.arrays import Array
from trace_core.grid import Box, Grid
from trace_core.jit import kernel

UNKNOWN, FREE, OCCUPIED = 0, 1, 2

#: Distances are exact up to this many cells and constant beyond. Twice its square fits a byte.
REACH = 11


@dataclass(frozen=True, eq=False)
class DistanceField:
    """(X, Y, Z) float32 distances in metres from each cell's centre to the nearest blocked centre.

    Inside blocked space it is minus the distance to the nearest open centre, plus one cell. An
    axis with one cell is ignored, which makes a planar field.
    """

    grid: Grid
    values: Array

    @classmethod
    def of(cls, grid: Grid, open_cells: Array) -> DistanceField:
        """The field of an (X, Y, Z) bool mask. Everything beyond the grid counts as blocked."""
        edge = np.float32(grid.cell[np.array(grid.shape) > 1].min(initial=grid.cell.max()))
        roots = np.sqrt(np.arange(256, dtype=np.float32)) * edge
        # z is the shortest axis as a rule, so it goes outermost and rows stay long.
        mask = np.ascontiguousarray(open_cells.transpose(2, 0, 1))
        outside = _squared_distances(mask, True)
        inside = _squared_distances(~mask, False)
        return cls(grid, _signed(outside, inside, roots))

    @property
    def slack(self) -> float:
        """How much nearer than its cell's centre an obstacle can be: half a cell's diagonal."""
        return float(np.linalg.norm(self.grid.cell[np.array(self.grid.shape) > 1]) / 2)

    def at(self, points: Array) -> Array:
        """(...) metres from (..., 3) world points to the nearest space that may be blocked."""
        where = (np.reshape(points, (-1, 3)) - self.grid.origin) / self.grid.cell - 0.5
        shape = np.array(self.grid.shape)
        distance = ndimage.map_coordinates(self.values, where.T, order=1, mode="nearest")
        beyond = (np.clip(where, 0, shape - 1) - where) * self.grid.cell * (shape > 1)
        distance = distance - np.linalg.norm(beyond, axis=1) - self.slack
        return distance.reshape(np.shape(points)[:-1])


@dataclass(frozen=True, eq=False)
class OccupancyGrid:
    """What is known of the mission's box: (X, Y, Z) uint8 `cells`, UNKNOWN, FREE or OCCUPIED.

    The voxel map writes `cells` in place as frames arrive.
    """

    grid: Grid
    cells: Array

    @classmethod
    def unknown(cls, grid: Grid) -> OccupancyGrid:
        return cls(grid, np.zeros(grid.shape, np.uint8))

    def crop(self, box: Box) -> OccupancyGrid:
        """A view of the cells that `box` touches."""
        grid, slices = self.grid.window(box)
        return OccupancyGrid(grid, self.cells[slices])

    def surroundings(self, box: Box) -> OccupancyGrid:
        """A view of every cell that can affect a distance inside `box`."""
        margin = (REACH + 1) * self.grid.cell
        return self.crop(Box(box.lower - margin, box.upper + margin))

    def distances(self, box: Box) -> DistanceField:
        """Distance to anything not known free, valid inside `box`. Its cost follows the box."""
        near = self.surroundings(box)
        return DistanceField.of(near.grid, near.cells == FREE)

    def assume_free(self, mask: Array) -> None:
        """Take the unknown cells of an (X, Y, Z) bool mask as free. What was seen stays as seen."""
        self.cells[mask & (self.cells == UNKNOWN)] = FREE

    def vouch_ball(self, centre: Array, radius: float) -> None:
        """Vouch for the cells whose centres lie within `radius` of a (3,) point."""
        near = self.crop(Box.around(centre, radius))
        near.assume_free(np.linalg.norm(near.grid.centres() - centre, axis=-1) <= radius)


def _squared_distances(mask: Array, walled: bool) -> Array:
    """uint8 squared cell distance to the nearest False; to the border too, if `walled`."""
    # Once flattened, the padding after one row is also the padding before the next.
    pad = [REACH if side > 1 else 0 for side in mask.shape]
    first = pad[0] or 1
    far, inner = np.uint8(REACH**2), (slice(first, -first), *map(slice, mask.shape[1:]))
    shape = np.add(mask.shape, (2 * first, pad[1], pad[2]))
    squared = np.full(shape, 0 if walled else far, np.uint8)
    np.multiply(mask.view(np.uint8), far, out=squared[inner])
    flat, spare = squared.reshape(-1), squared.flatten()
    for side, stride in zip(mask.shape, squared.strides, strict=True):
        if side > 1:
            _spread(flat, spare, stride)
            flat, spare = spare, flat
    return flat.reshape(squared.shape)[inner]


@kernel
def _spread(source: Array, target: Array, stride: int) -> None:
    """One axis of the separable distance transform, on a padded and flattened volume."""
    # Unsigned indices let the compiler take many cells at a time.
    step, margin = np.uint64(stride), np.uint64(REACH * stride)
    for i in range(margin, np.uint64(source.size) - margin):
        best = source[i]
        for k in range(1, REACH + 1):
            nearer = min(source[i - np.uint64(k) * step], source[i + np.uint64(k) * step])
            best = min(best, np.uint8(nearer + np.uint8(k * k)))
        target[i] = best


@kernel
def _signed(outside: Array, inside: Array, roots: Array) -> Array:
    """(X, Y, Z) signed metres from two (Z, X, Y) squared distances and their table of roots."""
    nz, nx, ny = outside.shape
    values = np.empty((nx, ny, nz), np.float32)
    for x in range(nx):
        for y in range(ny):
            for z in range(nz):
                free = outside[z, x, y]
                values[x, y, z] = roots[free] if free else roots[1] - roots[inside[z, x, y]]
    return values
