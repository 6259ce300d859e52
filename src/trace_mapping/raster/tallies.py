"""Passes after `draw` that measure each surfel's part in a view, without training it."""

import numpy as np
from numba import prange

from trace_core.arrays import Array
from trace_core.jit import lean, lean_inlined, shared_kernel, shared_parallel_kernel
from trace_mapping.raster import layout as at
from trace_mapping.raster.algebra import Lanes, add, scaled
from trace_mapping.raster.backward import log_alpha_gradient
from trace_mapping.raster.blending import (
    BLOCK_STRIDE,
    blend,
    corner_of,
    open_tile,
    row_in_blocks,
    slot_of,
    splat_of,
)
from trace_mapping.raster.layout import Lists, View
from trace_mapping.raster.projection import footprint, surfel_gradient
from trace_mapping.raster.simd import (
    LANES,
    claim,
    full,
    greatest,
    load,
    lowest_bit,
    maximum,
    store,
    store_quads,
    total,
    totals,
    where,
    without_lowest_bit,
)
from trace_mapping.raster.update import gather_sums


@lean_inlined
def _start_tile(view: View, plane: Array, tile: int, pixels: Array) -> tuple[int, int]:
    """Open a tile, with its part of a padded plane in the blocks' REST. Returns its corner."""
    x, y = corner_of(view, tile)
    open_tile(view, pixels, x, y)
    for row in range(at.TILE):
        for column in range(0, at.TILE, LANES):
            value = load(plane, (y + row + at.BORDER_Y, x + column + at.BORDER_X))
            store_quads(pixels, row_in_blocks(row, column, at.REST), BLOCK_STRIDE, value)
    return x, y


@shared_kernel
def color_errors(image: Array, color: Array, depth: Array, gain: Array, errors: Array) -> None:
    """Fill a padded plane with the covered part's colour error; -1 where depth is missing."""
    for y in range(errors.shape[0]):
        for x in range(0, errors.shape[1], LANES):
            error, opacity = full(0), load(image, (at.IMAGE_OPACITY, y, x))
            for i in range(3):
                wanted = load(color, (i, y, x)) * (1 / 255) * opacity
                error += abs(load(image, (at.IMAGE_RGB + i, y, x)) * gain[i] - wanted)
            store(errors, (y, x), where(load(depth, (y, x)) > 0.0, error * (1 / 3), -1.0))


@lean
def _weigh_tiles(view: View, lists: Lists, errors: Array, jobs: Array, pixels: Array) -> None:
    while True:
        tile = claim(jobs, 0)
        if tile >= view.reach.size:
            return
        x, y = _start_tile(view, errors, tile, pixels)
        for entry in range(lists.first_entry[tile], lists.first_entry[tile + 1]):
            s, blocks = splat_of(lists, entry, x, y), np.uint64(lists.spare[entry])
            peak = weight = weighted = full(0)
            while blocks:
                block, blocks = lowest_bit(blocks), without_lowest_bit(blocks)
                error = load(pixels, (block, at.REST))
                counted = where(error >= 0.0, blend(s, pixels, block, view.gap).weight, 0.0)
                peak, weight = maximum(peak, counted), weight + counted
                weighted += counted * error
            sums = lists.sums[slot_of(lists, entry)]
            sums[0], sums[1], sums[2] = greatest(peak), total(weight), total(weighted)


@lean
def _merge_weights(lists: Lists, merged: Array) -> None:
    for slot in range(lists.first_slot[len(lists.groups)]):
        splat = lists.owners[slot]
        merged[0, splat] = max(merged[0, splat], lists.sums[slot, 0])
        merged[1, splat] += lists.sums[slot, 1]
        merged[2, splat] += lists.sums[slot, 2]


@shared_parallel_kernel
def weigh(
    view: View, lists: Lists, errors: Array, merged: Array, jobs: Array, pixels: Array
) -> None:
    """Each splat's greatest weight, total weight and weighted error, into zeroed (3, splats).

    `errors` is a padded plane; its negative pixels do not count.
    """
    for thread in prange(len(pixels)):
        _weigh_tiles(view, lists, errors, jobs, pixels[thread])
    _merge_weights(lists, merged)


