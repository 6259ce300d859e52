"""The forward pass: blending each tile's splats front to back."""

import numpy as np
from numba import prange

from trace_core.arrays import Array
from trace_core.jit import lean, lean_inlined, shared_parallel_kernel
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import load, load_quads, store
from trace_mapping.raster.algebra import Lanes, add, inverse_length, load_vector, scaled
from trace_mapping.raster.batches import batches_of, enqueue, gather, record, reserve, scratch_of
from trace_mapping.raster.binning import sort_tile
from trace_mapping.raster.blending import (
    BLOCK_STRIDE,
    blend_queue,
    corner_of,
    open_tile,
    pixels_of,
    plane_depth,
    prefetch_part,
    row_in_blocks,
    splat_at,
    vector_of,
)
from trace_mapping.raster.coverage import mark_blocks
from trace_mapping.raster.jobs import next_job
from trace_mapping.raster.layout import Lists, Scratch, Tape, View
from trace_mapping.raster.simd import (
    LANES,
    full,
    greatest,
    maximum,
    where,
)


@lean_inlined
def _add_to_block(scratch: Scratch, block: int, taken: int) -> None:
    """Add the values of the splats that a block has just taken to its pixels, by their weights."""
    pixels = scratch.pixels
    color = load_vector(pixels, block, at.IMAGE_RGB)
    normal = load_vector(pixels, block, at.IMAGE_NORMAL)
    for place in range(taken):
        splat, weight = splat_at(scratch, block, place), load(scratch.shares, place)
        color = add(color, scaled(vector_of(splat, at.RGB), weight))
        normal = add(normal, scaled(vector_of(splat, at.NORMAL), weight))
    for i in range(3):
        store(pixels, (block, at.IMAGE_RGB + i), color[i])
        store(pixels, (block, at.IMAGE_NORMAL + i), normal[i])
    depth, trust = load(pixels, (block, at.IMAGE_DEPTH)), load(pixels, (block, at.IMAGE_TRUST))
    for place in range(taken):
        splat, weight = splat_at(scratch, block, place), load(scratch.shares, place)
        depth += plane_depth(splat, pixels_of(block)) * weight
        trust += splat[at.TRUST] * weight
    store(pixels, (block, at.IMAGE_DEPTH), depth)
    store(pixels, (block, at.IMAGE_TRUST), trust)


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
    count, is_first = (
        gather(view, lists, tile, batch, scratch),
        batch == batches_of(lists, tile).start,
    )
    mark_blocks(scratch.splats, open_blocks, scratch.marks[:count], scratch.square)
    pair = reserve(tape, thread, enqueue(scratch, count))
    for block in range(at.BLOCKS):
        if is_first:
            prefetch_part(view, image, tile, block)
        taken = blend_queue(scratch, block, view.gap)
        _add_to_block(scratch, block, taken)
        if taken < scratch.lengths[block]:
            open_blocks &= ~(1 << block)
        if pair >= 0:
            tape.runs[batch, block] = pair
            pair = tape.runs[batch, block + 1] = record(tape, pair, scratch, block, taken)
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
