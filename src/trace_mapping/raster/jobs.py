"""Sharing numbered jobs, such as tiles, among threads.

Each thread has a consecutive share, the same in every pass, so it finds in its own cache what it
wrote in the last. Once that share is done, it helps with the others.
"""

import numba
import numpy as np

from trace_core.arrays import Array
from trace_core.jit import lean_inlined
from trace_mapping.raster.access import claim

_APART = 16  # counters two cache lines apart do not disturb each other


def new_jobs() -> Array:
    """One row for each thread, which starts with the number of jobs taken from its share."""
    return np.zeros((numba.get_num_threads(), _APART), np.int64)


@lean_inlined
def next_job(jobs: Array, thread: int, count: int) -> int:
    """One of `count` jobs that no thread has taken yet, or `count` if none is left."""
    threads = len(jobs)
    for turn in range(threads):
        owner = (np.int64(thread) + turn) % threads
        start, stop = count * owner // threads, count * (owner + 1) // threads
        if start + jobs[owner, 0] < stop:
            job = start + claim(jobs, (owner, 0), 1)
            if job < stop:
                return job
    return count
