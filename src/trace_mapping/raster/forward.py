"""The forward pass: blending each tile's splats front to back."""

import numpy as np
from numba import prange

from trace_core.arrays import Array
from trace_core.jit import lean, lean_inlined, shared_parallel_kernel
from trace_mapping.raster import layout as at
from trace_mapping.raster.algebra import Lanes, inverse_length
from trace_mapping.raster.binning import sort_tile
from trace_mapping.raster.blending import (
    BLOCK_STRIDE,
    blend,
    corner_of,
    open_tile,
    prefetch_tile,
    row_in_blocks,
    splat_of,
)
from trace_mapping.raster.coverage import mark_blocks
from trace_mapping.raster.layout import Desk, Lists, View
from trace_mapping.raster.simd import (
    LANES,
    bits,
    claim,
    full,
    greatest,
    load,
    load_quads,
    lowest_bit,
    maximum,
    store,
    where,
    without_lowest_bit,
)


@lean
def _blend_tile(view: View, lists: Lists, tile: int, pixels: Array) -> None:
    x, y = corner_of(view, tile)
    open_tile(view, pixels, x, y)
    for block in range(at.BLOCKS):
        for channel in range(at.CLEAR):
            store(pixels, (block, channel), 0.0)
    open_blocks = ~np.uint64(0)
    for entry in range(lists.first_entry[tile], lists.first_entry[tile + 1]):
        blocks = np.uint64(lists.spare[entry]) & open_blocks
        lists.spare[entry] = blocks
        if not blocks:
            continue
        s = splat_of(lists, entry, x, y)
        while blocks:
            block, blocks = lowest_bit(blocks), without_lowest_bit(blocks)
            b = blend(s, pixels, block, view.gap)
            values = s.color + (b.depth,) + s.normal + (s.trust,)  # noqa: RUF005
            for channel in range(at.CLEAR):
                so_far = load(pixels, (block, channel))
                store(pixels, (block, channel), so_far + b.weight * values[channel])
            if not bits(b.open):
                open_blocks &= ~(np.uint64(1) << np.uint64(block))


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
    view: View, lists: Lists, image: Array, needed: Array, jobs: Array, work: tuple[Array, ...]
) -> None:
    pixels, square, counts = work
    while True:
        tile = claim(jobs, 0)
        if tile >= view.reach.size:
            return
        x, y = corner_of(view, tile)
        if view.reach[y // at.TILE, x // at.TILE] > 0:
            start, stop = lists.first_entry[tile], lists.first_entry[tile + 1]
            sort_tile(lists.entries[start:stop], lists.spare[start:stop], counts)
            mark_blocks(lists, tile, x, y, square)
            prefetch_tile(image, x, y)
            _blend_tile(view, lists, tile, pixels)
            needed[y // at.TILE, x // at.TILE] = _write_tile(pixels, image, x, y)


@shared_parallel_kernel
def draw(view: View, lists: Lists, image: Array, needed: Array, jobs: Array, desk: Desk) -> None:
    """Blend every tile of positive reach into the (PLANES, H, W) `image`.

    `needed` gets the reach that would have sufficed for each.
    """
    for t in prange(len(desk.pixels)):
        work = desk.pixels[t], desk.squares[t], desk.counts[t]
        _draw_tiles(view, lists, image, needed, jobs, work)
