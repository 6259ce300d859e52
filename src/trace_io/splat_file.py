"""Surfels as a Gaussian-splat PLY, in the layout that INRIA's viewer reads by position.

The layout is single precision. A map far from its origin is therefore stored relative to a local
one, which the header states as `comment origin X Y Z`.
"""

import io
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from plyfile import PlyData, PlyElement, PlyListProperty, PlyParseError
from scipy.special import expit, logit

from trace_core.arrays import Array
from trace_core.errors import InputError
from trace_core.surfels import Surfels
from trace_io.files import atomic
from trace_io.origin import describe, is_far
from trace_io.splats import HARMONIC, Shaded, Splats, to_coefficients
from trace_io.spz import is_spz, read_spz
from trace_io.text import MAX_POSITION, read_text

MAX_SURFELS = 50_000_000

_THICKNESS = 1e-6  # metres: the third scale, which viewers of 3D splats need
_CENTRE, _COLOR = ["x", "y", "z"], [f"f_dc_{i}" for i in range(3)]
_SCALE, _ROTATION = [f"scale_{i}" for i in range(3)], [f"rot_{i}" for i in range(4)]
_REST = [f"f_rest_{i}" for i in range(45)]
_LAYOUT = [*_CENTRE, "nx", "ny", "nz", *_COLOR, *_REST, "opacity", *_SCALE, *_ROTATION]
_RGB = ["red", "green", "blue"]  # which some writers put in place of _COLOR
_MAX_HEADER = 65_536
_CHUNK = 100_000
_ELEMENT = re.compile(r"^(element \S+) (\S+)$", re.MULTILINE)
_ORIGIN = re.compile(r"^comment origin (-?\d+) (-?\d+) (-?\d+)$", re.MULTILINE)


class _Header(NamedTuple):
    layouts: list[np.dtype]  #: of each element's rows, up to the vertices
    counts: list[int]
    origin: Array
    end: int  #: where the rows begin


def write_splats(
    path: Path, surfels: Surfels, origin: Array | None = None, harmonics: Array | None = None
) -> None:
    """Save, atomically, surfels whose centres are relative to a (3,) `origin` in whole metres.

    `harmonics` are as `Shaded` has them. Confidence has no place in the layout, and
    non-finite surfels are left out.
    """
    write_pieces(path, lambda: [Shaded(surfels, harmonics)], origin)


def write_pieces(
    path: Path, pieces: Callable[[], Iterable[Shaded]], origin: Array | None = None
) -> None:
    """`write_splats` for a map that comes a piece at a time. It is asked for twice."""
    count = sum(len(_finite(piece.surfels)) for piece in pieces())
    element = PlyElement.describe(np.empty(0, [(name, "<f4") for name in _LAYOUT]), "vertex")
    header = PlyData([element], byte_order="<").header.replace("vertex 0", f"vertex {count}")
    if origin is not None and origin.any():  # Last, as INRIA's viewer takes the count from line 3.
        header = header.replace("end_header", f"comment origin {describe(origin)}\nend_header")
    with atomic(path) as partial, partial.open("wb") as file:
        file.write(header.encode("ascii") + b"\n")
        for piece in pieces():
            finite = _finite(piece.surfels)
            for start in range(0, len(finite), _CHUNK):
                file.write(_shaded_rows(piece, finite[start : start + _CHUNK]).data)


def _finite(surfels: Surfels) -> Array:
    return np.flatnonzero(np.isfinite(np.column_stack(surfels[:5])).all(1))


def _shaded_rows(shaded: Shaded, chosen: Array) -> Array:
    rows = _rows(Surfels(*(column[chosen] for column in shaded.surfels)))
    if shaded.harmonics is not None:
        places = [_LAYOUT.index(name) for name in _degree_1(_LAYOUT)]
        harmonics = np.nan_to_num(shaded.harmonics[chosen], posinf=0, neginf=0)
        rows[:, places] = to_coefficients(harmonics).reshape(-1, 9)
    return rows


