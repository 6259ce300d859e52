"""What every pass over a tile shares: a splat's weight at the pixels of a block."""

import numpy as np

from trace_core.arrays import Array
from trace_core.jit import lean_inlined, lean_view
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import load, prefetch, store
from trace_mapping.raster.algebra import Lanes, Vector, exp2_unit
from trace_mapping.raster.layout import Scratch, View
from trace_mapping.raster.simd import LANES, bits, full, maximum, minimum, where

_LANE = np.arange(LANES, dtype=np.float32)
#: Offsets in pixels: along a row, and of a block's lanes.
ROW_X = _LANE
_LANE_X, _LANE_Y = _LANE % 4, _LANE // 4
#: Elements from one block's row to the next block's, in a (BLOCKS, ROWS, 16) array.
BLOCK_STRIDE = at.ROWS * LANES
_ABOVE_SUBNORMAL = 1e-20  # subnormal numbers are slow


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
def splat_at(scratch: Scratch, block: int, place: int) -> Array:
    """The sixteen numbers of the splat at a place in a block's queue."""
    return scratch.splats[scratch.queues[block, place]]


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
def _alpha(splat: Array, pixels: tuple[Lanes, Lanes]) -> Lanes:
    dx, dy = offsets(splat, pixels)
    xx, xy, yy = vector_of(splat, at.XX)
    exponent = (splat[at.PEAK] + yy * dy * dy) + dx * (xx * dx + xy * dy)
    alpha = exp2_unit(exponent)  # its eighth root so far
    for _ in range(3):
        alpha *= alpha
    return where(exponent >= at.MIN_EXPONENT, minimum(alpha, at.MAX_ALPHA), 0.0)


@lean_inlined
def blend_queue(scratch: Scratch, block: int, gap: float) -> int:
    """Blend a block's queue behind its earlier splats, until all its pixels are opaque.

    Lowers its transmittance and leaves the weights in `scratch.shares`. Returns how many it took.
    """
    pixels, taken = pixels_of(block), scratch.lengths[block]
    # Alphas are quicker in a loop of their own, but those beyond the gap may never be needed.
    ready, sure = np.uint32(0), splat_at(scratch, block, 0)[at.DEPTH] + gap
    while ready < taken and splat_at(scratch, block, ready)[at.DEPTH] < sure:
        store(scratch.shares, ready, _alpha(splat_at(scratch, block, ready), pixels))
        ready = np.uint32(ready + 1)
    clear, limit = load(scratch.pixels, (block, at.CLEAR)), load(scratch.pixels, (block, at.LIMIT))
    # A pixel that has ended stays so, as splats come in order of depth. So `unchecked` may take
    # every splat, and the next turn of the loop need not wait for this one's test.
    unchecked = clear
    for place in range(taken):
        splat = splat_at(scratch, block, place)
        depth = full(splat[at.DEPTH])
        # One comparison: two masks would be slow to combine without AVX-512.
        is_open = minimum(unchecked - at.MIN_CLEAR, limit - depth) >= 0.0
        if not bits(is_open):
            taken = np.uint32(place)
            break
        share = (
            load(scratch.shares, place) if place < ready else _alpha(splat, pixels)
        ) * unchecked
        unchecked = maximum(unchecked - share, _ABOVE_SUBNORMAL)
        weight = where(is_open, share, 0.0)
        store(scratch.shares, place, weight)
        clear -= weight
        limit = minimum(limit, where(unchecked < at.COVERED, depth + gap, at.ENDLESS))
    store(scratch.pixels, (block, at.CLEAR), clear)
    store(scratch.pixels, (block, at.LIMIT), limit)
    return taken


@lean_inlined
def row_in_blocks(row: int, column: int, channel: int) -> tuple[int, int, int]:
    """Where sixteen pixels of a tile's row start in its blocks, for `load_quads`."""
    return row // 4 * 8 + column // 4, channel, row % 4 * 4
