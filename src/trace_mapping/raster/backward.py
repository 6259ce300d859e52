"""The backward pass over tiles. It runs front to back, like the forward pass.

Each pixel carries one number, REST: its gradient dotted with all that is still to be blended.
Every entry writes its own row of sums, so threads share nothing and results repeat exactly.
"""

from numba import prange

from trace_core.arrays import Array
from trace_core.jit import lean, lean_inlined, shared_parallel_kernel
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import claim, load, store
from trace_mapping.raster.algebra import Lanes, Vector, dot, load_vector, scaled
from trace_mapping.raster.batches import (
    add_to_sums,
    batch_size,
    batch_starts,
    close_batch,
    desk_of,
    open_batch,
)
from trace_mapping.raster.blending import (
    blend_queue,
    corner_of,
    offsets,
    open_tile,
    pixels_of,
    plane_depth,
    prefetch_tile,
    splat_at,
    vector_of,
)
from trace_mapping.raster.layout import Desk, Lists, Target, View
from trace_mapping.raster.losses import score_tile
from trace_mapping.raster.simd import totals, where

_OF_OPACITY = at.IMAGE_TRUST  # confidence has no gradient, so its row is free


@lean_inlined
def log_alpha_gradient(blends: Array, place: int, own: Lanes, rest: Lanes) -> tuple[Lanes, Lanes]:
    """The gradient of a blended splat's log alpha, and REST behind it.

    `own` is the pixel's gradient dotted with the splat.
    """
    alpha, gained = load(blends, (place, at.ALPHA)), load(blends, (place, at.WEIGHT)) * own
    rest -= gained
    return where(alpha < at.MAX_ALPHA, gained - rest * (alpha / (1.0 - alpha)), 0.0), rest


@lean_inlined
def _pixel_gradients(desk: Desk, block: int) -> tuple[Vector, Vector, Lanes]:
    return (
        load_vector(desk.pixels, block, at.IMAGE_RGB),
        load_vector(desk.pixels, block, at.IMAGE_NORMAL),
        load(desk.pixels, (block, at.IMAGE_DEPTH)),
    )


@lean_inlined
def _backward_block(desk: Desk, block: int, taken: int) -> None:
    """Add one block's part to the sums of the splats that it has just taken."""
    pixels, rest = pixels_of(block), load(desk.pixels, (block, at.REST))
    for place in range(taken):
        splat = splat_at(desk, block, place)
        g_color, g_normal, g_depth = _pixel_gradients(desk, block)
        own = load(desk.pixels, (block, _OF_OPACITY)) + dot(g_color, vector_of(splat, at.RGB))
        own += dot(g_normal, vector_of(splat, at.NORMAL)) + g_depth * plane_depth(splat, pixels)
        q, rest = log_alpha_gradient(desk.blends, place, own, rest)
        store(desk.blends, (place, at.ALPHA), q)
    store(desk.pixels, (block, at.REST), rest)
    for place in range(taken):
        dx, dy = offsets(splat_at(desk, block, place), pixels)
        g_color, g_normal, g_depth = _pixel_gradients(desk, block)
        q, weight = load(desk.blends, (place, at.ALPHA)), load(desk.blends, (place, at.WEIGHT))
        qx, qy, d = q * dx, q * dy, g_depth * weight
        of_shape = q, qx, qy, qx * dx, qx * dy, qy * dy, d, d * dx, d * dy
        of_values = scaled(g_color, weight) + scaled(g_normal, weight)
        add_to_sums(desk, block, place, totals(of_shape + of_values + (weight,)))


@lean
def _backward_tile(view: View, lists: Lists, tile: int, desk: Desk) -> None:
    x, y = corner_of(view, tile)
    open_tile(view, desk.pixels, x, y)
    for start in batch_starts(lists, tile):
        count = batch_size(lists, tile, start)
        open_batch(lists, start, count, x, y, desk)
        for block in range(at.BLOCKS):
            _backward_block(desk, block, blend_queue(desk, block, view.gap))
        close_batch(lists, start, count, desk)


@lean
def _backward_tiles(
    view: View,
    lists: Lists,
    image: Array,
    target: Target,
    scores: Array,
    jobs: Array,
    desks: Desk,
    thread: int,
) -> None:
    desk = desk_of(desks, thread)
    while True:
        tile = claim(jobs, 0)
        if tile >= view.reach.size:
            return
        x, y = corner_of(view, tile)
        if view.reach[y // at.TILE, x // at.TILE] > 0:
            prefetch_tile(image, x, y)
            score_tile(view, image, target, (x, y), desk, scores[tile])
            _backward_tile(view, lists, tile, desk)


@shared_parallel_kernel
def backward(
    view: View, lists: Lists, image: Array, target: Target, scores: Array, jobs: Array, desks: Desk
) -> None:
    """After `draw`: losses into (tiles, SCORES) `scores`, and gradients into `lists.sums`."""
    for thread in prange(len(desks.pixels)):
        _backward_tiles(view, lists, image, target, scores, jobs, desks, thread)
