"""Which blocks of a tile each splat's ellipse meets: an exact test, sixteen splats at a time."""

import numpy as np

from trace_core.arrays import Array
from trace_core.jit import lean, lean_inlined
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import store
from trace_mapping.raster.algebra import Lanes, clip, load_square
from trace_mapping.raster.simd import (
    LANES,
    floor,
    maximum,
    power_of_two,
    sqrt,
    transposed,
    where,
)


@lean_inlined
def _row_bits(u: Lanes, top: Lanes, shape: tuple[Lanes, ...]) -> Lanes:
    """As a number, a bit for each of the eight blocks that an ellipse meets in one row of blocks.

    `u` is its centre's column in the tile; `top` is the row's first pixel, from that centre.
    """
    shear, width, taper, tip = shape
    at_right, at_left = clip(tip, top, top + 3.0), clip(-tip, top, top + 3.0)
    to_right, to_left = width - taper * at_right * at_right, width - taper * at_left * at_left
    right = u + shear * at_right + sqrt(maximum(to_right, 0.0))
    left = u + shear * at_left - sqrt(maximum(to_left, 0.0))
    first = clip(floor(left * 0.25 + 0.25), 0.0, 8.0)
    beyond = clip(floor(right * 0.25 + 1.0), first, 8.0)
    return where(to_right >= 0.0, power_of_two(beyond) - power_of_two(first), 0.0)


@lean
def mark_blocks(splats: Array, wanted: int, marks: Array, square: Array) -> None:
    """Set `marks` to the `wanted` blocks that a batch's splats meet: a bit each, row by row."""
    for start in range(0, len(marks), LANES):
        s = transposed(load_square(splats[start:]))
        # At height dy the ellipse spans shear dy ± sqrt(width - taper dy²).
        flatness = 1.0 / s[at.XX]
        shear, width = -0.5 * s[at.XY] * flatness, (at.MIN_EXPONENT - s[at.PEAK]) * flatness
        taper = maximum(s[at.YY] * flatness - shear * shear, 1e-12)
        tip = shear * sqrt(width / (taper * (taper + shear * shear)))  # dy of its rightmost point
        u, top = s[at.U], -s[at.V]
        for pair in range(4):  # two rows fit a float exactly
            upper = _row_bits(u, top + 8 * pair, (shear, width, taper, tip))
            lower = _row_bits(u, top + (8 * pair + 4), (shear, width, taper, tip))
            store(square, pair, upper + 256.0 * lower)
        for lane in range(min(LANES, len(marks) - start)):
            blocks = np.int64(0)
            for pair in range(4):
                blocks |= np.int64(np.int32(square[pair, lane])) << 16 * pair
            marks[start + lane] = blocks & wanted
