"""Surfels in Niantic's compressed .spz format. Version 3 is written, and 2 to 4 are read.

The format has y up and holds no origin. So a file states where it stands in its world in gzip's
comment, which other readers skip: `pose X Y Z QX QY QZ QW`, from file to world.
"""

import gzip
import io
import re
import struct
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.errors import InputError
from trace_core.morton import spatial_order
from trace_core.progress import counted
from trace_core.surfels import Surfels
from trace_io.origin import is_far
from trace_io.packing import zstd
from trace_io.splats import HARMONIC, Shaded, Splats, to_coefficients
from trace_io.text import MAX_POSITION

MAX_SPLATS = 10_000_000

_GZIP, _MAGIC = b"\x1f\x8b", b"NGSP"
_GZIP_COMMENT, _GZIP_HEADER_BYTES = b"\x10", 10
_WITH_GZIP_HEADER = 16 + zlib.MAX_WBITS
_POSE = re.compile(rb"\x1f\x8b\x08\x10.{6}pose((?: -?\d{1,12}\.\d{1,12}){7})\0", re.DOTALL)
_HEADER = struct.Struct("<4sIIBBBB")
_COLOR_LEVELS = 255 * 0.15 / HARMONIC  # in one unit of colour
_BUDGET = 20.5  # bytes a splat: a twelfth of a PLY's
#: As shares of the coefficients' spread. The first that meets the budget is taken.
_COEFFICIENT_STEPS = 0.25, 0.5, 1.0
_ROTATION_LEVELS = 511 * np.sqrt(2)
_SHIFTS = np.array([20, 10, 0], np.uint32)  # of a quaternion's three smallest components
_OTHERS = np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]])
_BLOCK, _MAX_BYTES = 2**24, 2**30


class _Header(NamedTuple):
    magic: bytes
    version: int
    splats: int
    degree: int  #: of the spherical harmonics
    fraction_bits: int  #: of the 24 that a coordinate has
    flags: int = 0
    streams: int = 0  #: from version 4 on


def is_spz(start: bytes) -> bool:
    """Whether a file's first bytes are those of this format."""
    return start.startswith((_GZIP, _MAGIC))


def read_spz(path: Path) -> Shaded:
    if (size := path.stat().st_size) > _MAX_BYTES:
        raise InputError(f"{path} has {size:,} bytes; the limit for .spz is {_MAX_BYTES:,}")
    return decode_spz(path.read_bytes(), str(path))


def encode_spz(
    surfels: Surfels, to_file: Array | None = None, harmonics: Array | None = None
) -> bytes:
    """A file of finite surfels, moved by the (4, 4) `to_file`. `decode_spz` moves them back.

    `harmonics` are as `Shaded` has them. Surfels are put in an order that compresses well.
    """
    if to_file is not None:
        surfels, harmonics = Shaded(surfels, harmonics).transformed(to_file)
    order = spatial_order(surfels.centres)
    surfels = Surfels(*(column[order] for column in surfels))
    bits = _fraction_bits(surfels)
    fixed = np.rint(surfels.centres * 2.0**bits).astype("<i4")
    scales = np.column_stack([surfels.scales, np.zeros(len(order))]).clip(1e-9)
    sections = [
        fixed[..., None].view(np.uint8)[..., :3],
        _to_bytes(255 * surfels.opacities),
        _to_bytes((surfels.colors - 0.5) * _COLOR_LEVELS + 127.5),
        _to_bytes((np.log(scales) + 10) * 16),
        _pack_rotations(surfels.rotations),
    ]
    deflater = zlib.compressobj(wbits=_WITH_GZIP_HEADER)
    packed = deflater.compress(
        _HEADER.pack(*_Header(_MAGIC, 3, len(order), int(harmonics is not None), bits))
    )
    for section in counted(sections, "compressing splats"):
        packed += deflater.compress(section.tobytes())
    if harmonics is not None and len(order):
        levels = 128 * to_coefficients(harmonics[order]).mT
        for share in _COEFFICIENT_STEPS:
            step, trial = max(round(share * levels.std()), 1), deflater.copy()
            ending = trial.compress(_to_bytes(128 + step * np.rint(levels / step)).tobytes())
            ending += trial.flush()
            if len(packed) + len(ending) <= _BUDGET * len(order):
                break
        packed += ending
    else:
        packed += deflater.flush()
    return packed if to_file is None else _with_pose(packed, poses.invert(to_file))


def decode_spz(content: bytes, name: str = "the .spz file") -> Shaded:
    """The surfels of a file, in its world if it states one. Far centres are float64."""
    try:
        splats = _unpack(io.BytesIO(content), name)
    except EOFError as error:
        raise InputError(f"{name} is truncated: its header claims more than it holds") from error
    except (OSError, zlib.error, zstd.ZstdError) as error:
        raise InputError(f"{name} is a damaged .spz file: {error}") from error
    shaded = splats.flattened(name)
    if not (stated := _POSE.match(content)):
        return shaded
    row = np.array(stated[1].split(), np.float64)
    if np.abs(row[:3]).max() > MAX_POSITION or abs(np.linalg.norm(row[3:]) - 1) > 1e-3:
        raise InputError(f"{name} states an impossible pose: {stated[1].decode().strip()}")
    to_world = poses.from_tum(row)
    centres = poses.transform(to_world, shaded.surfels.centres)
    surfels, harmonics = shaded.transformed(to_world)
    return Shaded(surfels._replace(centres=centres) if is_far(centres) else surfels, harmonics)


