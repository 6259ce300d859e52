"""Kernels that march rays through the fine cells.

Positions are in cells from the grid's corner, and directions in cells per metre.
"""

import math
from typing import NamedTuple

import numpy as np

from trace_core.arrays import Array
from trace_core.jit import inlined, kernel
from trace_core.occupancy import FREE, OCCUPIED

#: How far an oblique view counts as from the surface: range / sqrt(cosine), down to this cosine.
MIN_COSINE = 0.05
BLOCK = 3


class SeenSurface(NamedTuple):
    """What the keyframes saw.

    It is kept in the free cells that line a surface, so that a thin board has one for each side.
    """

    seen: Array  #: (X, Y, Z) uint8, the least range of a view
    sides: Array  #: uint32 for each block of BLOCK cells a side, the `bearings` of the views


@inlined
def _first_crossing(position: float, direction: float) -> tuple[int, int, float, float]:
    """Along one axis: the cell, the step, metres to the next boundary, and metres between two."""
    cell = math.floor(position)
    if direction == 0:
        return cell, 0, np.inf, np.inf
    step = 1 if direction > 0 else -1
    return cell, step, (cell + (step > 0) - position) / direction, step / direction


@inlined
def _march(
    cells: Array, origin: Array, direction: Array, length: float, max_unknown: float
) -> tuple[float, float, float]:
    """Metres to the first cell not free and to the first occupied, and metres of unknown crossed.

    The first two are infinite if the ray ends, leaves the grid or crosses `max_unknown` metres of
    unknown first.
    """
    x, sx, tx, dx = _first_crossing(origin[0], direction[0])
    y, sy, ty, dy = _first_crossing(origin[1], direction[1])
    z, sz, tz, dz = _first_crossing(origin[2], direction[2])
    nx, ny, nz = cells.shape
    entry, first, hidden = 0.0, np.inf, 0.0
    while entry < length and 0 <= x < nx and 0 <= y < ny and 0 <= z < nz:
        kind = cells[np.uint64(x), np.uint64(y), np.uint64(z)]
        leave = min(tx, ty, tz)
        if kind != FREE:
            first = min(first, entry)
            if kind == OCCUPIED:
                return first, entry, hidden
            hidden += min(leave, length) - entry
            if hidden > max_unknown:
                break
        entry = leave
        if leave == tx:
            x, tx = x + sx, tx + dx
        elif leave == ty:
            y, ty = y + sy, ty + dy
        else:
            z, tz = z + sz, tz + dz
    return first, np.inf, hidden


@inlined
def _cell(cells: Array, origin: Array, direction: Array, metres: float) -> tuple[int, int, int]:
    """The cell of the grid that is nearest to a point on a ray."""
    nx, ny, nz = cells.shape
    return (
        min(max(int(origin[0] + metres * direction[0]), 0), nx - 1),
        min(max(int(origin[1] + metres * direction[1]), 0), ny - 1),
        min(max(int(origin[2] + metres * direction[2]), 0), nz - 1),
    )


@inlined
def _normal(cells: Array, x: int, y: int, z: int) -> tuple[float, float, float]:
    """The unit vector away from the occupied cells that touch a cell; zero if they balance."""
    nx, ny, nz = cells.shape
    a = b = c = 0
    for i in range(max(x - 1, 0), min(x + 2, nx)):
        for j in range(max(y - 1, 0), min(y + 2, ny)):
            for k in range(max(z - 1, 0), min(z + 2, nz)):
                solid = int(cells[np.uint64(i), np.uint64(j), np.uint64(k)] == OCCUPIED)
                a, b, c = a + solid * (x - i), b + solid * (y - j), c + solid * (z - k)
    scale = 1 / math.sqrt(max(a * a + b * b + c * c, 1))
    return a * scale, b * scale, c * scale


@kernel
def cast(
    cells: Array, origins: Array, directions: Array, lengths: Array, max_unknown: float
) -> Array:
    """(N, R, 3) results of `_march` from (N, 3) origins along (N, R, 3) rays of (N, R) lengths."""
    found = np.empty(directions.shape)
    for n in range(directions.shape[0]):
        for r in range(directions.shape[1]):
            found[n, r] = _march(cells, origins[n], directions[n, r], lengths[n, r], max_unknown)
    return found


@kernel
def normals(cells: Array, index: Array) -> Array:
    """(N, 3) results of `_normal` for the cells at (N, 3) indices."""
    found = np.empty(index.shape)
    for n in range(len(index)):
        found[n] = _normal(cells, index[n, 0], index[n, 1], index[n, 2])
    return found


@inlined
def _bearing(direction: Array) -> int:
    """One bit for each of the 26 directions from a cell to its neighbours: the nearest to a ray."""
    least = 0.4 * math.sqrt(direction[0] ** 2 + direction[1] ** 2 + direction[2] ** 2)
    number = 0
    for axis in range(3):
        number = 3 * number + 1 + (direction[axis] > least) - (direction[axis] < -least)
    return 1 << number


@kernel
def bearings(directions: Array) -> Array:
    """(N,) results of `_bearing` for (N, 3) directions."""
    return np.array([_bearing(direction) for direction in directions])


@kernel
def credit(
    cells: Array, origin: Array, directions: Array, bounds: Array, unit: float, record: SeenSurface
) -> None:
    """Add one view to the record, whose ranges are in units of `unit` metres.

    The (R, 3) rays measure between their (R, 2) bounds.
    """
    seen, sides = record
    for r in range(len(directions)):
        direction = directions[r]
        _, metres, _ = _march(cells, origin, direction, bounds[r, 1], np.inf)
        if not bounds[r, 0] <= metres < np.inf:
            continue
        edge = 1 / math.sqrt(direction[0] ** 2 + direction[1] ** 2 + direction[2] ** 2)
        a, b, c = _normal(cells, *_cell(cells, origin, direction, metres - 1e-3 * edge))
        cosine = max(-(a * direction[0] + b * direction[1] + c * direction[2]) * edge, MIN_COSINE)
        value = min(metres / math.sqrt(cosine) / unit, 254.0)
        # From just inside the surface, which noise may yet clear, back out of its lining.
        for step in range(-1, int(2 / max(cosine, 0.25)) + 1):
            x, y, z = _cell(cells, origin, direction, metres - (step + 0.5) * edge / 2)
            seen[x, y, z] = min(seen[x, y, z], np.uint8(value))
        x, y, z = _cell(cells, origin, direction, metres - 1e-3 * edge)
        sides[x // BLOCK, y // BLOCK, z // BLOCK] |= _bearing(direction)