def _rows(surfels: Surfels) -> Array:
    rows = np.zeros((len(surfels.centres), len(_LAYOUT)), "<f4")
    for first, values in (
        ("x", surfels.centres),
        ("f_dc_0", (surfels.colors - 0.5) / HARMONIC),
        ("opacity", logit(np.clip(surfels.opacities, 1e-6, 1 - 1e-6))[:, None]),
        ("scale_0", np.log(np.maximum(surfels.scales, _THICKNESS))),
        ("scale_2", np.log([[_THICKNESS]])),
        ("rot_0", surfels.rotations),
    ):
        rows[:, _LAYOUT.index(first) :][:, : values.shape[1]] = values
    return rows


def _degree_1(names: Sequence[str]) -> list[str]:
    """The nine properties, by channel, that hold the harmonics of degree 1; or none."""
    each = sum(name.startswith("f_rest_") for name in names) // 3
    wanted = [f"f_rest_{channel * each + i}" for channel in range(3) for i in range(3)]
    return wanted if each >= 3 and set(wanted) <= set(names) else []


def read_splats(path: Path) -> Surfels:
    """The surfels of `read_shaded`, in their mean colours."""
    return read_shaded(path).surfels


def read_shaded(path: Path) -> Shaded:
    """Read a PLY of ours, of 2DGS's or of 3DGS's, or an .spz file. 3D splats are flattened.

    Centres have the file's origin added. Where that makes them far, they are float64. Harmonics
    above degree 1 are left out.
    """
    try:
        with path.open("rb") as file:
            start = file.read(_MAX_HEADER)
        if is_spz(start):
            return read_spz(path)
        vertices, origin = _read_vertices(path, start)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except (PlyParseError, ValueError) as error:
        raise InputError(f"{path} is not a valid PLY file: {error}") from error
    return _splats(vertices, origin).flattened(str(path))


def read_thinned(path: Path, most: int) -> tuple[Shaded, float]:
    """`read_shaded` for a PLY of ours, and the share of its splats that was read.

    Of more than `most`, that many are taken, evenly, and widened to cover as much as all did.
    """
    with suppress(OSError, ValueError, PlyParseError), path.open("rb") as file:
        layouts, counts, origin, end = _header(path, file.read(_MAX_HEADER).decode("latin-1"))
        row, count = layouts[0], counts[0]
        if count > most and end + count * row.itemsize == path.stat().st_size:
            file.seek(end)
            chosen, parts = np.arange(most) * count // most, []
            for start in range(0, count, _CHUNK):
                own = chosen[slice(*np.searchsorted(chosen, [start, start + _CHUNK]))] - start
                part = _splats(np.fromfile(file, row, _CHUNK)[own], origin)
                part.log_scales[:, :2] += np.log(count / most) / 2
                parts.append(part.flattened(str(path)))
            return Shaded.joined(parts), most / count
    return read_shaded(path), 1.0


def _splats(vertices: Array, origin: Array) -> Splats:
    names = vertices.dtype.names or ()

    def columns(wanted: list[str]) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.column_stack([vertices[name] for name in wanted]).astype(np.float32)

    centres = columns(_CENTRE)
    finite = np.isfinite(centres).all(1)
    if origin.any() or is_far(centres[finite]):
        centres = np.full(centres.shape, np.nan)
        centres[finite] = np.column_stack([vertices[name][finite] for name in _CENTRE]) + origin
    with np.errstate(invalid="ignore"):
        if set(_COLOR) <= set(names):
            colors = 0.5 + HARMONIC * columns(_COLOR)
        else:  # Bytes, or shares of one. A text file does not keep its types.
            colors = columns(_RGB)
            colors /= 255 if vertices[_RGB[0]].dtype.kind in "iu" or (colors > 2).any() else 1
        opacities = expit(columns(["opacity"])[:, 0])
    scales = [name for name in _SCALE if name in names]
    log_scales = columns(scales * 3 if len(scales) == 1 else scales)
    coefficients = np.empty((len(vertices), 3, 0), np.float32)
    if rest := _degree_1(names):
        coefficients = columns(rest).reshape(-1, 3, 3)
    return Splats(centres, columns(_ROTATION), log_scales, opacities, colors, coefficients)


