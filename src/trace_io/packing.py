"""Lossless compression of arrays, by Zstandard.

Like bytes go together, and get a code table of their own. So single-precision numbers that were
rounded to few digits take only the room of those digits.
"""

import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from trace_core.arrays import Array

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

__all__ = ["compress", "expand", "pack", "unpack", "zstd"]

_Option = zstd.CompressionParameter
# In such data, short repeats cost more than they save.
_OPTIONS: dict[int, int] = {
    _Option.compression_level: 1,
    _Option.min_match: 7,
    _Option.hash_log: 10,
}
_MOST_ROWS = 64
_LEAST_BLOCK = 1024  # bytes that repay a code table


def compress(planes: Iterable[Array]) -> bytes:
    """The bytes of several arrays, one after the other."""
    packer, pieces = zstd.ZstdCompressor(options=_OPTIONS), []
    for plane in planes:
        mode: Any = packer.FLUSH_BLOCK if plane.nbytes >= _LEAST_BLOCK else packer.CONTINUE
        pieces.append(packer.compress(plane.tobytes(), mode))
    return b"".join([*pieces, packer.flush()])


def expand(content: bytes, most: int) -> Array:
    """Up to `most` of the bytes that were compressed, as uint8. Damage is a `ValueError`."""
    try:
        return np.frombuffer(zstd.ZstdDecompressor().decompress(content, most), np.uint8)
    except zstd.ZstdError as error:
        raise ValueError(str(error)) from error


def pack(array: Array) -> bytes:
    return compress(_planes(array) if _in_planes(array) else [array])


def unpack(content: bytes, array: Array) -> None:
    """Fill a contiguous array of the packed one's type and shape. Damage is a `ValueError`."""
    plain = expand(content, array.nbytes + 1)
    if len(plain) != array.nbytes:
        raise ValueError("it has the wrong size")
    if not _in_planes(array):
        array.reshape(-1).view(np.uint8)[:] = plain
        return
    rows = _rows(array)
    for row, (low, middle, high, top) in zip(rows, plain.reshape(len(rows), 4, -1), strict=True):
        bits: Any = (top.astype(np.uint32) << 23) | (high.astype(np.uint32) << 15)
        if middle.any() or low.any():
            bits |= (middle.astype(np.uint32) << 7) | (low >> 1) | (low.astype(np.uint32) << 31)
        row[:] = bits.reshape(row.shape)


def _in_planes(array: Array) -> bool:
    return array.dtype == np.dtype("<f4") and array.ndim > 0 and array.size > 0


def _rows(array: Array) -> Array:
    """A float32 array's bits. A short second axis is taken to tell quantities apart."""
    rows = array.shape[1] if array.ndim > 1 and array.shape[1] <= _MOST_ROWS else 1
    return array.view(np.uint32).reshape(len(array), rows, -1).swapaxes(0, 1)


def _planes(array: Array) -> Iterator[Array]:
    """For each row: the last digits with the sign, two more bytes of digits, and the exponent."""
    for row in _rows(np.ascontiguousarray(array)):
        bits = np.ascontiguousarray(row)
        for plane in ((bits << 1) | (bits >> 31), bits >> 7, bits >> 15, bits >> 23):
            yield plane.astype(np.uint8)
