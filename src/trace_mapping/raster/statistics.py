"""Passes after `draw` that measure each surfel's part in a view, without training it."""

import numpy as np
from numba import prange

from trace_core.arrays import Array
from trace_core.jit import lean, lean_inlined, shared_kernel, shared_parallel_kernel
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import load, store, store_quads
from trace_mapping.raster.algebra import Lanes, scaled
from trace_mapping.raster.backward import load_remainder, log_alpha_gradient, store_remainder
from trace_mapping.raster.batches import (
    batches_of,
    close_batch,
    entries_of,
    open_batch,
    prefetch_tape,
    run_of,
    scratch_of,
)
from trace_mapping.raster.blending import (
    BLOCK_STRIDE,
    corner_of,
    offsets,
    open_tile,
    pixels_of,
    row_in_blocks,
    vector_of,
)
from trace_mapping.raster.jobs import next_job
from trace_mapping.raster.layout import Lists, Scratch, Tape, Target, View
from trace_mapping.raster.projection import footprint, surfel_gradient
from trace_mapping.raster.simd import (
    LANES,
    full,
    greatest,
    maximum,
    total,
    totals,
    where,
)
from trace_mapping.raster.update import gather_sums

#: A splat's greatest weight, total weight and weighted error; its column, row and depth.
PEAK, WEIGHT, ERROR, CENTRE = range(4)


@lean_inlined
def _start_tile(view: View, plane: Array, tile: int, pixels: Array) -> None:
    """Open a tile, with its part of a padded plane in the blocks' REST."""
    x, y = corner_of(view, tile)
    open_tile(view, pixels, x, y)
    for row in range(at.TILE):
        for column in range(0, at.TILE, LANES):
            value = load(plane, (y + row + at.BORDER_Y, x + column + at.BORDER_X))
            store_quads(pixels, row_in_blocks(row, column, at.REST), BLOCK_STRIDE, value)


@shared_kernel
def color_errors(image: Array, target: Target, measured_only: bool, errors: Array) -> None:
    """Fill a padded plane with the covered part's colour error; -1 where it does not count."""
    for y in range(errors.shape[0]):
        for x in range(0, errors.shape[1], LANES):
            error, opacity = full(0), load(image, (at.IMAGE_OPACITY, y, x))
            for i in range(3):
                wanted = (load(target.color, (i, y, x)) * (1 / 255) - target.offset[i]) * opacity
                error += abs(load(image, (at.IMAGE_RGB + i, y, x)) * target.gain[i] - wanted)
            error *= 1 / 3
            if measured_only:
                error = where(load(target.depth, (y, x)) > 0.0, error, -1.0)
            if len(target.ignored):
                error = where(load(target.ignored, (y, x)) > 0.0, -1.0, error)
            store(errors, (y, x), error)


@lean_inlined
def _weigh_batch(lists: Lists, tape: Tape, tile: int, batch: int, scratch: Scratch) -> None:
    """Lanes are kept apart until the end, in three of the scratch arrays with a row to a splat."""
    peaks, weights, errors = scratch.splats, scratch.sums, scratch.shares
    count = entries_of(lists, tile, batch)[1]
    for i in range(count):
        for rows in peaks, weights, errors:
            store(rows, i, 0.0)
    for block in range(at.BLOCKS):
        error = load(scratch.pixels, (block, at.REST))
        for pair in run_of(tape, batch, block):
            prefetch_tape(tape, pair)
            i, counted = tape.members[pair], where(error >= 0.0, load(tape.weights, pair), 0.0)
            store(peaks, i, maximum(load(peaks, i), counted))
            store(weights, i, load(weights, i) + counted)
            store(errors, i, load(errors, i) + counted * error)
    for i in range(count):
        sums = greatest(load(peaks, i)), total(load(weights, i)), total(load(errors, i))
        scratch.sums[i, PEAK], scratch.sums[i, WEIGHT], scratch.sums[i, ERROR] = sums


