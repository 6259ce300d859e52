"""Which blocks of a tile each splat's ellipse meets: an exact test, sixteen splats at a time."""

import numpy as np

from trace_core.jit import lean, lean_inlined
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import load_bits, store_bit_ranges
from trace_mapping.raster.algebra import QUICK_SCALE, Lanes, clip, load_square
from trace_mapping.raster.blending import LEAST_EXPONENT, assume_shapes
from trace_mapping.raster.layout import Scratch
from trace_mapping.raster.simd import (
    LANES,
    count_bits,
    maximum,
    sqrt,
    transposed,
)

_EVERY_BIT = ~np.uint64(0)


@lean_inlined
def _row_span(u: Lanes, top: Lanes, shape: tuple[Lanes, ...]) -> tuple[Lanes, Lanes]:
    """An ellipse's first block in a row and the one after its last, to be rounded down.

    `u` is its centre's column in the tile; `top` is the row's first pixel, from that centre.
    """
    shear, width, taper, tip = shape
    at_right, at_left = clip(tip, top, top + 3.0), clip(-tip, top, top + 3.0)
    # In a row that it misses, the roots are NaN, which `clip` turns into 0.
    right = u + shear * at_right + sqrt(width - taper * at_right * at_right)
    left = u + shear * at_left - sqrt(width - taper * at_left * at_left)
    return clip(left * 0.25 + 0.25, 0.0, 8.0), clip(right * 0.25 + 1.0, 0.0, 8.0)


@lean_inlined
def _cover_rows(scratch: Scratch, start: int, sigmas: float) -> None:
    """Write the `covers` of sixteen splats."""
    s = transposed(load_square(scratch.splats[start:]))
    fall = maximum(LEAST_EXPONENT - s[at.PEAK], -0.5 * QUICK_SCALE * sigmas * sigmas)
    # At height dy the ellipse spans shear dy ± sqrt(width - taper dy²).
    flatness = 1.0 / s[at.XX]
    shear, width = -0.5 * s[at.XY] * flatness, fall * flatness
    taper = maximum(s[at.YY] * flatness - shear * shear, 1e-12)
    tip = shear * sqrt(width / (taper * (taper + shear * shear)))  # dy of its rightmost point
    for row in range(8):
        first, beyond = _row_span(s[at.U], 4 * row - s[at.V], (shear, width, taper, tip))
        store_bit_ranges(scratch.covers, (row, start), first, beyond)


@lean
def mark_blocks(scratch: Scratch, count: int, sigmas: float, wanted: int) -> int:
    """Mark, for each block whose bit is set in `wanted`, the gathered splats that meet it.

    Returns the number of such pairs.
    """
    assume_shapes(scratch)
    for start in range(0, count, LANES):
        _cover_rows(scratch, start, sigmas)
    pairs = 0
    for start in range(0, count, 64):
        present = _EVERY_BIT >> np.uint64(max(start + 64 - count, 0))
        for row in range(8):
            for column in range(8):
                block, met = 8 * row + column, load_bits(scratch.covers, (row, start), 1 << column)
                met &= present if wanted >> block & 1 else np.uint64(0)
                scratch.marks[block, np.uint64(start // 64)] = met
                pairs += count_bits(met)
    return pairs