@lean
def _moment_tiles(view: View, lists: Lists, brightness: Array, jobs: Array, pixels: Array) -> None:
    while True:
        tile = claim(jobs, 0)
        if tile >= view.reach.size:
            return
        x, y = _start_tile(view, brightness, tile, pixels)
        for entry in range(lists.first_entry[tile], lists.first_entry[tile + 1]):
            s, blocks = splat_of(lists, entry, x, y), np.uint64(lists.spare[entry])
            zero = full(0)
            m0 = m1 = m2 = m3 = m4 = (zero, zero, zero)
            while blocks:
                block, blocks = lowest_bit(blocks), without_lowest_bit(blocks)
                b = blend(s, pixels, block, view.gap)
                q = log_alpha_gradient(b, s.color[0] + s.color[1] + s.color[2], pixels, block)
                dx, dy, q2 = b.dx, b.dy, q * q
                xx, xy, yy = dx * dx, dx * dy, dy * dy
                m0 = add(m0, (q2, q2 * dx, q2 * dy))
                m1 = add(m1, scaled((xx, xy, yy), q2))
                m2 = add(m2, scaled((xx * dx, xx * dy, dx * yy), q2))
                m3 = add(m3, scaled((yy * dy, xx * xx, xx * xy), q2))
                m4 = add(m4, scaled((xx * yy, xy * yy, yy * yy), q2))
            store(lists.sums, slot_of(lists, entry), totals(m0 + m1 + m2 + m3 + m4 + (zero,)))


@shared_parallel_kernel
def fisher_moments(view: View, lists: Lists, brightness: Array, jobs: Array, pixels: Array) -> None:
    """Sum q² dx^i dy^j up to degree four, by degree and then by j, for each entry.

    q is the derivative of a pixel's R + G + B, the padded plane `brightness`, by log alpha.
    """
    for thread in prange(len(pixels)):
        _moment_tiles(view, lists, brightness, jobs, pixels[thread])


# Log alpha's derivative by a parameter is a sum of the monomials 1, dx, dy, dx², dx dy, dy².
# This is the moment that the product of two of them gives.
_DEGREE, _POWER_OF_Y = np.array([0, 1, 1, 2, 2, 2]), np.array([0, 0, 1, 0, 1, 2])
_DEGREES = _DEGREE[:, None] + _DEGREE
_PRODUCT = _DEGREES * (_DEGREES + 1) // 2 + _POWER_OF_Y[:, None] + _POWER_OF_Y
_MEASURED = (at.CENTRE, at.CENTRE + 1, at.CENTRE + 2, at.OPACITY)
_UNITS = np.repeat(np.eye(LANES, dtype=np.float32)[:6, :, None], LANES, axis=2)


@lean_inlined
def _unit_sums(i: int) -> tuple[Lanes, ...]:
    """Backward sums in which monomial i alone is one."""
    z = full(0)
    low = load(_UNITS, (i, 0)), load(_UNITS, (i, 1)), load(_UNITS, (i, 2))
    high = load(_UNITS, (i, 3)), load(_UNITS, (i, 4)), load(_UNITS, (i, 5))
    return low + high + (z, z, z, z, z, z, z, z, z, z)


@shared_kernel
def fisher_diagonal(view: View, lists: Lists, params: Array) -> Array:
    """After `fisher_moments`: (4, splats) information on each centre's x, y, z and the opacity."""
    information = np.zeros((4, len(lists.groups) * LANES), np.float32)
    square, factors = np.empty((LANES, LANES), np.float32), np.empty((4, 6, LANES), np.float32)
    for g, group in enumerate(lists.groups):
        moments, f = gather_sums(lists, g, square), footprint(view, params, group)
        for i in range(6):
            gradient = surfel_gradient(view, params, group, f, _unit_sums(i))
            for k, row in enumerate(_MEASURED):
                store(factors, (k, i), gradient[row])
        for k in range(4):
            value = full(0)
            for i in range(6):
                for j in range(6):
                    value += load(factors, (k, i)) * load(factors, (k, j)) * moments[_PRODUCT[i, j]]
            store(information, (k, g * LANES), where(moments[0] > 0.0, maximum(value, 0.0), 0.0))
    return information
