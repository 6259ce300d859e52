"""From the backward pass's sums to the surfels: the chain rule and Adam, a group at a time."""

import math
from typing import Any

from numba import prange

from trace_core.arrays import Array
from trace_core.jit import lean, lean_inlined, shared_parallel_kernel
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import load, prefetch, store
from trace_mapping.raster.algebra import (
    Lanes,
    Vector,
    clip,
    dot,
    exp,
    load_square,
    load_vector,
    subtract,
)
from trace_mapping.raster.binning import part_of, prefetch_group
from trace_mapping.raster.jobs import next_job
from trace_mapping.raster.layout import Lists, Rules, View
from trace_mapping.raster.projection import footprint, surfel_gradient, viewing_direction
from trace_mapping.raster.simd import LANES, bits, full, greatest, maximum, sqrt, transposed, where

#: A surfel that has less total weight in a view than this many pixels takes no step from it.
MIN_WEIGHT = 0.02
MAX_LOGIT = 9.0
_LOOK_AHEAD = 48  # slots
_LOG_BETA1, _LOG_BETA2 = math.log(at.BETA1), math.log(at.BETA2)


@lean_inlined
def gather_sums(lists: Lists, g: int, square: Array) -> tuple[Lanes, ...]:
    """Add up a group's entries, using a (16, 16) `square`: sixteen sums, a splat to a lane."""
    for lane in range(LANES):
        store(square, lane, 0.0)
    for slot in range(lists.first_slot[g], lists.first_slot[g + 1]):
        prefetch(lists.sums, slot + _LOOK_AHEAD)
        lane = lists.owners[slot] & (LANES - 1)
        store(square, lane, load(square, lane) + load(lists.sums, slot))
    return transposed(load_square(square))


@lean_inlined
def _keep_in_shape(params: Array, bounds: Array, group: int, rules: Rules, moved: Any) -> None:
    """Hold the moved surfels to their limits, and refit the radius of the group's sphere."""
    first, second = load(params, (group, at.SCALE)), load(params, (group, at.SCALE + 1))
    first = clip(first, rules.min_log_scale, rules.max_log_scale)
    second = clip(second, rules.min_log_scale, rules.max_log_scale)
    apart = first - second
    excess = 0.5 * (apart - clip(apart, -rules.max_log_aspect, rules.max_log_aspect))
    store(params, (group, at.SCALE), first - excess)
    store(params, (group, at.SCALE + 1), second + excess)
    logit = load(params, (group, at.OPACITY))
    store(params, (group, at.OPACITY), where(moved, clip(logit, -MAX_LOGIT, MAX_LOGIT), logit))
    for row in range(at.COLOR, at.COLOR + 3):
        store(params, (group, row), clip(load(params, (group, row)), 0.0, rules.max_color))

    chunk, lane = group // LANES, group % LANES
    middle = bounds[chunk, 0, lane], bounds[chunk, 1, lane], bounds[chunk, 2, lane]
    offset = subtract(
        load_vector(params, group, at.CENTRE), (full(middle[0]), full(middle[1]), full(middle[2]))
    )
    radius = sqrt(dot(offset, offset)) + at.SIGMAS * exp(maximum(first, second))
    bounds[chunk, 3, lane] = greatest(where(logit > at.VACANT, radius, -1.0))


@lean_inlined
def _adam(
    params: Array,
    moments: Array,
    group: int,
    gradient: Array,
    rules: Rules,
    moved: Any,
    pixel: Lanes,
) -> Lanes:
    """One step for the lanes in the mask `moved`, from a (TRAINED, 16) gradient.

    `pixel` is a pixel's width at each, in metres. Returns the factor on their rates.
    """
    before = load(moments, (group, at.STEPS))
    steps = before + 1.0
    store(moments, (group, at.STEPS), where(moved, steps, before))
    faded = steps * _LOG_BETA2
    # 1 - beta2 ** steps; early on a series, where the subtraction would lose its digits.
    second_bias = where(faded > -0.05, -faded * (1.0 + 0.5 * faded), 1.0 - exp(faded))
    pace = sqrt(second_bias) / ((1.0 - exp(steps * _LOG_BETA1)) * (1.0 + rules.settling * before))
    for row in range(at.TRAINED):
        rate = pixel * (rules.relative_centre_rate if row < at.ROTATION else 0.0) + rules.rates[row]
        g = load(gradient, row)
        mean, square = (
            load(moments, (group, at.MEAN + row)),
            load(moments, (group, at.SQUARE + row)),
        )
        # The tiny terms keep idle moments from decaying into slow subnormal numbers.
        mean = where(moved, at.BETA1 * mean + (1 - at.BETA1) * g + 1e-30, mean)
        square = where(moved, at.BETA2 * square + (1 - at.BETA2) * g * g + 1e-33, square)
        store(moments, (group, at.MEAN + row), mean)
        store(moments, (group, at.SQUARE + row), square)
        step = mean * (pace * rate) / sqrt(square + at.EPSILON**2)
        store(params, (group, row), load(params, (group, row)) - where(moved, step, 0.0))
    return where(moved, pace, 0.0)


