"""Drawing a view's tiles on all threads, and training on each while it is still in the cache."""

import numpy as np
from numba import prange

from trace_core.arrays import Array
from trace_core.jit import lean, lean_view, shared_parallel_kernel
from trace_mapping.raster import layout as at
from trace_mapping.raster.backward import backward_tile
from trace_mapping.raster.batches import prefetch_entries, scratch_of
from trace_mapping.raster.blending import corner_of
from trace_mapping.raster.forward import blend_tile, needed_reach, write_tile
from trace_mapping.raster.jobs import next_job, share_of
from trace_mapping.raster.layout import Lists, Scratch, Tape, Target, View
from trace_mapping.raster.losses import score_tile


@lean_view
def _part_of(tape: Tape, thread: int, private: bool) -> Tape:
    """The whole tape, or a `private` share of it as a tape for one thread."""
    share, shares = (np.int64(thread), len(tape.usage)) if private else (0, 1)
    start, stop = share_of(share, shares, len(tape.members))
    first, last = share_of(share, shares, len(tape.usage))
    return Tape(
        tape.runs, tape.members[start:stop], tape.weights[start:stop], tape.usage[first:last]
    )


@lean
def _draw_tiles(
    view: View,
    lists: Lists,
    whole: Tape,
    images: tuple[Array, Target],
    results: tuple[Array, Array],
    jobs: Array,
    scratches: Scratch,
    thread: int,
) -> None:
    (image, target), (needed, scores) = images, results
    scratch, trains = scratch_of(scratches, thread), len(target.depth) > 0
    tape, user = _part_of(whole, thread, trains), 0 if trains else np.int64(thread)
    while True:
        tile = next_job(jobs, thread, view.reach.size)
        if tile >= view.reach.size:
            return
        x, y = corner_of(view, tile)
        if view.reach[y // at.TILE, x // at.TILE] <= 0:
            continue
        blend_tile(view, lists, tape, images, tile, scratch, user)
        needed[y // at.TILE, x // at.TILE] = needed_reach(scratch.pixels)
        if len(image):
            write_tile(scratch, image, x, y)
        if trains and not tape.usage[0, at.MISSED]:
            prefetch_entries(lists, tile, lists.sums, True)
            score_tile(view, target, (x, y), scratch, scores[tile])
            backward_tile(view, lists, tape, tile, scratch)
            tape.usage[0, at.CLAIMED] = 0


@shared_parallel_kernel
def draw(
    view: View,
    lists: Lists,
    tape: Tape,
    image: Array,
    target: Target,
    needed: Array,
    scores: Array,
    jobs: Array,
    scratches: Scratch,
) -> None:
    """Blend every tile of positive reach, into the (PLANES, H, W) `image` unless that is empty.

    `needed` gets the reach that would have sufficed for each. The tape's usage starts as zeros.
    Unless the `target` is empty, losses go into (tiles, SCORES) `scores` and gradients into
    `lists.sums`, and the tape holds only one tile for each thread.
    """
    for thread in prange(len(scratches.pixels)):
        _draw_tiles(view, lists, tape, (image, target), (needed, scores), jobs, scratches, thread)
