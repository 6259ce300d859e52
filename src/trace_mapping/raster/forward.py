"""The forward pass: blending a tile's splats front to back."""

from typing import Any

import numpy as np

from trace_core.arrays import Array
from trace_core.jit import lean, lean_inlined
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import load, load_quads, store
from trace_mapping.raster.algebra import Lanes, add, load_vector, scaled, store_vector
from trace_mapping.raster.batches import (
    batches_of,
    enqueue,
    gather,
    prefetch_entries,
    prefetch_tape,
    reserve,
    spare_queue,
)
from trace_mapping.raster.binning import sort_tile
from trace_mapping.raster.blending import (
    BLOCK_STRIDE,
    alpha_of,
    assume_shapes,
    corner_of,
    exponent_of,
    open_tile,
    pixels_of,
    plane_depth,
    prefetch_part,
    row_in_blocks,
    splat_of,
    surface_of,
    vector_of,
)
from trace_mapping.raster.coverage import mark_blocks
from trace_mapping.raster.layout import Lists, Scratch, Tape, Target, View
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

_ONE: Any = np.uint64(1)  # unsigned indices need no test for wrapping round
_STRETCH = np.uint64(96)  # the most pairs between two checks of whether a block has ended


@lean_inlined
def _end_of_stretch(tape: Tape, pair: int, stop: int, deepest: float, scratch: Scratch) -> int:
    """The first pair after `pair` that lies beyond `deepest`, or `stop`."""
    if splat_of(scratch, tape, stop - _ONE)[at.DEPTH] <= deepest:
        return stop
    pair += _ONE
    while pair < stop and splat_of(scratch, tape, pair)[at.DEPTH] <= deepest:
        pair += _ONE
    return pair


@lean_inlined
def _tape_alphas(tape: Tape, pairs: range, scratch: Scratch, block: int) -> None:
    """In two loops: one would wait on its own results."""
    pixels = pixels_of(block)
    for pair in pairs:
        prefetch_tape(tape, pair)
        store(tape.weights, pair, exponent_of(splat_of(scratch, tape, pair), pixels))
    for pair in pairs:
        store(tape.weights, pair, alpha_of(load(tape.weights, pair)))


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
        weight = where(clear >= at.MIN_CLEAR, load(tape.weights, pair) * clear, 0.0)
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
    store_vector(scratch.pixels, block, at.IMAGE_RGB, color)
    store_vector(scratch.pixels, block, at.IMAGE_NORMAL, normal)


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
        end = _end_of_stretch(tape, pair, min(stop, pair + _STRETCH), deepest, scratch)
        _tape_alphas(tape, range(pair, end), scratch, block)
        left, cover = _weigh(tape, range(pair, end), where(is_open, clear, 0.0), scratch, block)
        store(sums, (block, at.CLEAR), where(is_open, left, clear))
        store(sums, (block, at.LIMIT), where(left < at.COVERED, minimum(cover + gap, limit), limit))
        pair = end
    _add_vectors(tape, range(first, pair), scratch, block)
    return pair


@lean
def blend_tile(
    view: View,
    lists: Lists,
    tape: Tape,
    images: tuple[Array, Target],
    tile: int,
    scratch: Scratch,
    thread: int,
) -> None:
    """Sort a tile's entries and blend them into its blocks, while its `images` are prefetched."""
    assume_shapes(scratch)
    assume(tape.weights.shape[1] == LANES)
    start, stop = lists.first_entry[tile], lists.first_entry[tile + 1]
    prefetch_entries(lists, tile, lists.splats, False)
    sort_tile(lists.entries[start:stop], lists.spare[start:stop], scratch.counts)
    open_tile(view, scratch.pixels, *corner_of(view, tile))
    for block in range(at.BLOCKS):
        for channel in range(at.CLEAR):
            store(scratch.pixels, (block, channel), 0.0)
    open_blocks, batches = np.int64(-1), batches_of(lists, tile)
    for batch in batches:
        for block in range(at.BLOCKS + 1):
            tape.runs[batch, block] = 0
        if not open_blocks:
            continue
        count = gather(view, lists, tile, batch, scratch)
        pair = taped = reserve(tape, thread, mark_blocks(scratch, count, view.sigmas, open_blocks))
        for block in range(at.BLOCKS):
            if batch == batches.start:
                prefetch_part(view, images[0], images[1], tile, block)
            first = np.uint64(pair if taped >= 0 else spare_queue(tape, thread))
            last = np.uint64(enqueue(tape, np.int64(first), scratch, block, count))
            pair = np.int64(_blend_queue(tape, first, last, view.gap, scratch, block))
            if pair < np.int64(last):
                open_blocks &= ~(1 << block)
            tape.runs[batch, block], tape.runs[batch, block + 1] = first, pair


@lean_inlined
def needed_reach(pixels: Array) -> float:
    """The greatest depth at which a pixel of a blended tile is still open."""
    needed = full(0)
    for block in range(at.BLOCKS):
        needed = maximum(needed, load(pixels, (block, at.LIMIT)))
    return greatest(needed)


@lean
def write_tile(scratch: Scratch, image: Array, x: int, y: int) -> None:
    """Copy a blended tile into the planes."""
    assume_shapes(scratch)
    pixels, finished = scratch.pixels, scratch.finished
    for top in range(0, at.TILE, 4):
        for i in range(8):
            block = 2 * top + i
            depth, normal, _ = surface_of(pixels, block)
            store_vector(finished, i, at.IMAGE_RGB, load_vector(pixels, block, at.IMAGE_RGB))
            store(finished, (i, at.IMAGE_DEPTH), depth)
            store_vector(finished, i, at.IMAGE_NORMAL, normal)
            store(finished, (i, at.IMAGE_TRUST), load(pixels, (block, at.IMAGE_TRUST)))
            store(finished, (i, at.IMAGE_OPACITY), 1.0 - load(pixels, (block, at.CLEAR)))
        for plane in range(at.PLANES):
            for row in range(4):
                for column in range(0, at.TILE, LANES):
                    values = load_quads(finished, row_in_blocks(row, column, plane), BLOCK_STRIDE)
                    down, across = y + top + row + at.BORDER_Y, x + column + at.BORDER_X
                    store(image, (plane, down, across), values)
