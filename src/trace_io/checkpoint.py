"""Checkpoints: named arrays that are replaced whole or not at all.

`manifest.json` gives each array's type, shape and SHA-256. The bytes lie beside it in a file named
by that hash, so an array that has not changed, such as a keyframe, is written only once. A new
checkpoint takes effect when its manifest is renamed into place.
"""

import hashlib
import json
import logging
import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from trace_core.arrays import Array, State
from trace_core.errors import InputError, MissionFault
from trace_io.files import write_file

FORMAT = 1
_MAX_MANIFEST_BYTES = 32_000_000
_DTYPE = re.compile(r"[<>|][biufSU]\d{1,7}")
_DIGEST = re.compile(r"[0-9a-f]{64}")

_log = logging.getLogger(__name__)


class Checkpoint:
    """The one checkpoint that `folder` holds."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._manifest = folder / "manifest.json"
        self.labels: State = {}  #: saved along with every state
        #: Files of the standing checkpoint, which this process wrote or has checked.
        self._whole: set[str] = set()

    def save(self, state: State) -> None:
        """Replace the checkpoint. On a `MissionFault` the earlier one still stands."""
        entries: dict[str, Any] = {}
        added: list[Path] = []
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            for name, value in (state | self.labels).items():
                array = np.asarray(value, order="C")
                if not _DTYPE.fullmatch(array.dtype.str):
                    raise TypeError(f"{name} has dtype {array.dtype}, which is not plain data")
                digest = hashlib.sha256(_bytes(array)).hexdigest()
                entries[name] = [array.dtype.str, list(array.shape), digest]
                if digest not in self._whole:
                    path = self._folder / f"{digest}.bin"
                    added += [] if path.exists() else [path]
                    write_file(path, _bytes(array))
            self._sync_names()
            manifest = {"format": FORMAT, "sha256": _seal(entries), "arrays": entries}
            write_file(self._manifest, json.dumps(manifest).encode())
        except (OSError, MissionFault) as error:
            for path in added:
                path.unlink(missing_ok=True)
            cause = getattr(error.__cause__ or error, "strerror", error)
            earlier = " The last one is still whole." if self._manifest.exists() else ""
            raise MissionFault(
                f"cannot write a checkpoint to {self._folder}: {cause}.{earlier}"
            ) from error
        self._sync_names()
        self._whole = {digest for *_, digest in entries.values()}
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
            entries = self._entries()
            state = {name: self._read(*entry) for name, entry in entries.items()}
        except (OSError, ValueError, TypeError, LookupError, RecursionError) as error:
            _log.warning("The checkpoint in %s is not whole (%.200s).", self._folder, error)
            return None
        self._whole = {digest for *_, digest in entries.values()}
        return state

    def _entries(self) -> dict[str, Any]:
        """The manifest's entries, checked against the files' sizes before anything is read."""
        if self._manifest.stat().st_size > _MAX_MANIFEST_BYTES:
            raise ValueError("its manifest is too large")
        manifest = json.loads(self._manifest.read_bytes())
        check_format(manifest["format"], FORMAT, self._manifest)
        entries = manifest["arrays"]
        if not isinstance(entries, dict) or manifest["sha256"] != _seal(entries):
            raise ValueError("its manifest is damaged")
        total = 0
        for name, (dtype, shape, digest) in entries.items():
            sides = len(shape) <= 32 and all(type(n) is int and 0 <= n < 2**40 for n in shape)
            if not (sides and _DTYPE.fullmatch(dtype) and _DIGEST.fullmatch(digest)):
                raise ValueError(f"the entry for {name} is damaged")
            size = (self._folder / f"{digest}.bin").stat().st_size
            if size != math.prod(shape) * np.dtype(dtype).itemsize:
                raise ValueError(f"the file for {name} has the wrong size")
            total += size
        if total > psutil.virtual_memory().available:
            raise InputError(
                f"{self._folder} holds {total / 1e9:.1f} GB, more than is free in memory"
            )
        return entries

    def _read(self, dtype: str, shape: list[int], digest: str) -> Array:
        array = np.empty(shape, dtype)
        if array.size:
            with (self._folder / f"{digest}.bin").open("rb") as file:
                file.readinto(_bytes(array))
        if hashlib.sha256(_bytes(array)).hexdigest() != digest:
            raise ValueError(f"{digest}.bin is damaged")
        return array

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


def _bytes(array: Array) -> memoryview:
    """A writable view of a contiguous array's bytes, if the array is writable."""
    return array.reshape(-1).view(np.uint8).data
