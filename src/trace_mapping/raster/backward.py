"""The backward pass over tiles. It replays the forward pass's tape, front to back.

Each pixel carries one number, REST: its gradient dotted with all that is still to be blended.
Every entry writes its own row of sums, so threads share nothing and results repeat exactly.
"""

from typing import TypeAlias

from numba import prange

from trace_core.arrays import Array
from trace_core.jit import lean, lean_inlined, shared_parallel_kernel
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import load, store
from trace_mapping.raster.algebra import Lanes, Vector, dot, load_vector, scaled
from trace_mapping.raster.batches import (
    batches_of,
    close_batch,
    open_batch,
    prefetch_tape,
    run_of,
    scratch_of,
)
from trace_mapping.raster.blending import (
    assume_shapes,
    corner_of,
    offsets,
    pixels_of,
    plane_depth,
    prefetch_part,
    prefetch_target,
    splat_of,
    vector_of,
)
from trace_mapping.raster.jobs import next_job
from trace_mapping.raster.layout import Lists, Scratch, Tape, Target, View
from trace_mapping.raster.losses import score_tile
from trace_mapping.raster.simd import LANES, assume, maximum, totals

_OF_OPACITY = at.IMAGE_TRUST  # confidence has no gradient, so its row is free
_LEAST_CLEAR = at.MIN_CLEAR * (1 - at.MAX_ALPHA)

#: A block's transmittance and REST.
Remainder: TypeAlias = tuple[Lanes, Lanes]


@lean_inlined
def log_alpha_gradient(weight: Lanes, own: Lanes, state: Remainder) -> tuple[Lanes, Remainder]:
    """The gradient of a blended splat's log alpha, and what remains behind the splat.

    `own` is the pixel's gradient dotted with the splat.
    """
    clear, rest = state[0] - weight, state[1] - weight * own
    return weight * own - rest * (weight / maximum(clear, _LEAST_CLEAR)), (clear, rest)


@lean_inlined
def load_remainder(pixels: Array, block: int) -> Remainder:
    return load(pixels, (block, at.CLEAR)), load(pixels, (block, at.REST))


@lean_inlined
def store_remainder(pixels: Array, block: int, state: Remainder) -> None:
    store(pixels, (block, at.CLEAR), state[0])
    store(pixels, (block, at.REST), state[1])


@lean_inlined
def _pixel_gradients(scratch: Scratch, block: int) -> tuple[Vector, Vector, Lanes]:
    return (
        load_vector(scratch.pixels, block, at.IMAGE_RGB),
        load_vector(scratch.pixels, block, at.IMAGE_NORMAL),
        load(scratch.pixels, (block, at.IMAGE_DEPTH)),
    )


@lean_inlined
def _backward_block(tape: Tape, batch: int, block: int, scratch: Scratch) -> None:
    """Add one block's part to the sums of a batch's splats."""
    pixels, state = pixels_of(block), load_remainder(scratch.pixels, block)
    for place, pair in enumerate(run_of(tape, batch, block)):
        splat = splat_of(scratch, tape, pair)
        g_color, g_normal, g_depth = _pixel_gradients(scratch, block)
        own = load(scratch.pixels, (block, _OF_OPACITY)) + dot(g_color, vector_of(splat, at.RGB))
        own += dot(g_normal, vector_of(splat, at.NORMAL)) + g_depth * plane_depth(splat, pixels)
        q, state = log_alpha_gradient(load(tape.weights, pair), own, state)
        store(scratch.shares, place, q)
    store_remainder(scratch.pixels, block, state)
    for place, pair in enumerate(run_of(tape, batch, block)):
        prefetch_tape(tape, pair)
        i, q, weight = tape.members[pair], load(scratch.shares, place), load(tape.weights, pair)
        dx, dy = offsets(scratch.splats[i], pixels)
        g_color, g_normal, g_depth = _pixel_gradients(scratch, block)
        qx, qy, d = q * dx, q * dy, g_depth * weight
        of_shape = q, qx, qy, qx * dx, qx * dy, qy * dy, d, d * dx, d * dy
        of_values = scaled(g_color, weight) + scaled(g_normal, weight)
        store(scratch.sums, i, load(scratch.sums, i) + totals(of_shape + of_values + (weight,)))


@lean
def _backward_tile(
    view: View,
    lists: Lists,
    tape: Tape,
    image: Array,
    target: Target,
    tile: int,
    upcoming: int,
    scratch: Scratch,
) -> None:
    """One tile's pass, during which the images of the `upcoming` tile are fetched."""
    assume_shapes(scratch)
    assume(tape.weights.shape[1] == LANES)
    for block in range(at.BLOCKS):
        store(scratch.pixels, (block, at.CLEAR), 1.0)
    for batch in batches_of(lists, tile):
        open_batch(view, lists, tape, tile, batch, scratch)
        fetching = upcoming < view.reach.size and batch == batches_of(lists, tile).start
        for block in range(at.BLOCKS):
            if fetching:
                prefetch_part(view, image, upcoming, block)
                prefetch_target(view, target, upcoming, block)
            _backward_block(tape, batch, block, scratch)
        close_batch(lists, tile, batch, scratch)


@lean
def _backward_tiles(
    view: View,
    lists: Lists,
    tape: Tape,
    image: Array,
    target: Target,
    scores: Array,
    jobs: Array,
    scratches: Scratch,
    thread: int,
) -> None:
    scratch, upcoming = scratch_of(scratches, thread), next_job(jobs, thread, view.reach.size)
    while upcoming < view.reach.size:
        tile, upcoming = upcoming, next_job(jobs, thread, view.reach.size)
        x, y = corner_of(view, tile)
        if view.reach[y // at.TILE, x // at.TILE] > 0:
            score_tile(view, image, target, (x, y), scratch, scores[tile])
            _backward_tile(view, lists, tape, image, target, tile, upcoming, scratch)


@shared_parallel_kernel
def backward(
    view: View,
    lists: Lists,
    tape: Tape,
    image: Array,
    target: Target,
    scores: Array,
    jobs: Array,
    scratches: Scratch,
) -> None:
    """After `draw`: losses into (tiles, SCORES) `scores`, and gradients into `lists.sums`."""
    for thread in prange(len(scratches.pixels)):
        _backward_tiles(view, lists, tape, image, target, scores, jobs, scratches, thread)