def _fraction_bits(surfels: Surfels) -> int:
    """Enough for steps of a sixteenth of a small surfel, if the farthest centre then fits."""
    if not len(surfels.centres):
        return 12
    small = max(np.quantile(surfels.scales.min(1), 0.25), 1e-3)
    reach = np.abs(surfels.centres).max() + 1
    return int(max(min(np.ceil(np.log2(16 / small)), 23 - np.ceil(np.log2(reach))), 0))


def _to_bytes(levels: Array) -> Array:
    return np.rint(levels).clip(0, 255).astype(np.uint8)


def _pack_rotations(rotations: Array) -> Array:
    """(N,) words: which of x, y, z, w is largest, then the others as a sign and nine bits each."""
    xyzw = np.roll(rotations, -1, axis=1)
    largest = np.abs(xyzw).argmax(1)
    xyzw = xyzw * np.sign(np.take_along_axis(xyzw, largest[:, None], 1))
    others = np.take_along_axis(xyzw, _OTHERS[largest], 1)
    fields = np.rint(np.abs(others) * _ROTATION_LEVELS).clip(0, 511).astype(int) + 512 * (
        others < 0
    )
    return ((largest << 30) + (fields << _SHIFTS).sum(1)).astype("<u4")


def _with_pose(packed: bytes, to_world: Array) -> bytes:
    comment = " ".join(["pose", *(f"{value:.9f}" for value in poses.to_tum(to_world))])
    start = packed[:3] + _GZIP_COMMENT + packed[4:_GZIP_HEADER_BYTES]
    return start + comment.encode() + b"\0" + packed[_GZIP_HEADER_BYTES:]


def _unpack(file: io.BytesIO, name: str) -> Splats:
    """The header is checked before the rest is inflated, and no more is than it accounts for."""
    stream: io.BufferedIOBase = file
    if file.getvalue().startswith(_GZIP):
        stream = gzip.GzipFile(fileobj=file)
    header = _Header(*_HEADER.unpack(_take(stream, _HEADER.size)))
    _check(header, name)
    if stream is file:  # Version 4: a table of 16 bytes a stream, then the zstd streams.
        file.seek(int.from_bytes(_take(file, 4), "little") + 16 * header.streams)
        stream = zstd.ZstdFile(file)
    widths = 9, 1, 3, 3, 3 if header.version == 2 else 4
    fixed, opacities, colors, scales, rotations = (
        np.frombuffer(_take(stream, header.splats * width), np.uint8).reshape(-1, width)
        for width in widths
    )
    terms = header.degree * (header.degree + 2)
    coefficients = np.empty((header.splats, min(terms, 3), 3), np.float32)
    for part in np.array_split(coefficients, 3 * terms * header.splats // _BLOCK + 1):
        levels = np.frombuffer(_take(stream, 3 * terms * len(part)), np.uint8)
        part[:] = levels.reshape(len(part), terms, 3)[:, :3] / np.float32(128) - 1
    if header.splats:
        stream.read(_BLOCK)  # On to the checksum, past any extensions.
    words = np.zeros((header.splats, 3, 4), np.uint8)
    words[..., 1:] = fixed.reshape(-1, 3, 3)
    return Splats(
        (words.view("<i4")[..., 0] >> 8).astype(np.float32) / 2**header.fraction_bits,
        _unpack_rotations(rotations),
        scales / np.float32(16) - 10,
        opacities[:, 0] / np.float32(255),
        (colors - np.float32(127.5)) / _COLOR_LEVELS + 0.5,
        coefficients.mT,
    )


def _check(header: _Header, name: str) -> None:
    if header.magic != _MAGIC:
        raise InputError(f"{name} is compressed by gzip, but is not an .spz file: unpack it first")
    if not 2 <= header.version <= 4:
        raise InputError(f"{name} is an .spz file of version {header.version}; 2 to 4 are read")
    if header.splats > MAX_SPLATS:
        raise InputError(f"{name} claims {header.splats:,} splats; the limit is {MAX_SPLATS:,}")
    if header.degree > 4 or header.fraction_bits > 24:
        raise InputError(f"{name} is a damaged .spz file: its header is impossible")


def _take(stream: io.BufferedIOBase, size: int) -> bytes:
    content = stream.read(size)
    if len(content) < size:
        raise EOFError
    return content


def _unpack_rotations(packed: Array) -> Array:
    """(N, 4) quaternions w, x, y, z from (N, 4) bytes, or from version 2's (N, 3) of x, y, z."""
    if packed.shape[1] == 3:
        largest, others = np.full(len(packed), 3), packed / np.float32(127.5) - 1
    else:
        words = packed.view("<u4")
        largest, fields = words[:, 0] >> 30, words >> _SHIFTS
        others = (fields & 511).astype(np.float32) / np.float32(_ROTATION_LEVELS)
        others[fields & 512 > 0] *= -1
    xyzw = np.sqrt((1 - np.square(others).sum(1, keepdims=True)).clip(0)).repeat(4, axis=1)
    np.put_along_axis(xyzw, _OTHERS[largest], others, 1)
    return np.roll(xyzw, 1, axis=1)
