"""A tile's entries, a batch at a time, queued for the blocks that they meet.

A pass takes a block through its whole queue, so that its pixels stay in registers. It does so in
several short loops: one long loop would run out of registers and wait on its own results.
"""

import numpy as np

from trace_core.jit import lean, lean_inlined
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import load, store
from trace_mapping.raster.algebra import Lanes
from trace_mapping.raster.layout import Desk, Lists
from trace_mapping.raster.simd import LANES, lowest_bit, without_lowest_bit

_AT_U, _AT_V = np.eye(LANES, dtype=np.float32)[[at.U, at.V]]


@lean_inlined
def desk_of(desks: Desk, t: int) -> Desk:
    return Desk(
        desks.pixels[t],
        desks.splats[t],
        desks.sums[t],
        desks.queues[t],
        desks.lengths[t],
        desks.blends[t],
        desks.square[t],
        desks.halo[t],
        desks.counts[t],
    )


@lean_inlined
def batch_starts(lists: Lists, tile: int) -> range:
    return range(lists.first_entry[tile], lists.first_entry[tile + 1], at.BATCH)


@lean_inlined
def batch_size(lists: Lists, tile: int, start: int) -> int:
    return min(at.BATCH, lists.first_entry[tile + 1] - start)


@lean_inlined
def _slot(lists: Lists, entry: int) -> int:
    return lists.entries[np.uint64(entry)] & 0xFFFFFFFF


@lean
def gather(lists: Lists, start: int, count: int, x: int, y: int, desk: Desk) -> None:
    """Bring to the desk the splats of `count` entries, in the tile that starts at pixel (x, y)."""
    corner = load(_AT_U, 0) * x + load(_AT_V, 0) * y
    for i in range(count):
        store(desk.splats, i, load(lists.splats, lists.owners[_slot(lists, start + i)]) - corner)


@lean
def enqueue(lists: Lists, start: int, count: int, desk: Desk) -> None:
    """Queue each entry for its blocks in `lists.spare`."""
    for block in range(at.BLOCKS):
        desk.lengths[block] = 0
    for i in range(count):
        blocks = np.uint64(lists.spare[np.uint64(start + i)])
        while blocks:
            block, blocks = np.uint64(lowest_bit(blocks)), without_lowest_bit(blocks)
            length = desk.lengths[block]
            desk.queues[block, length], desk.lengths[block] = i, length + 1


@lean
def open_batch(lists: Lists, start: int, count: int, x: int, y: int, desk: Desk) -> None:
    """After `draw`: queue a batch as it was blended, with sums of zero."""
    gather(lists, start, count, x, y, desk)
    enqueue(lists, start, count, desk)
    for i in range(count):
        store(desk.sums, i, 0.0)


@lean_inlined
def add_to_sums(desk: Desk, block: int, place: int, sums: Lanes) -> None:
    i = desk.queues[block, place]
    store(desk.sums, i, load(desk.sums, i) + sums)


@lean
def close_batch(lists: Lists, start: int, count: int, desk: Desk) -> None:
    """Write the batch's sums to their slots."""
    for i in range(count):
        store(lists.sums, _slot(lists, start + i), load(desk.sums, i))
