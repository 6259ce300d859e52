"""What every pass over a tile shares: a splat's weight at the pixels of a block."""

from typing import Any, NamedTuple

import numpy as np

from trace_core.arrays import Array
from trace_core.jit import lean_inlined
from trace_mapping.raster import layout as at
from trace_mapping.raster.algebra import Lanes, Vector, exp2_unit
from trace_mapping.raster.layout import Lists, View
from trace_mapping.raster.simd import LANES, full, load, minimum, prefetch, store, where

_LANE = np.arange(LANES, dtype=np.float32)
#: Offsets in pixels: along a row; of a block's lanes; of a tile's blocks.
ROW_X = _LANE
_LANE_X, _LANE_Y = _LANE % 4, _LANE // 4
_BLOCK_X = np.arange(at.BLOCKS, dtype=np.float32) % 8 * 4
_BLOCK_Y = np.arange(at.BLOCKS, dtype=np.float32) // 8 * 4
#: Elements from one block's row to the next block's, in a (BLOCKS, ROWS, 16) array.
BLOCK_STRIDE = at.ROWS * LANES


class Splat(NamedTuple):
    """One splat in one tile, each number in every lane."""

    dx: Lanes  #: from its centre to the pixels of the tile's first block
    dy: Lanes
    conic: Vector
    peak: Lanes
    depth: Lanes
    slope_x: Lanes
    slope_y: Lanes
    color: Vector
    normal: Vector
    trust: Lanes


class Blend(NamedTuple):
    """One splat over one block's pixels."""

    dx: Lanes
    dy: Lanes
    alpha: Lanes
    clear: Lanes  #: the transmittance in front of the splat
    weight: Lanes
    depth: Lanes  #: of the splat's plane
    open: Any  #: the mask of pixels that had not ended


@lean_inlined
def corner_of(view: View, tile: int) -> tuple[int, int]:
    """The pixel column and row at which a tile starts."""
    columns = view.reach.shape[1]
    return tile % columns * at.TILE, tile // columns * at.TILE


@lean_inlined
def slot_of(lists: Lists, entry: int) -> int:
    return lists.entries[entry] & 0xFFFFFFFF


@lean_inlined
def _three(splats: Array, i: int, first: int) -> Vector:
    return full(splats[i, first]), full(splats[i, first + 1]), full(splats[i, first + 2])


@lean_inlined
def splat_of(lists: Lists, entry: int, x: int, y: int) -> Splat:
    """The splat of an entry in the tile that starts at pixel (x, y)."""
    splats, i = lists.splats, np.uint32(lists.owners[slot_of(lists, entry)])
    return Splat(
        load(_LANE_X, 0) + (np.float32(x) - splats[i, at.U]),
        load(_LANE_Y, 0) + (np.float32(y) - splats[i, at.V]),
        _three(splats, i, at.XX),
        full(splats[i, at.PEAK]),
        full(splats[i, at.DEPTH]),
        full(splats[i, at.SLOPE_X]),
        full(splats[i, at.SLOPE_Y]),
        _three(splats, i, at.RGB),
        _three(splats, i, at.NORMAL),
        full(splats[i, at.TRUST]),
    )


@lean_inlined
def prefetch_tile(image: Array, x: int, y: int) -> None:
    """Ask for a tile's part of all planes at once: the processor does not foresee such strides."""
    for plane in range(len(image)):
        for row in range(y + at.BORDER_Y, y + at.BORDER_Y + at.TILE):
            for column in range(0, at.TILE, LANES):
                prefetch(image, (plane, row, x + at.BORDER_X + column))


@lean_inlined
def open_tile(view: View, pixels: Array, x: int, y: int) -> None:
    """Make a tile's pixels transparent. Those beyond the image have ended already."""
    for block in range(at.BLOCKS):
        inside = (load(_LANE_X, 0) + _BLOCK_X[block] < view.width - x) & (
            load(_LANE_Y, 0) + _BLOCK_Y[block] < view.height - y
        )
        store(pixels, (block, at.CLEAR), 1.0)
        store(pixels, (block, at.LIMIT), where(inside, at.ENDLESS, 0.0))


@lean_inlined
def blend(s: Splat, pixels: Array, block: int, gap: float) -> Blend:
    """Put a splat behind what a block has taken so far, and lower the block's transmittance."""
    dx, dy = s.dx + _BLOCK_X[np.uint64(block)], s.dy + _BLOCK_Y[np.uint64(block)]
    exponent = (s.peak + s.conic[2] * dy * dy) + dx * (s.conic[0] * dx + s.conic[1] * dy)
    alpha = exp2_unit(exponent)  # its eighth root so far
    for _ in range(3):
        alpha *= alpha
    clear, limit = load(pixels, (block, at.CLEAR)), load(pixels, (block, at.LIMIT))
    is_open = (clear >= at.MIN_CLEAR) & (s.depth <= limit)
    alpha = where(is_open & (exponent >= at.MIN_EXPONENT), minimum(alpha, at.MAX_ALPHA), 0.0)
    weight = alpha * clear
    behind = clear - weight
    store(pixels, (block, at.CLEAR), behind)
    store(
        pixels, (block, at.LIMIT), where(behind < at.COVERED, minimum(limit, s.depth + gap), limit)
    )
    depth = s.depth + s.slope_x * dx + s.slope_y * dy
    return Blend(dx, dy, alpha, clear, weight, depth, is_open)


@lean_inlined
def row_in_blocks(row: int, column: int, channel: int) -> tuple[int, int, int]:
    """Where sixteen pixels of a tile's row start in its blocks, for `load_quads`."""
    return row // 4 * 8 + column // 4, channel, row % 4 * 4
