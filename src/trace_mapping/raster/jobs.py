"""Sharing numbered jobs, such as tiles, among threads.

Each thread has a consecutive share, the same in every pass, so it finds in its own cache what it
wrote in the last. Once that share is done, it helps with the others from their far ends, which
keeps it to much the same jobs too. Between cores that share no cache, this is a fifth faster.
"""

import numba
import numpy as np

from trace_core.arrays import Array
from trace_core.jit import lean_inlined
from trace_mapping.raster.access import claim

_APART = 16  # counters two cache lines apart do not disturb each other
_HALF = 32  # a counter's low bits count jobs taken from the front, and its high bits from the back


def new_counters() -> Array:
    """One row of zeros for each thread."""
    return np.zeros((numba.get_num_threads(), _APART), np.int64)


@lean_inlined
def share_of(share: int, shares: int, count: int) -> tuple[int, int]:
    """The range of one of several even shares of `count` things."""
    return count * share // shares, count * (share + 1) // shares


@lean_inlined
def _taken(counter: int) -> tuple[int, int]:
    return counter & (1 << _HALF) - 1, counter >> _HALF


@lean_inlined
def next_job(jobs: Array, thread: int, count: int) -> int:
    """One of `count` jobs that no thread has taken yet, or `count` if none is left.

    `jobs` starts as `new_counters()`.
    """
    threads = len(jobs)
    for turn in range(threads):
        owner = (np.int64(thread) + turn) % threads
        start, stop = share_of(owner, threads, count)
        front, back = _taken(jobs[owner, 0])
        if front + back < stop - start:
            front, back = _taken(claim(jobs, (owner, 0), 1 << _HALF if turn else 1))
            if front + back < stop - start:
                return stop - 1 - back if turn else start + front
    return count
