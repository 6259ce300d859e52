"""What every pass over a tile shares: a splat's weight at the pixels of a block."""

import math

import numpy as np

from trace_core.arrays import Array
from trace_core.jit import lean_inlined, lean_view
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import load, prefetch, store
from trace_mapping.raster.algebra import (
    QUICK_SCALE,
    QUICK_SHIFT,
    Lanes,
    Vector,
    inverse_length,
    load_vector,
    quick_exp,
    scaled,
)
from trace_mapping.raster.layout import Scratch, Tape, Target, View
from trace_mapping.raster.simd import LANES, alike_halves, assume, full, maximum, where

_LANE = np.arange(LANES, dtype=np.float32)
#: Offsets in pixels of a block's lanes.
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
    assume(scratch.finished.shape[1] == at.ROWS)
    assume(scratch.finished.shape[2] == LANES)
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
def prefetch_part(view: View, image: Array, target: Target, tile: int, part: int) -> None:
    """Prefetch one of a tile's BLOCKS half rows, in all planes of those images that are not empty.

    The processor does not foresee such strides, and stalls if it is asked for a whole tile at once.
    """
    x, y = corner_of(view, tile)
    down, left = y + at.BORDER_Y + part // 2, x + at.BORDER_X
    for plane in range(len(image)):
        prefetch(image, (plane, down, left + part % 2 * LANES))
    if len(target.depth):
        for channel in range(3):
            prefetch(target.color, (channel, down, left + part % 2 * (at.TILE - 1)))
        prefetch(target.depth, (down, left + part % 2 * (at.TILE - 1)))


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
    """From a splat's centre to a block's pixels."""
    return alike_halves(pixels[0] - splat[at.U]), pixels[1] - splat[at.V]


@lean_inlined
def plane_depth(splat: Array, pixels: tuple[Lanes, Lanes]) -> Lanes:
    dx, dy = offsets(splat, pixels)
    return splat[at.DEPTH] + splat[at.SLOPE_X] * dx + splat[at.SLOPE_Y] * dy


@lean_inlined
def exponent_of(splat: Array, pixels: tuple[Lanes, Lanes]) -> Lanes:
    dx, dy = offsets(splat, pixels)
    xx, xy, yy = vector_of(splat, at.XX)
    return (splat[at.PEAK] + xx * dx * dx) + dy * (yy * dy + xy * dx)


@lean_inlined
def alpha_of(exponent: Lanes) -> Lanes:
    return where(exponent >= LEAST_EXPONENT, quick_exp(exponent), 0.0)


@lean_inlined
def surface_of(pixels: Array, block: int) -> tuple[Lanes, Vector, Lanes]:
    """A blended block's depth and unit normal, and the factor that normalised the latter."""
    opacity = 1.0 - load(pixels, (block, at.CLEAR))
    normal = load_vector(pixels, block, at.IMAGE_NORMAL)
    inverse_norm = where(opacity > at.NORMAL_DRAWN, inverse_length(normal), 0.0)
    depth = load(pixels, (block, at.IMAGE_DEPTH)) / maximum(opacity, at.DRAWN)
    return depth, scaled(normal, inverse_norm), inverse_norm


@lean_inlined
def row_in_blocks(row: int, column: int, channel: int) -> tuple[int, int, int]:
    """Where sixteen pixels of a tile's row start in its blocks, for `load_quads`."""
    return row // 4 * 8 + column // 4, channel, row % 4 * 4