@lean_inlined
def _step_harmonics(
    harmonics: Array, moments: Array, group: int, gradient: Array, rate: Lanes, direction: Vector
) -> None:
    """Follow the colours' gradient along the viewing direction, scaled as Adam scales theirs.

    So harmonics need no moments of their own.
    """
    for channel in range(3):
        square = load(moments, (group, at.SQUARE + at.COLOR + channel))
        step = rate * load(gradient, at.COLOR + channel) / sqrt(square + at.EPSILON**2)
        for axis in range(3):
            row = group, 3 * channel + axis
            store(harmonics, row, load(harmonics, row) - step * direction[axis])


@lean
def _update_parts(
    view: View,
    lists: Lists,
    surfels: tuple[Array, Array, Array, Array],
    gradients: Array,
    rules: Rules,
    jobs: Array,
    squares: Array,
    thread: int,
) -> None:
    (params, harmonics, moments, bounds), square = surfels, squares[thread]
    per_pixel = 1 / (view.width * view.height)
    while True:
        part = next_job(jobs, thread, len(lists.cursors))
        if part >= len(lists.cursors):
            return
        start, stop = part_of(lists, part)
        for g in range(start, stop):
            prefetch_group(lists, g, params)
            prefetch_group(lists, g, gradients if len(gradients) else moments)
            if lists.first_slot[g + 1] == lists.first_slot[g]:
                continue
            group, sums = lists.groups[g], gather_sums(lists, g, square)
            seen = sums[15] > (0.0 if len(gradients) else MIN_WEIGHT)
            if not bits(seen):
                continue
            f = footprint(view, params, group)
            gradient = surfel_gradient(view, params, group, f, sums)
            for row in range(at.TRAINED):
                store(square, row, where(seen, gradient[row] * per_pixel, 0.0))
            if len(gradients):
                for row in range(at.TRAINED):
                    store(
                        gradients, (group, row), load(gradients, (group, row)) + load(square, row)
                    )
            else:
                pace = _adam(params, moments, group, square, rules, seen, f.centre[2] / view.fx)
                if harmonics.shape[1]:
                    rate = pace * (rules.harmonic_rate * rules.rates[at.COLOR])
                    direction = viewing_direction(view, f)
                    _step_harmonics(harmonics, moments, group, square, rate, direction)
                _keep_in_shape(params, bounds, group, rules, seen)


@shared_parallel_kernel
def update(
    view: View,
    lists: Lists,
    params: Array,
    harmonics: Array,
    moments: Array,
    bounds: Array,
    gradients: Array,
    rules: Rules,
    jobs: Array,
    squares: Array,
) -> None:
    """After `backward`: add to (groups, TRAINED, 16) `gradients` or, if that is empty, step now."""
    for t in prange(len(squares)):
        surfels = params, harmonics, moments, bounds
        _update_parts(view, lists, surfels, gradients, rules, jobs, squares, t)


@lean
def _step_group(
    params: Array, moments: Array, bounds: Array, gradients: Array, rules: Rules, group: int
) -> None:
    held = load(params, (group, at.OPACITY)) > at.VACANT
    _adam(params, moments, group, gradients[group], rules, held, full(0))
    _keep_in_shape(params, bounds, group, rules, held)
    for row in range(at.TRAINED):
        store(gradients, (group, row), 0.0)


@shared_parallel_kernel
def step_all(params: Array, moments: Array, bounds: Array, gradients: Array, rules: Rules) -> None:
    """One Adam step for every surfel, which uses up the gathered `gradients`."""
    for group in prange(len(gradients)):
        _step_group(params, moments, bounds, gradients, rules, group)
