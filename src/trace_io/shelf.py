"""Bytes that wait on disk and not in memory.

They share one file without a name, which goes with the process however that ends. So the shelf
holds nothing that must last: a checkpoint takes its own copy.
"""

import hashlib
import logging
import os
import tempfile
import threading
import weakref
from functools import cache
from itertools import count
from typing import Any, cast

import numpy as np

from trace_core.arrays import Array
from trace_core.errors import MissionFault

_BLOCK = 16_384  # bytes
_LARGE_FILES = "/var/tmp"  # /tmp is often in memory

_log = logging.getLogger(__name__)


class Shelved:
    """Bytes that never change. In a `State` they stand for an array of uint8."""

    def __init__(self, content: bytes) -> None:
        self.size, self.digest = len(content), hashlib.sha256(content).hexdigest()
        self._shelf = _shelf(os.getpid())
        self._blocks = self._shelf.put(content)
        self._unshelved = b"" if self._blocks else content
        weakref.finalize(self, self._shelf.free.extend, self._blocks)

    @classmethod
    def of(cls, value: Array) -> "Shelved":
        """The one that a value in a `State` is, or stands for."""
        return value if isinstance(value, Shelved) else cls(value.tobytes())

    def in_state(self) -> Array:
        return cast(Array, self)

    def read(self) -> bytes:
        return self._unshelved or self._shelf.get(self._blocks)[: self.size]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Shelved) and other.digest == self.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(np.frombuffer(self.read(), np.uint8), dtype)


class _Shelf:
    def __init__(self) -> None:
        self.free: list[int] = []  #: the numbers of blocks that can be used again
        self._new, self._lock = count(), threading.Lock()
        usable = "TMPDIR" not in os.environ and os.access(_LARGE_FILES, os.W_OK)
        self._folder = _LARGE_FILES if usable else None
        self._descriptor: int | None = None
        self._warned = False

    def put(self, content: bytes) -> list[int]:
        """The blocks that now hold it; none if the disk refused it."""
        starts = range(0, len(content), _BLOCK)
        with self._lock:
            blocks = [self.free.pop() if self.free else next(self._new) for _ in starts]
            try:
                for start, block in zip(starts, blocks, strict=True):
                    self._write(content[start : start + _BLOCK], block * _BLOCK)
            except OSError as error:
                self.free.extend(blocks)
                self._warn(error)
                return []
        return blocks

    def get(self, blocks: list[int]) -> bytes:
        try:
            return b"".join(os.pread(self._open(), _BLOCK, block * _BLOCK) for block in blocks)
        except OSError as error:
            raise MissionFault(f"cannot read a part of the map back from disk: {error}") from error

    def _open(self) -> int:
        if self._descriptor is None:
            with tempfile.TemporaryFile(dir=self._folder) as file:
                self._descriptor = os.dup(file.fileno())
        return self._descriptor

    def _write(self, content: bytes, offset: int) -> None:
        while content:
            written = os.pwrite(self._open(), content, offset)
            content, offset = content[written:], offset + written

    def _warn(self, error: OSError) -> None:
        if not self._warned:
            self._warned = True
            _log.warning(
                "Cannot write to %s: %s. Finished parts of the map stay in memory, compressed. "
                "Free some space, or set TMPDIR to another disk.",
                self._folder or tempfile.tempdir or "a temporary folder",
                error.strerror or error,
            )


@cache
def _shelf(process: int) -> _Shelf:
    """One for each process, or a forked child would write over its parent's blocks."""
    return _Shelf()
