"""Which groups of surfels a view needs, judged by their bounding spheres.

Sixteen neighbouring groups are a chunk, a group to a lane. `bounds` is (chunks, 4, 16): the
spheres' x, y, z and radius. A group without surfels has a negative radius.
"""

import numpy as np

from trace_core.arrays import Array
from trace_core.jit import lean_inlined, shared_kernel
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import load, store
from trace_mapping.raster.algebra import Lanes, clip, load_vector
from trace_mapping.raster.layout import View
from trace_mapping.raster.projection import to_camera
from trace_mapping.raster.simd import (
    LANES,
    bits,
    greatest,
    lowest_bit,
    maximum,
    where,
    without_lowest_bit,
)

# Rows of the (N, BOX_ROWS, 16) `boxes`: a group's bounds in the image, in pixels, and in depth.
_LEFT, _RIGHT, _TOP, _BOTTOM, _NEAREST, _DEEPEST, BOX_ROWS = range(7)
_UNSEEN = np.float32(2 * at.ENDLESS)  # the nearest depth of a group outside the frustum
_BLUR = at.SIGMAS * at.MAX_LOW_PASS**0.5
_COMPACT = 0.3  # metres: wider groups are not taken to hide anything
_CELL = 16  # pixels, of the coarse depth image that `guess_reach` draws

_Cells = tuple[int, int, int, int]  # first and one past the last row, then column


@lean_inlined
def _interval(
    side: Lanes, depth: Lanes, radius: Lanes, near: float, focal: float, centre: float, size: int
) -> tuple[Lanes, Lanes]:
    """The pixels along one axis that the splats of a sphere can touch."""
    nearest, deepest = 1.0 / maximum(depth - radius, near), 1.0 / (depth + radius)
    low, high = side - radius, side + radius
    low = low * where(low < 0.0, nearest, deepest) * focal + (centre - _BLUR)
    high = high * where(high > 0.0, nearest, deepest) * focal + (centre + _BLUR)
    return clip(low, 0.0, size), clip(high, -1.0, size - 1)


@shared_kernel
def in_frustum(view: View, bounds: Array, chunks: Array, boxes: Array) -> int:
    """List the chunks that may show, with their groups' `boxes`. Returns their number."""
    deepest, count = view.reach.max(), 0
    for chunk in range(len(bounds)):
        x, y, z = to_camera(view, load_vector(bounds, chunk, 0))
        radius = load(bounds, (chunk, 3))
        ahead = (radius > 0.0) & (z + radius > view.near) & (z - radius < deepest)
        if not bits(ahead):
            continue
        left, right = _interval(x, z, radius, view.near, view.fx, view.cx, view.width)
        top, bottom = _interval(y, z, radius, view.near, view.fy, view.cy, view.height)
        seen = ahead & (left <= right) & (top <= bottom)
        if bits(seen):
            store(boxes, (count, _LEFT), where(seen, left, view.width))
            store(boxes, (count, _RIGHT), where(seen, right, 0.0))
            store(boxes, (count, _TOP), where(seen, top, view.height))
            store(boxes, (count, _BOTTOM), where(seen, bottom, 0.0))
            store(boxes, (count, _NEAREST), where(seen, z - radius, _UNSEEN))
            store(boxes, (count, _DEEPEST), z + radius)
            chunks[count] = chunk
            count += 1
    return count


@lean_inlined
def _cells(top: float, bottom: float, left: float, right: float, size: int) -> _Cells:
    """The `size`-pixel cells under a box."""
    scale = np.float32(1 / size)
    return int(top * scale), int(bottom * scale) + 1, int(left * scale), int(right * scale) + 1


@lean_inlined
def _group_cells(boxes: Array, i: int, lane: int, size: int) -> _Cells:
    top, bottom = boxes[i, _TOP, lane], boxes[i, _BOTTOM, lane]
    return _cells(top, bottom, boxes[i, _LEFT, lane], boxes[i, _RIGHT, lane], size)


@lean_inlined
def _chunk_tiles(boxes: Array, i: int) -> _Cells:
    top, bottom = -greatest(0.0 - load(boxes, (i, _TOP))), greatest(load(boxes, (i, _BOTTOM)))
    left, right = -greatest(0.0 - load(boxes, (i, _LEFT))), greatest(load(boxes, (i, _RIGHT)))
    return _cells(top, bottom, left, right, at.TILE)


