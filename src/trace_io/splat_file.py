"""Surfels as a Gaussian-splat PLY, in the layout that INRIA's viewer reads by position."""

import io
import re
from pathlib import Path

import numpy as np
from plyfile import PlyData, PlyElement, PlyListProperty, PlyParseError
from scipy.spatial.transform import Rotation
from scipy.special import expit, logit

from trace_core.arrays import Array
from trace_core.errors import InputError
from trace_core.surfels import Surfels
from trace_io.files import atomic
from trace_io.text import read_text

MAX_SURFELS = 50_000_000

_HARMONIC = 0.28209479177387814
_THICKNESS = 1e-6  # metres: the third scale, which viewers of 3D splats need
_CENTRE, _COLOR = ["x", "y", "z"], [f"f_dc_{i}" for i in range(3)]
_SCALE, _ROTATION = [f"scale_{i}" for i in range(3)], [f"rot_{i}" for i in range(4)]
_REST = [f"f_rest_{i}" for i in range(45)]
_LAYOUT = [*_CENTRE, "nx", "ny", "nz", *_COLOR, *_REST, "opacity", *_SCALE, *_ROTATION]
_NEEDED = [*_CENTRE, *_COLOR, "opacity", *_SCALE[:2], *_ROTATION]
_MAX_HEADER = 65_536
_CHUNK = 100_000


def write_splats(path: Path, surfels: Surfels) -> None:
    """Save atomically. Confidence has no place in the layout; non-finite surfels are left out."""
    finite = np.flatnonzero(np.isfinite(np.column_stack(surfels[:5])).all(1))
    element = PlyElement.describe(np.empty(0, [(name, "<f4") for name in _LAYOUT]), "vertex")
    header = PlyData([element], byte_order="<").header.replace("vertex 0", f"vertex {len(finite)}")
    with atomic(path) as partial, partial.open("wb") as file:
        file.write(header.encode("ascii") + b"\n")
        for start in range(0, len(finite), _CHUNK):
            part = Surfels(*(column[finite[start : start + _CHUNK]] for column in surfels))
            file.write(_rows(part).data)


def _rows(surfels: Surfels) -> Array:
    rows = np.zeros((len(surfels.centres), len(_LAYOUT)), "<f4")
    for first, values in (
        ("x", surfels.centres),
        ("f_dc_0", (surfels.colors - 0.5) / _HARMONIC),
        ("opacity", logit(np.clip(surfels.opacities, 1e-6, 1 - 1e-6))[:, None]),
        ("scale_0", np.log(np.maximum(surfels.scales, _THICKNESS))),
        ("scale_2", np.log([[_THICKNESS]])),
        ("rot_0", surfels.rotations),
    ):
        rows[:, _LAYOUT.index(first) :][:, : values.shape[1]] = values
    return rows


def read_splats(path: Path) -> Surfels:
    """Read ours, 2DGS's or 3DGS's. A 3D splat is flattened along its shortest axis."""
    vertices = _read_vertices(path)
    names = vertices.dtype.names or ()

    def columns(wanted: list[str]) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.column_stack([vertices[name] for name in wanted]).astype(np.float32)
        if not np.isfinite(values).all():
            raise InputError(f"{path} holds NaN or infinity in {', '.join(wanted)}")
        return values

    rotations = columns(_ROTATION).astype(np.float64)
    lengths = np.linalg.norm(rotations, axis=1, keepdims=True)
    if (lengths == 0).any():
        raise InputError(f"{path} holds a rotation of length zero")
    scales = np.exp(np.clip(columns(_SCALE if _SCALE[2] in names else _SCALE[:2]), -30, 10))
    rotations, scales = _flattened(rotations / lengths, scales)
    return Surfels(
        columns(_CENTRE),
        rotations.astype(np.float32),
        scales,
        expit(columns(["opacity"])[:, 0]),
        np.clip(0.5 + _HARMONIC * columns(_COLOR), 0, 1e3),
        np.zeros(len(scales), np.float32),
    )


