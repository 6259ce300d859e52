"""The backward pass over tiles. It runs front to back, like the forward pass.

Each pixel carries one number, REST: its gradient dotted with all that is still to be blended.
Every entry writes its own row of sums, so threads share nothing and results repeat exactly.
"""

import numpy as np
from numba import prange

from trace_core.arrays import Array
from trace_core.jit import lean, lean_inlined, shared_parallel_kernel
from trace_mapping.raster import layout as at
from trace_mapping.raster.algebra import Lanes, add, dot, scaled
from trace_mapping.raster.blending import (
    Blend,
    blend,
    corner_of,
    open_tile,
    prefetch_tile,
    slot_of,
    splat_of,
)
from trace_mapping.raster.layout import Desk, Lists, Target, View
from trace_mapping.raster.losses import score_tile
from trace_mapping.raster.projection import load_vector
from trace_mapping.raster.simd import (
    claim,
    full,
    load,
    lowest_bit,
    prefetch,
    store,
    totals,
    where,
    without_lowest_bit,
)

_LOOK_AHEAD = 8
_OF_OPACITY = at.IMAGE_TRUST  # confidence has no gradient, so its row is free


@lean_inlined
def log_alpha_gradient(b: Blend, own: Lanes, pixels: Array, block: int) -> Lanes:
    """The gradient of log alpha, given `own`: the pixel's gradient dotted with the splat."""
    gained = b.weight * own
    rest = load(pixels, (block, at.REST)) - gained
    store(pixels, (block, at.REST), rest)
    return where(b.alpha < at.MAX_ALPHA, gained - rest * (b.alpha / (1.0 - b.alpha)), 0.0)


@lean
def _backward_tile(view: View, lists: Lists, tile: int, pixels: Array) -> None:
    x, y = corner_of(view, tile)
    open_tile(view, pixels, x, y)
    stop = lists.first_entry[tile + 1]
    for entry in range(lists.first_entry[tile], stop):
        ahead = slot_of(lists, min(entry + _LOOK_AHEAD, stop - 1))
        prefetch(lists.splats, lists.owners[ahead])
        prefetch(lists.sums, ahead)
        blocks = np.uint64(lists.spare[entry])
        if not blocks:
            store(lists.sums, slot_of(lists, entry), 0.0)
            continue
        s = splat_of(lists, entry, x, y)
        weight = full(0)
        low = high = depth = color = normal = (weight, weight, weight)
        while blocks:
            block, blocks = lowest_bit(blocks), without_lowest_bit(blocks)
            b = blend(s, pixels, block, view.gap)
            g_color = load_vector(pixels, block, at.IMAGE_RGB)
            g_normal = load_vector(pixels, block, at.IMAGE_NORMAL)
            g_depth = load(pixels, (block, at.IMAGE_DEPTH))
            own = load(pixels, (block, _OF_OPACITY)) + dot(g_color, s.color)
            own += dot(g_normal, s.normal) + g_depth * b.depth
            q = log_alpha_gradient(b, own, pixels, block)
            qx, qy, d = q * b.dx, q * b.dy, g_depth * b.weight
            low = add(low, (q, qx, qy))
            high = add(high, (qx * b.dx, qx * b.dy, qy * b.dy))
            depth = add(depth, (d, d * b.dx, d * b.dy))
            color = add(color, scaled(g_color, b.weight))
            normal = add(normal, scaled(g_normal, b.weight))
            weight += b.weight
        sums = low + high + depth + color + normal + (weight,)
        store(lists.sums, slot_of(lists, entry), totals(sums))


@lean
def _backward_tiles(
    view: View,
    lists: Lists,
    image: Array,
    target: Target,
    scores: Array,
    jobs: Array,
    work: tuple[Array, Array, Array],
) -> None:
    while True:
        tile = claim(jobs, 0)
        if tile >= view.reach.size:
            return
        x, y = corner_of(view, tile)
        if view.reach[y // at.TILE, x // at.TILE] > 0:
            prefetch_tile(image, x, y)
            score_tile(view, image, target, (x, y), work, scores[tile])
            _backward_tile(view, lists, tile, work[0])


@shared_parallel_kernel
def backward(
    view: View, lists: Lists, image: Array, target: Target, scores: Array, jobs: Array, desk: Desk
) -> None:
    """After `draw`: losses into (tiles, SCORES) `scores`, and gradients into `lists.sums`."""
    for t in prange(len(desk.pixels)):
        work = desk.pixels[t], desk.halos[t], desk.squares[t]
        _backward_tiles(view, lists, image, target, scores, jobs, work)
