"""The forward pass: blending each tile's splats front to back."""

import numpy as np
from numba import prange

from trace_core.arrays import Array
from trace_core.jit import lean, lean_inlined, shared_parallel_kernel
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import load, load_quads, store
from trace_mapping.raster.algebra import Lanes, add, inverse_length, load_vector, scaled
from trace_mapping.raster.batches import (
    batches_of,
    enqueue,
    gather,
    prefetch_tape,
    reserve,
    scratch_of,
    spare_queue,
)
from trace_mapping.raster.binning import sort_tile
from trace_mapping.raster.blending import (
    BLOCK_STRIDE,
    alpha_of,
    assume_shapes,
    corner_of,
    open_tile,
    pixels_of,
    plane_depth,
    prefetch_part,
    row_in_blocks,
    splat_of,
    vector_of,
)
from trace_mapping.raster.coverage import mark_blocks
from trace_mapping.raster.jobs import next_job
from trace_mapping.raster.layout import Lists, Scratch, Tape, View
from trace_mapping.raster.simd import (
    LANES,
    assume,
    bits,
    full,
    greatest,
    maximum,
    minimum,
    where,
)

_ONE = np.uint64(1)
_STRETCH = np.uint64(96)  # the most pairs between two checks of whether a block has ended


@lean_inlined
def _alphas(tape: Tape, pair: int, stop: int, deepest: float, scratch: Scratch, block: int) -> int:
    """Tape the alphas from `pair` on, up to `stop` or a splat beyond `deepest`. Returns the end."""
    pixels = pixels_of(block)
    while True:
        prefetch_tape(tape, pair)
        store(tape.weights, pair, alpha_of(splat_of(scratch, tape, pair), pixels))
        pair += _ONE
        if pair == stop or splat_of(scratch, tape, pair)[at.DEPTH] > deepest:
            return pair


@lean_inlined
def _weigh(
    tape: Tape, pairs: range, clear: Lanes, scratch: Scratch, block: int
) -> tuple[Lanes, Lanes]:
    """Turn taped alphas into weights, and add the splats' depth and confidence to the block.

    Returns the transmittance, and the depth of the last splat that found each pixel uncovered.
    """
    sums, pixels, cover = scratch.pixels, pixels_of(block), full(at.ENDLESS)
    depth, trust = load(sums, (block, at.IMAGE_DEPTH)), load(sums, (block, at.IMAGE_TRUST))
    for pair in pairs:
        splat = splat_of(scratch, tape, pair)
        cover = where(clear >= at.COVERED, splat[at.DEPTH], cover)
        alpha = where(clear >= at.MIN_CLEAR, load(tape.weights, pair), 0.0)
        weight = alpha * clear
        clear -= weight
        store(tape.weights, pair, weight)
        depth += plane_depth(splat, pixels) * weight
        trust += splat[at.TRUST] * weight
    store(sums, (block, at.IMAGE_DEPTH), depth)
    store(sums, (block, at.IMAGE_TRUST), trust)
    return clear, cover


@lean_inlined
def _add_vectors(tape: Tape, pairs: range, scratch: Scratch, block: int) -> None:
    """Add the splats' colours and normals to the block, by their taped weights."""
    color = load_vector(scratch.pixels, block, at.IMAGE_RGB)
    normal = load_vector(scratch.pixels, block, at.IMAGE_NORMAL)
    for pair in pairs:
        splat, weight = splat_of(scratch, tape, pair), load(tape.weights, pair)
        color = add(color, scaled(vector_of(splat, at.RGB), weight))
        normal = add(normal, scaled(vector_of(splat, at.NORMAL), weight))
    for i in range(3):
        store(scratch.pixels, (block, at.IMAGE_RGB + i), color[i])
        store(scratch.pixels, (block, at.IMAGE_NORMAL + i), normal[i])


@lean_inlined
def _blend_queue(
    tape: Tape, first: int, stop: int, gap: float, scratch: Scratch, block: int
) -> int:
    """Blend a block's queue behind its earlier splats, until its pixels end. Returns how far.

    It goes in stretches so shallow that no pixel's limit falls within one. Most queues are one.
    """
    sums, pair = scratch.pixels, first
    while pair < stop:
        nearest = splat_of(scratch, tape, pair)[at.DEPTH]
        clear, limit = load(sums, (block, at.CLEAR)), load(sums, (block, at.LIMIT))
        # One comparison: two masks would be slow to combine without AVX-512.
        is_open = minimum(clear - at.MIN_CLEAR, limit - nearest) >= 0.0
        if not bits(is_open):
            break
        deepest = min(nearest + gap, -greatest(where(is_open, -limit, -at.ENDLESS)))
        end = _alphas(tape, pair, min(stop, pair + _STRETCH), deepest, scratch, block)
        left, cover = _weigh(tape, range(pair, end), where(is_open, clear, 0.0), scratch, block)
        store(sums, (block, at.CLEAR), where(is_open, left, clear))
        store(sums, (block, at.LIMIT), where(left < at.COVERED, minimum(cover + gap, limit), limit))
        pair = end
    _add_vectors(tape, range(first, pair), scratch, block)
    return pair


