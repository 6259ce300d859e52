"""Checkpoints: named arrays that are replaced whole or not at all.

`manifest.json` gives each array's type, shape and a SHA-256 for each piece of it. A piece lies
beside it, packed, in a file named by that hash, so what has not changed is written only once. A new
checkpoint takes effect when its manifest is renamed into place.

One hash in place of a list names a file of plain bytes. In format 1 every array is such a file.
Since format 2 only what is `Shelved` is, and that goes back onto the shelf when it is loaded.
"""

import hashlib
import json
import logging
import math
import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from trace_core.arrays import Array, State
from trace_core.errors import InputError, MissionFault
from trace_io.files import write_file
from trace_io.packing import pack, unpack
from trace_io.shelf import Shelved

FORMAT = 2
_PIECE_BYTES = 4 * 2**20  # at most, unless one row has more. It is part of the format.
_BYTES = "|u1"
_MAX_MANIFEST_BYTES = 32_000_000
_DTYPE = re.compile(r"[<>|][biufSU]\d{1,7}")
_DIGEST = re.compile(r"[0-9a-f]{64}")

_log = logging.getLogger(__name__)


class Checkpoint:
    """The one checkpoint that `folder` holds. It shares the files that a `twin` has too."""

    def __init__(self, folder: Path, twin: "Checkpoint | None" = None) -> None:
        self._folder, self._twin = folder, twin
        if twin:
            twin._twin = self
        self._manifest = folder / "manifest.json"
        self.labels: State = {}  #: saved along with every state
        #: Files of the standing checkpoint, which this process wrote or has checked.
        self._whole: set[str] = set()

    def save(self, state: State) -> None:
        """Replace the checkpoint. On a `MissionFault` the earlier one still stands."""
        entries: dict[str, Any] = {}
        written: dict[str, bool] = {}
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            for name, value in (state | self.labels).items():
                entries[name] = self._write(name, value, written)
            self._sync_names()
            manifest = {"format": FORMAT, "sha256": _seal(entries), "arrays": entries}
            write_file(self._manifest, json.dumps(manifest).encode())
        except (OSError, MissionFault) as error:
            for digest in filter(written.get, written):
                self._file(digest).unlink(missing_ok=True)
            cause = getattr(error.__cause__ or error, "strerror", error)
            earlier = " The last one is still whole." if self._manifest.exists() else ""
            raise MissionFault(
                f"cannot write a checkpoint to {self._folder}: {cause}.{earlier}"
            ) from error
        self._sync_names()
        self._whole = _digests(entries)
        for path in self._folder.glob("*.bin"):
            if path.stem not in self._whole:
                path.unlink()

    def exists(self) -> bool:
        """Whether one was written. Only `load` tells whether it is whole."""
        return self._manifest.is_file()

    def load(self) -> State | None:
        """The saved arrays; None if there is no whole checkpoint. A newer format is bad input."""
        if not self.exists():
            return None
        try:
            entries, shelves = self._entries()
            state = {name: self._read(shelves, *entry) for name, entry in entries.items()}
        except (OSError, ValueError, TypeError, LookupError, RecursionError) as error:
            _log.warning("The checkpoint in %s is not whole (%.200s).", self._folder, error)
            return None
        self._whole = _digests(entries)
        return state

    def _write(self, name: str, value: Array, written: dict[str, bool]) -> list[Any]:
        """Write the files that a value lacks, noting whether each is new. Returns its entry."""

        def keep(digest: str, content: Callable[[], bytes]) -> str:
            if digest not in self._whole and digest not in written:
                path = self._file(digest)
                written[digest] = not path.exists()
                if not self._link(digest):
                    write_file(path, content())
            return digest

        if isinstance(value, Shelved):
            return [_BYTES, [value.size], keep(value.digest, value.read)]
        array = np.asarray(value, order="C")
        if not _DTYPE.fullmatch(array.dtype.str):
            raise TypeError(f"{name} has dtype {array.dtype}, which is not plain data")
        digests = [keep(_digest(piece), partial(pack, piece)) for piece in _pieces(array)]
        return [array.dtype.str, list(array.shape), digests]

    def _link(self, digest: str) -> bool:
        """Whether the twin's file could be given a name here too."""
        if self._twin and digest in self._twin._whole:
            with suppress(OSError):
                os.link(self._twin._file(digest), self._file(digest))
                return True
        return False

    def _entries(self) -> tuple[dict[str, Any], bool]:
        """The manifest's entries, checked before anything is read; and whether it shelves any."""
        if self._manifest.stat().st_size > _MAX_MANIFEST_BYTES:
            raise ValueError("its manifest is too large")
        manifest = json.loads(self._manifest.read_bytes())
        check_format(manifest["format"], FORMAT, self._manifest)
        entries, shelves = manifest["arrays"], manifest["format"] != 1
        if not isinstance(entries, dict) or manifest["sha256"] != _seal(entries):
            raise ValueError("its manifest is damaged")
        total = 0
        for name, (dtype, shape, files) in entries.items():
            sides = len(shape) <= 32 and all(type(n) is int and 0 <= n < 2**40 for n in shape)
            named = all(map(_DIGEST.fullmatch, _listed(files)))
            if not (sides and named and _DTYPE.fullmatch(dtype) and np.dtype(dtype).itemsize):
                raise ValueError(f"the entry for {name} is damaged")
            size, is_plain = math.prod(shape) * np.dtype(dtype).itemsize, isinstance(files, str)
            if is_plain:
                fits = self._file(files).stat().st_size == size and (dtype == _BYTES or not shelves)
            else:
                fits = len(files) == len(_starts(shape, size))
            if not fits:
                raise ValueError(f"the files for {name} have the wrong size")
            total += 0 if is_plain and shelves else size
        if total > psutil.virtual_memory().available:
            raise InputError(
                f"{self._folder} holds {total / 1e9:.1f} GB, more than is free in memory"
            )
        return entries, shelves

    def _read(self, shelves: bool, dtype: str, shape: list[int], files: str | list[str]) -> Array:
        if isinstance(files, list):
            array = np.empty(shape, dtype)
            for piece, digest in zip(_pieces(array), files, strict=True):
                unpack(self._file(digest).read_bytes(), piece)
                _check(_digest(piece), digest)
            return array
        content = self._file(files).read_bytes()
        if shelves:
            shelved = Shelved(content)
            _check(shelved.digest, files)
            return shelved.in_state()
        _check(hashlib.sha256(content).hexdigest(), files)
        return np.frombuffer(content, dtype).reshape(shape).copy()

    def _file(self, digest: str) -> Path:
        return self._folder / f"{digest}.bin"

    def _sync_names(self) -> None:
        """Make the renames so far survive a power cut."""
        descriptor = os.open(self._folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def check_format(found: object, known: int, path: Path) -> None:
    """Refuse a file that a later release wrote."""
    if isinstance(found, int) and found > known:
        raise InputError(
            f"{path} has format {found}, but this release reads up to format {known}. "
            "Use a newer trace-recon."
        )


def _seal(entries: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(entries).encode()).hexdigest()


def _listed(files: str | list[str]) -> list[str]:
    return files if isinstance(files, list) else [files]


def _digests(entries: dict[str, Any]) -> set[str]:
    return {digest for *_, files in entries.values() for digest in _listed(files)}


def _starts(shape: Sequence[int], size: int) -> range:
    """Where the pieces of an array of `size` bytes begin, along its first axis."""
    length = shape[0] if shape else 1
    return range(0, length, max(_PIECE_BYTES * length // size, 1)) if size else range(0)


def _pieces(array: Array) -> list[Array]:
    """Views of a contiguous array."""
    starts, array = _starts(array.shape, array.nbytes), np.atleast_1d(array)
    return [array[start : start + starts.step] for start in starts]


def _digest(piece: Array) -> str:
    """Type and shape count, as they decide how it is packed."""
    digest = hashlib.sha256(f"{piece.dtype.str}{piece.shape}".encode())
    digest.update(piece.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _check(found: str, digest: str) -> None:
    if found != digest:
        raise ValueError(f"{digest}.bin is damaged")
