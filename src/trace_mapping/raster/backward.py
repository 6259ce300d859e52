"""The backward pass over a tile. It replays the forward pass's tape, front to back.

Each pixel carries one number, REST: its gradient dotted with all that is still to be blended.
Every entry writes its own row of sums, so threads share nothing and results repeat exactly.
"""

from typing import TypeAlias

from trace_core.arrays import Array
from trace_core.jit import lean, lean_inlined
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import load, store
from trace_mapping.raster.algebra import Lanes, Vector, dot, load_vector, scaled
from trace_mapping.raster.batches import (
    batches_of,
    close_batch,
    open_batch,
    run_of,
)
from trace_mapping.raster.blending import (
    assume_shapes,
    offsets,
    pixels_of,
    plane_depth,
    splat_of,
    vector_of,
)
from trace_mapping.raster.layout import Lists, Scratch, Tape, View
from trace_mapping.raster.simd import LANES, assume, maximum, totals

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
        own = load(scratch.pixels, (block, at.OF_OPACITY)) + dot(g_color, vector_of(splat, at.RGB))
        own += dot(g_normal, vector_of(splat, at.NORMAL)) + g_depth * plane_depth(splat, pixels)
        q, state = log_alpha_gradient(load(tape.weights, pair), own, state)
        store(scratch.shares, place, q)
    store_remainder(scratch.pixels, block, state)
    for place, pair in enumerate(run_of(tape, batch, block)):
        i, q, weight = tape.members[pair], load(scratch.shares, place), load(tape.weights, pair)
        dx, dy = offsets(scratch.splats[i], pixels)
        g_color, g_normal, g_depth = _pixel_gradients(scratch, block)
        qx, qy, d = q * dx, q * dy, g_depth * weight
        of_shape = q, qx, qy, qx * dx, qx * dy, qy * dy, d, d * dx, d * dy
        of_values = scaled(g_color, weight) + scaled(g_normal, weight)
        store(scratch.sums, i, load(scratch.sums, i) + totals(of_shape + of_values + (weight,)))


@lean
def backward_tile(view: View, lists: Lists, tape: Tape, tile: int, scratch: Scratch) -> None:
    """Right after a tile was blended and scored: write its entries' rows of `lists.sums`."""
    assume_shapes(scratch)
    assume(tape.weights.shape[1] == LANES)
    for block in range(at.BLOCKS):
        store(scratch.pixels, (block, at.CLEAR), 1.0)
    batches = batches_of(lists, tile)
    for batch in batches:
        open_batch(view, lists, tape, tile, batch, scratch, len(batches) == 1)
        for block in range(at.BLOCKS):
            _backward_block(tape, batch, block, scratch)
        close_batch(lists, tile, batch, scratch)
