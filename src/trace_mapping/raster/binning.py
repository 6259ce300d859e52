"""Projecting the groups in view and listing their splats by tile, in order of depth.

The groups are cut into consecutive parts, which threads claim. Entries end up in the same order
however many threads there are.
"""

import numpy as np
from numba import prange

from trace_core.arrays import Array
from trace_core.jit import lean, lean_inlined, shared_kernel, shared_parallel_kernel
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import load, prefetch, store
from trace_mapping.raster.jobs import next_job, share_of
from trace_mapping.raster.layout import Lists, View
from trace_mapping.raster.projection import footprint, half_extent, splat_fields
from trace_mapping.raster.simd import (
    LANES,
    bits,
    count_bits,
    floor,
    greatest,
    lowest_bit,
    maximum,
    minimum,
    transposed,
    where,
    without_lowest_bit,
)

_RADIX_BITS = 8
RADIX = 1 << _RADIX_BITS
_LOOK_AHEAD = 2  # groups


@lean_inlined
def part_of(lists: Lists, part: int) -> tuple[int, int]:
    """The range of `lists.groups` in one part."""
    return share_of(part, len(lists.cursors), len(lists.groups))


@lean_inlined
def prefetch_group(lists: Lists, g: int, array: Array) -> None:
    """Prefetch the rows of a (groups, rows, 16) array ahead of group `g`."""
    group = lists.groups[min(g + _LOOK_AHEAD, len(lists.groups) - 1)]
    for row in range(array.shape[1]):
        prefetch(array, (group, row))


@lean_inlined
def _project(view: View, params: Array, harmonics: Array, lists: Lists, g: int) -> None:
    """Write one group's splats, and the tiles that each spans: none if it is not drawn."""
    f = footprint(view, params, lists.groups[g])
    across, down = half_extent(view, f)
    left, right = maximum(f.u - across + 1.0, 0.0), minimum(f.u + across, view.width - 1)
    top, bottom = maximum(f.v - down + 1.0, 0.0), minimum(f.v + down, view.height - 1)
    shown = f.shown & (floor(left) <= right) & (floor(top) <= bottom)
    for row, edge in enumerate((left, right, top, bottom)):
        store(
            lists.spans, (g, row), where(shown, floor(edge * (1 / at.TILE)), -1 if row % 2 else 1e4)
        )
    store(lists.spans, (g, 4), f.centre[2])
    if bits(shown):
        splats = transposed(splat_fields(view, params, harmonics, lists.groups[g], f))
        for lane in range(LANES):
            store(lists.splats, g * LANES + lane, splats[lane])


@lean_inlined
def _visit_tiles(view: View, lists: Lists, part: int, g: int, fill: bool) -> int:
    """Count one group's entries in the part's cursors, or with `fill` write them there."""
    left, right = load(lists.spans, (g, 0)), load(lists.spans, (g, 1))
    top, bottom = load(lists.spans, (g, 2)), load(lists.spans, (g, 3))
    depth = load(lists.spans, (g, 4))
    first_column, last_column = int(-greatest(-left)), int(greatest(right))
    slot = lists.first_slot[g] if fill else 0
    for row in range(int(-greatest(-top)), int(greatest(bottom)) + 1):
        in_row = (top <= row) & (bottom >= row)
        for column in range(first_column, last_column + 1):
            inside = in_row & (left <= column) & (right >= column)
            lanes = bits(inside & (depth <= view.reach[row, column]))
            tile = row * view.reach.shape[1] + column
            entry = lists.cursors[part, tile]
            lists.cursors[part, tile] += count_bits(lanes)
            if not fill:
                slot += count_bits(lanes)
                continue
            while lanes:
                lane, lanes = lowest_bit(lanes), without_lowest_bit(lanes)
                key = np.int64(np.float32(lists.spans[g, 4, lane]).view(np.int32))
                lists.entries[entry] = key << 32 | slot
                lists.owners[slot] = g * LANES + lane
                entry, slot = entry + 1, slot + 1
    return slot