@lean_inlined
def _moments_of_block(tape: Tape, batch: int, block: int, scratch: Scratch) -> None:
    state = load_remainder(scratch.pixels, block)
    for pair in run_of(tape, batch, block):
        i = tape.members[pair]
        splat = scratch.splats[i]
        red, green, blue = vector_of(splat, at.RGB)
        q, state = log_alpha_gradient(load(tape.weights, pair), red + green + blue, state)
        dx, dy = offsets(splat, pixels_of(block))
        xx, xy, yy, q2 = dx * dx, dx * dy, dy * dy, q * q
        low = scaled((full(1), dx, dy), q2) + scaled((xx, xy, yy), q2)
        middle = scaled((xx * dx, xx * dy, dx * yy), q2) + scaled((yy * dy, xx * xx, xx * xy), q2)
        high = scaled((xx * yy, xy * yy, yy * yy), q2)
        store(scratch.sums, i, load(scratch.sums, i) + totals(low + middle + high + (full(0),)))
    store_remainder(scratch.pixels, block, state)


@lean
def _accumulate_tiles(
    view: View,
    lists: Lists,
    tape: Tape,
    plane: Array,
    moments: bool,
    jobs: Array,
    scratches: Scratch,
    thread: int,
) -> None:
    """Fill `lists.sums` with each entry's weights, or with its `moments`."""
    scratch = scratch_of(scratches, thread)
    while True:
        tile = next_job(jobs, thread, view.reach.size)
        if tile >= view.reach.size:
            return
        _start_tile(view, plane, tile, scratch.pixels)
        for batch in batches_of(lists, tile):
            if moments:
                open_batch(view, lists, tape, tile, batch, scratch, False)
                for block in range(at.BLOCKS):
                    _moments_of_block(tape, batch, block, scratch)
            else:
                _weigh_batch(lists, tape, tile, batch, scratch)
            close_batch(lists, tile, batch, scratch)


@shared_parallel_kernel
def _accumulate(
    view: View,
    lists: Lists,
    tape: Tape,
    plane: Array,
    moments: bool,
    jobs: Array,
    scratches: Scratch,
) -> None:
    for thread in prange(len(scratches.pixels)):
        _accumulate_tiles(view, lists, tape, plane, moments, jobs, scratches, thread)


@lean
def _merge_group(lists: Lists, g: int, merged: Array) -> None:
    for splat in range(g * LANES, (g + 1) * LANES):
        merged[PEAK, splat] = merged[WEIGHT, splat] = merged[ERROR, splat] = 0
        for i, field in enumerate((at.U, at.V, at.DEPTH)):
            merged[CENTRE + i, splat] = lists.splats[splat, field]
    for slot in range(lists.first_slot[g], lists.first_slot[g + 1]):
        splat = lists.owners[slot]
        merged[PEAK, splat] = max(merged[PEAK, splat], lists.sums[slot, PEAK])
        merged[WEIGHT, splat] += lists.sums[slot, WEIGHT]
        merged[ERROR, splat] += lists.sums[slot, ERROR]


@shared_parallel_kernel
def _merge(lists: Lists, merged: Array) -> None:
    for g in prange(len(lists.groups)):
        _merge_group(lists, np.int64(g), merged)


def weigh(
    view: View, lists: Lists, tape: Tape, errors: Array, jobs: Array, scratches: Scratch
) -> Array:
    """(CENTRE + 3, splats) each splat's part in the view, by the rows above.

    `errors` is a padded plane; its negative pixels do not count.
    """
    _accumulate(view, lists, tape, errors, False, jobs, scratches)
    merged = np.empty((CENTRE + 3, len(lists.splats)), np.float32)
    _merge(lists, merged)
    return merged


def fisher_moments(
    view: View, lists: Lists, tape: Tape, brightness: Array, jobs: Array, scratches: Scratch
) -> None:
    """Sum q² dx^i dy^j up to degree four, by degree and then by j, for each entry.

    q is the derivative of a pixel's R + G + B, the padded plane `brightness`, by log alpha.
    """
    _accumulate(view, lists, tape, brightness, True, jobs, scratches)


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
