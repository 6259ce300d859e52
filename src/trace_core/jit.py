"""How CPU kernels are compiled, cached and threaded."""

import os
from collections.abc import Callable
from typing import Any

import numba

# Open3D ships its own TBB, which clashes with Numba's.
if "NUMBA_THREADING_LAYER" not in os.environ:
    numba.config.THREADING_LAYER_PRIORITY = ["omp", "workqueue", "tbb"]

# All of fast math except the licence to assume that NaN and infinity never occur.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    return numba.njit(cache=True, fastmath=_FAST_MATH, error_model="numpy", nogil=True, **options)


#: A function that runs on one thread.
kernel = _compiler()
#: A function whose `prange` loops run on all threads.
parallel_kernel = _compiler(parallel=True)
#: A helper that is compiled into its callers. Numba's cache notices edits to the caller's file only.
inlined = _compiler(forceinline=True)