@lean_inlined
def _reach_over(reach: Array, tiles: _Cells, enough: float) -> float:
    """The tiles' greatest reach, or any of them that is at least `enough`."""
    top, bottom, left, right = tiles
    deepest = max(
        max(reach[top, left], reach[top, right - 1]),
        max(reach[bottom - 1, left], reach[bottom - 1, right - 1]),
    )
    if max(bottom - top, right - left) > 2 and deepest < enough:
        for row in range(top, bottom):
            for column in range(left, right):
                deepest = max(deepest, reach[row, column])
    return deepest


@shared_kernel
def within_reach(reach: Array, chunks: Array, boxes: Array, kept: Array) -> int:
    """List in `kept` the groups that some tile reaches. Returns their number.

    They come by rows of tiles, so that a thread projects mostly what its own tiles will blend.
    """
    found, rows, count = np.empty_like(kept), np.empty_like(kept), 0
    for i in range(len(chunks)):
        # One test rules out most chunks of a hidden room.
        deepest = _reach_over(reach, _chunk_tiles(boxes, i), np.float32(at.ENDLESS))
        lanes = bits(load(boxes, (i, _NEAREST)) <= deepest)
        while lanes:
            lane, lanes = lowest_bit(lanes), without_lowest_bit(lanes)
            nearest, tiles = boxes[i, _NEAREST, lane], _group_cells(boxes, i, lane, at.TILE)
            found[count], rows[count] = chunks[i] * LANES + lane, (tiles[0] + tiles[1] - 1) // 2
            count += _reach_over(reach, tiles, nearest) >= nearest
    places = np.zeros(len(reach) + 1, np.int64)
    for row in rows[:count]:
        places[row + 1] += 1
    places = np.cumsum(places)
    for i in range(count):
        kept[places[rows[i]]] = found[i]
        places[rows[i]] += 1
    return count


@lean_inlined
def _sketch(view: View, boxes: Array, i: int, lane: int, cover: Array, behind: Array) -> None:
    """Enter a group in two coarse depth images: what may hide others, and what lies deepest."""
    top, bottom, left, right = _group_cells(boxes, i, lane, _CELL)
    nearest, deepest = boxes[i, _NEAREST, lane], boxes[i, _DEEPEST, lane]
    row, column = (top + bottom - 1) // 2, (left + right - 1) // 2
    behind[row, column] = max(behind[row, column], nearest)
    if deepest < cover[row, column] and deepest - nearest < _COMPACT and nearest > view.near:
        trim_y, trim_x = (bottom - top + 1) // 4, (right - left + 1) // 4
        for row in range(top + trim_y, bottom - trim_y):
            for column in range(left + trim_x, right - trim_x):
                cover[row, column] = min(cover[row, column], deepest)


@shared_kernel
def guess_reach(view: View, boxes: Array) -> None:
    """Guess in `view.reach` how deep each tile must look, taking compact groups as opaque.

    A wrong guess costs time only: the caller checks it against the blended pixels.
    """
    rows, columns = -(-view.height // _CELL), -(-view.width // _CELL)
    cover = np.full((rows, columns), at.ENDLESS, np.float32)
    behind = np.zeros((rows, columns), np.float32)
    for i in range(len(boxes)):
        for lane in range(LANES):
            if boxes[i, _NEAREST, lane] < _UNSEEN:
                _sketch(view, boxes, i, lane, cover, behind)
    per_tile = at.TILE // _CELL
    for row in range(view.reach.shape[0]):
        for column in range(view.reach.shape[1]):
            top, left = row * per_tile, column * per_tile
            bottom, right = top + per_tile, left + per_tile
            # On a glancing floor, spheres cover more than their surfels do. Hence the extra cell.
            around = cover[max(top - 1, 0) : bottom + 1, max(left - 1, 0) : right + 1]
            guess = around.max() * np.float32(1.05) + view.gap
            hides = behind[top:bottom, left:right].max() > guess
            view.reach[row, column] = guess if hides else at.ENDLESS
