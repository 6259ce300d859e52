"""A tile's entries, a batch at a time, queued on the tape for the blocks that they meet.

A pass takes a block through its whole queue, so that its pixels stay in registers. It does so in
several short loops: one long loop would run out of registers and wait on its own results.
"""

import numpy as np

from trace_core.arrays import Array
from trace_core.jit import lean, lean_inlined
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import claim, load, prefetch, store, store_set_bits
from trace_mapping.raster.blending import assume_shapes, corner_of
from trace_mapping.raster.jobs import share_of
from trace_mapping.raster.layout import Lists, Scratch, Tape, View
from trace_mapping.raster.simd import LANES

_AT_U, _AT_V = np.eye(LANES, dtype=np.float32)[[at.U, at.V]]
_LOOK_AHEAD = np.uint64(64)  # pairs


@lean_inlined
def scratch_of(scratches: Scratch, t: int) -> Scratch:
    return Scratch(
        scratches.pixels[t],
        scratches.finished[t],
        scratches.splats[t],
        scratches.sums[t],
        scratches.covers[t],
        scratches.marks[t],
        scratches.shares[t],
        scratches.square[t],
        scratches.notes[t],
        scratches.counts[t],
    )


def most_batches(lists: Lists) -> int:
    return len(lists.entries) // at.BATCH + len(lists.first_entry)


@lean_inlined
def batches_of(lists: Lists, tile: int) -> range:
    """The numbers of a tile's batches. No two tiles share one."""
    start, stop = lists.first_entry[tile], lists.first_entry[tile + 1]
    first = start // at.BATCH + tile
    return range(first, first + (stop - start + at.BATCH - 1) // at.BATCH)


@lean_inlined
def entries_of(lists: Lists, tile: int, batch: int) -> tuple[int, int]:
    """A batch's first entry, and how many it has."""
    first = lists.first_entry[tile]
    start = first + (batch - tile - first // at.BATCH) * at.BATCH
    return start, min(at.BATCH, lists.first_entry[tile + 1] - start)


@lean_inlined
def _slot(lists: Lists, entry: int) -> int:
    return lists.entries[np.uint64(entry)] & 0xFFFFFFFF


@lean_inlined
def prefetch_entries(lists: Lists, tile: int, rows: Array, by_slot: bool) -> None:
    """Prefetch the rows of a tile's first entries, of an array by slot or by splat."""
    start, stop = lists.first_entry[tile], lists.first_entry[tile + 1]
    for entry in range(start, min(stop, start + 2 * at.BATCH)):
        slot = _slot(lists, entry)
        prefetch(rows, slot if by_slot else lists.owners[slot])


@lean
def gather(view: View, lists: Lists, tile: int, batch: int, scratch: Scratch) -> int:
    """Copy a batch's splats into the thread's scratch memory. Returns their number."""
    assume_shapes(scratch)
    (x, y), (start, count) = corner_of(view, tile), entries_of(lists, tile, batch)
    corner = load(_AT_U, 0) * x + load(_AT_V, 0) * y
    for i in range(count):
        store(scratch.splats, i, load(lists.splats, lists.owners[_slot(lists, start + i)]) - corner)
    return count


@lean_inlined
def enqueue(tape: Tape, pair: int, scratch: Scratch, block: int, count: int) -> int:
    """List from `pair` on which of `count` splats are marked for a block. Returns the end."""
    for start in range(0, count, 64):
        pair += store_set_bits(
            tape.members, pair, scratch.marks[block, np.uint64(start // 64)], start
        )
    return pair


@lean_inlined
def spare_queue(tape: Tape, thread: int) -> int:
    """The start of a thread's QUEUE at the tape's end."""
    return len(tape.members) - (len(tape.usage) - int(np.int64(thread))) * at.QUEUE


@lean_inlined
def reserve(tape: Tape, thread: int, pairs: int) -> int:
    """The start of room for `pairs` on the tape, or -1 if there is none.

    A thread tries its own stretch first: writing where another did last time is slow.
    """
    usage, threads = tape.usage, len(tape.usage)
    usage[thread, at.ASKED] += pairs
    pairs += 8  # `enqueue` writes beyond its end
    for turn in range(threads):
        owner = (np.int64(thread) + turn) % threads
        start, stop = share_of(owner, threads, spare_queue(tape, 0))
        if start + usage[owner, at.CLAIMED] + pairs < stop:
            start += claim(usage, (owner, at.CLAIMED), pairs)
            if start + pairs < stop:
                return start
    usage[thread, at.MISSED] += pairs
    return -1


@lean_inlined
def prefetch_tape(tape: Tape, pair: int) -> None:
    """Prefetch the weights ahead of `pair`."""
    prefetch(tape.weights, np.uint64(pair) + _LOOK_AHEAD)


@lean_inlined
def run_of(tape: Tape, batch: int, block: int) -> range:
    """A block's pairs in one batch."""
    return range(np.uint64(tape.runs[batch, block]), np.uint64(tape.runs[batch, block + 1]))


@lean
def open_batch(
    view: View, lists: Lists, tape: Tape, tile: int, batch: int, scratch: Scratch, gathered: bool
) -> None:
    """Prepare the scratch memory for a pass over a batch's runs, with sums of zero."""
    if not gathered and tape.runs[batch, 0] < tape.runs[batch, at.BLOCKS]:
        gather(view, lists, tile, batch, scratch)
    for i in range(entries_of(lists, tile, batch)[1]):
        store(scratch.sums, i, 0.0)


@lean
def close_batch(lists: Lists, tile: int, batch: int, scratch: Scratch) -> None:
    """Write the batch's sums to their slots."""
    start, count = entries_of(lists, tile, batch)
    for i in range(count):
        store(lists.sums, _slot(lists, start + i), load(scratch.sums, i))
