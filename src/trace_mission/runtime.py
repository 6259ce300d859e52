"""The process that a command runs in: its threads, its kernel cache and its signals."""

import os
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from trace_core.errors import InputError


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def set_threads(count: int | None = None) -> int:
    """Give Numba, torch, OpenCV and Open3D `count` threads each, and return that number.

    The default is NUMBA_NUM_THREADS, or else every usable core. Libraries that are not imported
    yet read it from the environment, as do child processes. Open3D does not: call this again
    once it is imported.
    """
    if count is None:
        given = os.environ.get("NUMBA_NUM_THREADS", "")
        count = int(given) if given.isdecimal() else usable_cores()
    if not 1 <= count <= 1024:
        raise InputError(f"the number of threads must be 1 to 1024, not {count}")
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"):
        os.environ[name] = str(count)
    # The matrices here are small, and idle BLAS threads spin on the cores that the kernels need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if numba := sys.modules.get("numba"):
        numba.set_num_threads(min(count, numba.config.NUMBA_NUM_THREADS))
    else:
        os.environ["NUMBA_NUM_THREADS"] = str(count)
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(count)
    if cv2 := sys.modules.get("cv2"):
        cv2.setNumThreads(count)
    if open3d := sys.modules.get("open3d"):
        open3d.utility.set_max_threads(count)
    return count


def ensure_kernel_cache() -> None:
    """Give Numba a folder for compiled kernels if it would find none. Call it before any kernel.

    Numba tries the installation and then the user's cache folder. In a container both may be
    read-only. Its cache holds pickles, so the fallback must belong to this user alone.
    """
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    user = next(path for path in (user, *user.absolute().parents) if os.path.exists(path))
    if os.environ.get("NUMBA_CACHE_DIR") or any(
        os.access(folder, os.W_OK) for folder in (Path(__file__).parent, user)
    ):
        return
    folder = Path(tempfile.gettempdir()) / f"trace-recon-kernels-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    private = status.st_uid == os.getuid() and not status.st_mode & 0o077
    os.environ["NUMBA_CACHE_DIR"] = str(folder) if private else tempfile.mkdtemp()


@contextmanager
def interrupts(event: threading.Event | None = None) -> Iterator[threading.Event]:
    """An event that Ctrl-C or SIGTERM sets, in place of ending the process.

    Further signals are ignored too, so that saving is never cut short. Off the main thread
    nothing sets it.
    """
    event = event or threading.Event()
    on_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if on_main else ()
    earlier = {number: signal.signal(number, lambda *_: event.set()) for number in numbers}
    try:
        yield event
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
