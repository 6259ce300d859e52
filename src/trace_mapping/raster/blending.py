"""What every pass over a tile shares: a splat's weight at the pixels of a block."""

import math

import numpy as np

from trace_core.arrays import Array
from trace_core.jit import lean_inlined, lean_view
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import load, prefetch, store
from trace_mapping.raster.algebra import QUICK_SCALE, QUICK_SHIFT, Lanes, Vector, quick_exp
from trace_mapping.raster.layout import Scratch, Tape, Target, View
from trace_mapping.raster.simd import LANES, assume, full, where

_LANE = np.arange(LANES, dtype=np.float32)
#: Offsets in pixels: along a row, and of a block's lanes.
ROW_X = _LANE
_LANE_X, _LANE_Y = _LANE % 4, _LANE // 4
#: Elements from one block's row to the next block's, in a (BLOCKS, ROWS, 16) array.
BLOCK_STRIDE = at.ROWS * LANES
#: The argument of `quick_exp` that gives MIN_ALPHA.
LEAST_EXPONENT = QUICK_SCALE * math.log(at.MIN_ALPHA) + QUICK_SHIFT


@lean_view
def assume_shapes(scratch: Scratch) -> None:
    """Tell the compiler the lengths of rows, which would else take a register each."""
    assume(scratch.pixels.shape[1] == at.ROWS)
    assume(scratch.pixels.shape[2] == LANES)
    assume(scratch.splats.shape[1] == LANES)
    assume(scratch.sums.shape[1] == LANES)
    assume(scratch.shares.shape[1] == LANES)
    assume(scratch.square.shape[1] == LANES)
    assume(scratch.covers.shape[1] == at.BATCH)
    assume(scratch.marks.shape[1] == at.BATCH // 64)


@lean_inlined
def corner_of(view: View, tile: int) -> tuple[int, int]:
    """The pixel column and row at which a tile starts."""
    columns = view.reach.shape[1]
    return tile % columns * at.TILE, tile // columns * at.TILE


@lean_inlined
def prefetch_part(view: View, image: Array, tile: int, part: int) -> None:
    """Prefetch one of a tile's BLOCKS half rows, in all planes.

    The processor does not foresee such strides, and stalls if it is asked for a whole tile at once.
    """
    x, y = corner_of(view, tile)
    for plane in range(at.PLANES):
        prefetch(image, (plane, y + at.BORDER_Y + part // 2, x + at.BORDER_X + part % 2 * LANES))


@lean_inlined
def prefetch_target(view: View, target: Target, tile: int, part: int) -> None:
    """The same for a keyframe, with the lines around the tile that the losses read."""
    x, y = corner_of(view, tile)
    down, across = y + at.BORDER_Y + part // 2, x + at.BORDER_X + part % 2 * (at.TILE - 1)
    for channel in range(3):
        prefetch(target.color, (channel, down, across))
    prefetch(target.depth, (down + part % 2 * 2 - 1, across + part % 2 * 2 - 1))
    prefetch(target.depth, (down, x + at.BORDER_X + LANES))


@lean_inlined
def pixels_of(block: int) -> tuple[Lanes, Lanes]:
    """A block's columns and rows, from the tile's corner."""
    return load(_LANE_X, 0) + block % 8 * 4, load(_LANE_Y, 0) + block // 8 * 4


@lean_inlined
def open_tile(view: View, pixels: Array, x: int, y: int) -> None:
    """Make a tile's pixels transparent. Those beyond the image have ended already."""
    for block in range(at.BLOCKS):
        columns, rows = pixels_of(block)
        inside = (columns < view.width - x) & (rows < view.height - y)
        store(pixels, (block, at.CLEAR), 1.0)
        store(pixels, (block, at.LIMIT), where(inside, at.ENDLESS, 0.0))


@lean_view
def splat_of(scratch: Scratch, tape: Tape, pair: int) -> Array:
    """The sixteen numbers of a pair's splat."""
    return scratch.splats[tape.members[pair]]


@lean_inlined
def vector_of(splat: Array, first: int) -> Vector:
    return full(splat[first]), full(splat[first + 1]), full(splat[first + 2])


@lean_inlined
def offsets(splat: Array, pixels: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
    """From a splat's centre to some pixels."""
    return pixels[0] - splat[at.U], pixels[1] - splat[at.V]


@lean_inlined
def plane_depth(splat: Array, pixels: tuple[Lanes, Lanes]) -> Lanes:
    dx, dy = offsets(splat, pixels)
    return splat[at.DEPTH] + splat[at.SLOPE_X] * dx + splat[at.SLOPE_Y] * dy


@lean_inlined
def alpha_of(splat: Array, pixels: tuple[Lanes, Lanes]) -> Lanes:
    dx, dy = offsets(splat, pixels)
    xx, xy, yy = vector_of(splat, at.XX)
    exponent = (splat[at.PEAK] + yy * dy * dy) + dx * (xx * dx + xy * dy)
    return where(exponent >= LEAST_EXPONENT, quick_exp(exponent), 0.0)


@lean_inlined
def row_in_blocks(row: int, column: int, channel: int) -> tuple[int, int, int]:
    """Where sixteen pixels of a tile's row start in its blocks, for `load_quads`."""
    return row // 4 * 8 + column // 4, channel, row % 4 * 4