def _read_vertices(path: Path, start: bytes) -> tuple[Array, Array]:
    """The vertex element's rows, and the (3,) origin of their positions."""
    if re.search(rb"\n *format +binary", start):
        return _binary_vertices(path, start.decode("ascii", "replace"))
    if b"ply" not in start[:256].replace(b"\0", b""):
        raise InputError(f"{path} is empty or not a PLY or .spz file")
    return _text_vertices(path, read_text(path, legacy=True))


def _binary_vertices(path: Path, start: str) -> tuple[Array, Array]:
    layouts, counts, origin, end = _header(path, start)
    *earlier, size = (count * row.itemsize for row, count in zip(layouts, counts, strict=True))
    if end + sum(earlier) + size > path.stat().st_size:
        raise InputError(f"{path} is truncated: its header claims more than the file holds")
    if not size:
        return np.empty(0, layouts[-1]), origin
    return np.memmap(path, layouts[-1], "r", end + sum(earlier), counts[-1]), origin


def _text_vertices(path: Path, text: str) -> tuple[Array, Array]:
    layouts, (*earlier, count), origin, end = _header(path, text[:_MAX_HEADER])
    rows = [line for line in text[end:].split("\n") if line.strip()][sum(earlier) :][:count]
    if len(rows) < count:
        raise InputError(f"{path} is truncated: it holds {len(rows):,} of {count:,} splats")
    layout = [(name, "f8") for name in layouts[-1].names or ()]
    return np.loadtxt(rows, layout, comments=None, ndmin=1) if rows else np.empty(0, layout), origin


def _header(path: Path, start: str) -> _Header:
    """The header, checked before any row is read: plyfile is shown it with every count at zero."""
    end = re.search(r"^[ \t]*end_header[ \t\r]*(\n|\Z)", start, re.MULTILINE)
    if not end:
        raise InputError(f"{path} is truncated or not a PLY file: it has no whole header")
    lines = (" ".join(line.split()) for line in start[: end.end()].split("\n"))
    text = "".join(f"{line}\n" for line in lines if line)
    counts = [int(count) for _, count in _ELEMENT.findall(text)]
    empty = PlyData.read(io.BytesIO(_ELEMENT.sub(r"\1 0", text).encode("ascii", "replace")))
    for element, count in zip(empty, counts, strict=True):
        if not 0 <= count <= MAX_SURFELS:
            raise InputError(f"{path} claims {count:,} elements; the limit is {MAX_SURFELS:,}")
        if count and any(isinstance(p, PlyListProperty) for p in element.properties):
            raise InputError(f"{path} is not a splat file: it holds lists, as a mesh does")
    if "vertex" not in empty:
        raise InputError(f"{path} is not a splat file: it has no vertex element")
    _check_properties(path, {each.name for each in empty["vertex"].properties})
    stated = _ORIGIN.search(text)
    origin = np.array(stated.groups() if stated else (0, 0, 0), np.float64)
    if np.abs(origin).max() > MAX_POSITION:
        raise InputError(f"{path} states an origin over {MAX_POSITION:g} m away")
    needed = [element.name for element in empty].index("vertex") + 1
    layouts = [element.dtype(empty.byte_order) for element in empty]
    return _Header(layouts[:needed], counts[:needed], origin, end.end())


def _check_properties(path: Path, names: set[str]) -> None:
    if "packed_position" in names:
        raise InputError(
            f"{path} is a compressed PLY, as SuperSplat writes it. Save it as a plain PLY or as "
            ".spz, there or with splat-transform."
        )
    color = _RGB if names >= set(_RGB) else _COLOR
    needed = *_CENTRE, *color, "opacity", _SCALE[0], *_ROTATION
    if missing := [name for name in needed if name not in names]:
        raise InputError(f"{path} is not a splat file: its vertices lack {', '.join(missing)}")