@lean
def _blend_batch(
    view: View,
    lists: Lists,
    tape: Tape,
    image: Array,
    tile: int,
    batch: int,
    open_blocks: int,
    scratch: Scratch,
    thread: int,
) -> int:
    """Blend a batch into the blocks whose bits are set. Returns those still open."""
    assume_shapes(scratch)
    assume(tape.weights.shape[1] == LANES)
    count = gather(view, lists, tile, batch, scratch)
    taped = reserve(tape, thread, mark_blocks(scratch, count, view.sigmas, open_blocks))
    is_first, pair = batch == batches_of(lists, tile).start, taped
    for block in range(at.BLOCKS):
        if is_first:
            prefetch_part(view, image, tile, block)
        first = pair if taped >= 0 else spare_queue(tape, thread)
        stop = enqueue(tape, first, scratch, block, count)
        pair = np.int64(
            _blend_queue(tape, np.uint64(first), np.uint64(stop), view.gap, scratch, block)
        )
        if pair < stop:
            open_blocks &= ~(1 << block)
        tape.runs[batch, block], tape.runs[batch, block + 1] = first, pair
    return open_blocks


@lean
def _blend_tile(
    view: View, lists: Lists, tape: Tape, image: Array, tile: int, scratch: Scratch, thread: int
) -> None:
    x, y = corner_of(view, tile)
    open_tile(view, scratch.pixels, x, y)
    for block in range(at.BLOCKS):
        for channel in range(at.CLEAR):
            store(scratch.pixels, (block, channel), 0.0)
    open_blocks = np.int64(-1)
    for batch in batches_of(lists, tile):
        for block in range(at.BLOCKS + 1):
            tape.runs[batch, block] = 0
        if open_blocks:
            open_blocks = _blend_batch(
                view, lists, tape, image, tile, batch, open_blocks, scratch, thread
            )


@lean_inlined
def _row(pixels: Array, row: int, column: int, channel: int) -> Lanes:
    return load_quads(pixels, row_in_blocks(row, column, channel), BLOCK_STRIDE)


@lean
def _write_tile(pixels: Array, image: Array, x: int, y: int) -> float:
    """Copy a tile into the planes. Returns the greatest depth at which a pixel is still open."""
    needed = full(0)
    for row in range(at.TILE):
        for column in range(0, at.TILE, LANES):
            down, across = y + row + at.BORDER_Y, x + column + at.BORDER_X
            opacity = 1.0 - _row(pixels, row, column, at.CLEAR)
            normal = (
                _row(pixels, row, column, at.IMAGE_NORMAL),
                _row(pixels, row, column, at.IMAGE_NORMAL + 1),
                _row(pixels, row, column, at.IMAGE_NORMAL + 2),
            )
            inverse_norm = where(opacity > at.NORMAL_DRAWN, inverse_length(normal), 0.0)
            for i in range(3):
                store(image, (at.IMAGE_RGB + i, down, across), _row(pixels, row, column, i))
                store(image, (at.IMAGE_NORMAL + i, down, across), normal[i] * inverse_norm)
            depth = _row(pixels, row, column, at.IMAGE_DEPTH) / maximum(opacity, at.DRAWN)
            store(image, (at.IMAGE_DEPTH, down, across), depth)
            store(image, (at.IMAGE_TRUST, down, across), _row(pixels, row, column, at.IMAGE_TRUST))
            store(image, (at.IMAGE_OPACITY, down, across), opacity)
            store(image, (at.INVERSE_NORM, down, across), inverse_norm)
    for block in range(at.BLOCKS):
        needed = maximum(needed, load(pixels, (block, at.LIMIT)))
    return greatest(needed)


@lean
def _draw_tiles(
    view: View,
    lists: Lists,
    tape: Tape,
    image: Array,
    needed: Array,
    jobs: Array,
    scratches: Scratch,
    thread: int,
) -> None:
    scratch = scratch_of(scratches, thread)
    while True:
        tile = next_job(jobs, thread, view.reach.size)
        if tile >= view.reach.size:
            return
        x, y = corner_of(view, tile)
        if view.reach[y // at.TILE, x // at.TILE] > 0:
            start, stop = lists.first_entry[tile], lists.first_entry[tile + 1]
            sort_tile(lists.entries[start:stop], lists.spare[start:stop], scratch.counts)
            _blend_tile(view, lists, tape, image, tile, scratch, thread)
            needed[y // at.TILE, x // at.TILE] = _write_tile(scratch.pixels, image, x, y)


@shared_parallel_kernel
def draw(
    view: View,
    lists: Lists,
    tape: Tape,
    image: Array,
    needed: Array,
    jobs: Array,
    scratches: Scratch,
) -> None:
    """Blend every tile of positive reach into the (PLANES, H, W) `image`.

    `needed` gets the reach that would have sufficed for each. The tape's usage starts as zeros.
    """
    for thread in prange(len(scratches.pixels)):
        _draw_tiles(view, lists, tape, image, needed, jobs, scratches, thread)
