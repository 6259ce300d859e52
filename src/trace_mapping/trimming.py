"""Taking back the obstacle cells that noise and pose errors have marked.

One hit occupies a cell, so under noise a door's jambs only ever grow, and ghost points gather
beside them, until a robot no longer fits.
"""

import numpy as np

from trace_core.arrays import Array
from trace_core.jit import lean_inlined, shared_kernel
from trace_core.occupancy import FREE, OCCUPIED
from trace_mapping.carving import (
    Sight,
    beyond_noise,
    column_base,
    doubt_under,
    mark_hits,
    project,
    span,
)

#: Half the side, as a share of a cell's, of the middle part that a view must see through.
_MIDDLE = 0.25
_THICKEST = 2  #: cells by which an obstacle may have grown
_FLOOR_RANGE = 1.5  #: metres within which one frame tells a level floor from a low obstacle
#: Metres between which a frame is sure to hit whatever gives depth at all.
_SURE_RANGE = 0.45, 1.6
#: The share of a stray cell's pixels that must see past it. A 3 cm leg without depth leaves less.
_PAST = 0.8


def trim(sight: Sight, depth: Array, past: Array, cells: Array, hits: Array) -> None:
    """Free the obstacle cells whose middle this frame sees through, beside a cell that it hits.

    So the obstacle stays, where this frame has it, and a lone cell such as a leg's is left alone.
    It also frees the lowest cells where it shows bare floor: noise marks some on a threshold.
    And it frees strays: cells that it sees past, with no hit beside them. For those it goes by the
    (H, W) depth `past`, which also has the rays to a glossy floor, or nothing would be behind them.
    `hits` is (X, Y, Z) uint8 room to work in, all zero before and after.
    """
    mark_hits(sight, np.where(depth < sight.reach, depth, np.float32(0)), hits)
    _trim(sight, depth, past, cells, hits)
    (left, front), (right, back) = sight.window
    hits[left : right + 1, front : back + 1] = 0


@shared_kernel
def _trim(sight: Sight, depth: Array, past: Array, cells: Array, hits: Array) -> None:
    for i in range(sight.window[0, 0], sight.window[1, 0] + 1):
        for j in range(sight.window[0, 1], sight.window[1, 1] + 1):
            base = column_base(sight, i, j)
            start, stop = span(sight, base, (0, len(depth), depth.shape[1]), cells.shape[2])
            for k in range(max(start, sight.unsure[i, j] if len(sight.unsure) else 0), stop):
                if cells[i, j, k] != OCCUPIED or hits[i, j, k]:
                    continue
                place = project(sight, base, k)
                lone = not _beside(hits, i, j, k, 1)
                if (
                    (lone and _is_bump(sight, cells, i, j, k) and place[2] < _FLOOR_RANGE)
                    or (_beside(hits, i, j, k, _THICKEST) and _sees_through(sight, depth, place))
                    or (lone and _is_stray(sight, past, hits, (i, j, k), place))
                ):
                    cells[i, j, k], sight.nearness[i, j, k] = FREE, 0
                    lowest = k
                    while lowest > start and not hits[i, j, lowest - 1]:
                        lowest -= 1
                    doubt_under(sight, depth, cells, (i, j, k), lowest)


@lean_inlined
def _is_bump(sight: Sight, cells: Array, i: int, j: int, k: int) -> bool:
    """Whether a cell lies just over a ground robot's floor, with free space above it."""
    return 0 < sight.layers == k < cells.shape[2] - 1 and cells[i, j, k + 1] == FREE


@lean_inlined
def _beside(hits: Array, i: int, j: int, k: int, reach: int) -> bool:
    """Whether a cell is hit within `reach` cells of this one, in its layer."""
    for x in range(max(i - reach, 0), min(i + reach + 1, hits.shape[0])):
        for y in range(max(j - reach, 0), min(j + reach + 1, hits.shape[1])):
            if hits[x, y, k]:
                return True
    return False


@lean_inlined
def _sees_through(sight: Sight, depth: Array, place: tuple[float, float, float]) -> bool:
    """Whether the pixels across a cell's middle see past it: one at least, and all with depth."""
    (u, v, z), half = place, _MIDDLE * sight.cell[0]
    radius, seen = half * sight.focal / z, False
    if not (radius <= u < depth.shape[1] - radius and 0 <= v < len(depth)):
        return False
    for column in range(int(u - radius), int(u + radius) + 1):
        metres = depth[int(v), column]
        if 0 < metres < beyond_noise(sight, z) + half:
            return False
        seen |= metres > 0
    return seen


@lean_inlined
def _is_stray(
    sight: Sight,
    past: Array,
    hits: Array,
    cell: tuple[int, int, int],
    place: tuple[float, float, float],
) -> bool:
    """Whether nothing is hit above or below a near cell, and the pixels all over it see past it.

    A few may have no depth, as there are holes in any stereo image.
    """
    (i, j, k), (u, v, z), edge = cell, place, sight.cell[0]
    radius, beyond = 0.6 * edge * sight.focal / z, beyond_noise(sight, z) + 0.5 * edge
    in_view = min(u, v) >= radius and u + radius < past.shape[1] and v + radius < len(past)
    if not (in_view and _SURE_RANGE[0] < z < _SURE_RANGE[1]):
        return False
    for layer in (k - 1, k + 1):
        if sight.layers <= layer < hits.shape[2] and _beside(hits, i, j, layer, 1):
            return False
    seen = count = 0
    for row in range(int(v - radius), int(v + radius) + 1):
        for column in range(int(u - radius), int(u + radius) + 1):
            if 0 < past[row, column] < beyond:
                return False
            seen, count = seen + int(past[row, column] > 0), count + 1
    return seen >= _PAST * count