@lean
def _project_parts(
    view: View, params: Array, harmonics: Array, lists: Lists, jobs: Array, thread: int
) -> None:
    while True:
        part = next_job(jobs, thread, len(lists.cursors))
        if part >= len(lists.cursors):
            return
        for tile in range(view.reach.size):
            lists.cursors[part, tile] = 0
        start, stop = part_of(lists, part)
        for g in range(start, stop):
            prefetch_group(lists, g, params)
            prefetch_group(lists, g, harmonics)
            _project(view, params, harmonics, lists, g)
            lists.first_slot[g + 1] = _visit_tiles(view, lists, part, g, False)


@lean
def _accumulate(lists: Lists) -> int:
    """Turn the counts into starting positions. Returns the number of entries."""
    lists.first_slot[0] = 0
    for g in range(len(lists.groups)):
        lists.first_slot[g + 1] += lists.first_slot[g]
    entry = 0
    for tile in range(lists.cursors.shape[1]):
        for part in range(len(lists.cursors)):
            lists.cursors[part, tile], entry = entry, entry + lists.cursors[part, tile]
        lists.first_entry[tile + 1] = entry
    return entry


@shared_parallel_kernel
def project(view: View, params: Array, harmonics: Array, lists: Lists, jobs: Array) -> int:
    """Write the splats of `lists.groups`. Returns the number of entries that `fill` will need."""
    for thread in prange(len(jobs)):
        _project_parts(view, params, harmonics, lists, jobs, thread)
    return _accumulate(lists)


@lean
def _fill_parts(view: View, lists: Lists, jobs: Array, thread: int) -> None:
    while True:
        part = next_job(jobs, thread, len(lists.cursors))
        if part >= len(lists.cursors):
            return
        start, stop = part_of(lists, part)
        for g in range(start, stop):
            if lists.first_slot[g + 1] > lists.first_slot[g]:
                _visit_tiles(view, lists, part, g, True)


@shared_parallel_kernel
def fill(view: View, lists: Lists, jobs: Array) -> None:
    """Write every tile's entries, as yet unsorted."""
    for thread in prange(len(jobs)):
        _fill_parts(view, lists, jobs, thread)


@shared_kernel
def mark_vacated(lists: Lists, params: Array, tiles: Array) -> None:
    """Set, in a (rows, columns) bool mask, the tiles of the splats whose surfels have gone."""
    for g, group in enumerate(lists.groups):
        gone = bits(load(params, (group, at.OPACITY)) <= at.VACANT)
        while gone:
            lane, gone = lowest_bit(gone), without_lowest_bit(gone)
            for row in range(int(lists.spans[g, 2, lane]), int(lists.spans[g, 3, lane]) + 1):
                for column in range(int(lists.spans[g, 0, lane]), int(lists.spans[g, 1, lane]) + 1):
                    tiles[row, column] = True


@lean
def sort_tile(entries: Array, spare: Array, counts: Array) -> None:
    """A stable radix sort by depth, over only the bits in which one tile's depths differ."""
    if len(entries) < 2:
        return
    least, most = entries[0], entries[0]
    for i in range(len(entries)):
        least, most = min(least, entries[i]), max(most, entries[i])
    least = least >> 32 << 32
    source, target, shift = entries, spare, 32
    while shift < 64 and (most - least) >> shift:
        for digit in range(RADIX):
            counts[digit] = 0
        for i in range(len(source)):
            counts[(source[i] - least) >> shift & (RADIX - 1)] += 1
        position = np.uint32(0)
        for digit in range(min(RADIX, ((most - least) >> shift) + 1)):
            counts[digit], position = position, np.uint32(position + counts[digit])
        for i in range(len(source)):
            digit = (source[i] - least) >> shift & (RADIX - 1)
            target[counts[digit]] = source[i]
            counts[digit] += 1
        source, target, shift = target, source, shift + _RADIX_BITS
    if (shift - 32) // _RADIX_BITS % 2:
        for i in range(len(source)):
            entries[i] = source[i]
