"""How CPU kernels are compiled, cached and threaded.

The cache's stamp and the option `_nrt` are private to Numba, so pyproject.toml bounds its version.
"""

import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# Open3D ships its own TBB, which clashes with Numba's.
if "NUMBA_THREADING_LAYER" not in os.environ:
    numba.config.THREADING_LAYER_PRIORITY = ["omp", "workqueue", "tbb"]  # type: ignore[attr-defined]

# All of fast math except the licence to assume that NaN and infinity never occur.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS: dict[str, Any] = {
    "cache": True,
    "fastmath": _FAST_MATH,
    "error_model": "numpy",
    "nogil": True,
}


@functools.cache
def _folder_stamp(folder: Path) -> str:
    sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()


def _compiler(whole_folder: bool = False, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        compiled = numba.njit(**(_OPTIONS | options))(function)
        if whole_folder:
            stamp = _folder_stamp(Path(function.__code__.co_filename).parent)
            compiled._cache._cache_file._source_stamp = stamp
        return compiled

    return decorate


#: A function that runs on one thread.
kernel = _compiler()
#: A function whose `prange` loops run on all threads.
parallel_kernel = _compiler(parallel=True)
#: A helper that is compiled into its callers.
inlined = _compiler(forceinline=True)

# Numba renews a cached function only when its own file changes. The entry points below are renewed
# when any file in their folder does, so they may call helpers from neighbouring files.
shared_kernel = _compiler(whole_folder=True)
shared_parallel_kernel = _compiler(whole_folder=True, parallel=True)

# Helpers for hot loops. They cannot allocate, and in return count no references to arrays.
_LEAN = {"cache": False, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
lean = _compiler(False, **_LEAN)
lean_inlined = _compiler(False, forceinline=True, **_LEAN)
#: One that returns a view of an array, which it may do only when pasted into its caller.
lean_view = _compiler(False, inline="always", **_LEAN)