def _flattened(rotations: Array, scales: Array) -> tuple[Array, Array]:
    """Relabel each splat's axes so that the third is the shortest, and drop its scale."""
    if scales.shape[1] == 3:
        for axis in (0, 1):
            thin = (scales.argmin(1) == axis) & (scales[:, axis] < scales[:, 2])
            if thin.any():
                order = np.roll(np.arange(3), -axis - 1)
                axes = Rotation.from_quat(rotations[thin], scalar_first=True).as_matrix()
                rotations[thin] = Rotation.from_matrix(axes[..., order]).as_quat(scalar_first=True)
                scales[thin] = scales[thin][:, order]
    return rotations, scales[:, :2]


def _read_vertices(path: Path) -> Array:
    try:
        with path.open("rb") as file:
            start = file.read(_MAX_HEADER)
        if re.search(rb"\n *format +binary", start):
            return _binary_vertices(path, start.decode("ascii", "replace"))
        if b"ply" not in start[:256].replace(b"\0", b""):
            raise InputError(f"{path} is empty or not a PLY file")
        return _text_vertices(path, read_text(path, legacy=True))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except (PlyParseError, ValueError) as error:
        raise InputError(f"{path} is not a valid PLY file: {error}") from error


def _binary_vertices(path: Path, start: str) -> Array:
    header, offset = _header(path, start)
    *earlier, size = (e.count * e.dtype().itemsize for e in _up_to_vertices(header))
    if offset + sum(earlier) + size > path.stat().st_size:
        raise InputError(f"{path} is truncated: its header claims more than the file holds")
    layout, count = header["vertex"].dtype(header.byte_order), header["vertex"].count
    if not size:
        return np.empty(0, layout)
    return np.memmap(path, layout, "r", offset + sum(earlier), count)


def _text_vertices(path: Path, text: str) -> Array:
    header, offset = _header(path, text[:_MAX_HEADER])
    *earlier, count = (element.count for element in _up_to_vertices(header))
    rows = [line for line in text[offset:].split("\n") if line.strip()][sum(earlier) :][:count]
    if len(rows) < count:
        raise InputError(f"{path} is truncated: it holds {len(rows):,} of {count:,} splats")
    layout = [(field.name, "f8") for field in header["vertex"].properties]
    return np.loadtxt(rows, layout, comments=None, ndmin=1) if rows else np.empty(0, layout)


def _header(path: Path, start: str) -> tuple[PlyData, int]:
    """The elements without their rows, checked before any is read, and where the rows begin."""
    end = re.search(r"^[ \t]*end_header[ \t\r]*(\n|\Z)", start, re.MULTILINE)
    if not end:
        raise InputError(f"{path} is truncated or not a PLY file: it has no whole header")
    lines = filter(None, (" ".join(line.split()) for line in start[: end.end()].split("\n")))
    header = PlyData._parse_header(io.BytesIO("\n".join([*lines, ""]).encode("ascii", "replace")))
    for element in header:
        if not 0 <= element.count <= MAX_SURFELS:
            limit = f"the limit is {MAX_SURFELS:,}"
            raise InputError(f"{path} claims {element.count:,} elements; {limit}")
        if element.count and any(isinstance(p, PlyListProperty) for p in element.properties):
            raise InputError(f"{path} is not a splat file: it holds lists, as a mesh does")
    if "vertex" not in header:
        raise InputError(f"{path} is not a splat file: it has no vertex element")
    if missing := [name for name in _NEEDED if name not in header["vertex"]]:
        raise InputError(f"{path} is not a splat file: its vertices lack {', '.join(missing)}")
    return header, end.end()


def _up_to_vertices(header: PlyData) -> list[PlyElement]:
    names = [element.name for element in header]
    return list(header)[: names.index("vertex") + 1]
