"""Surfels as a Gaussian-splat PLY, in the layout that INRIA's viewer reads by position."""

from pathlib import Path

import numpy as np
from plyfile import PlyData, PlyElement, PlyParseError
from scipy.spatial.transform import Rotation
from scipy.special import expit, logit

from trace_core.arrays import Array
from trace_core.errors import InputError
from trace_core.files import atomic
from trace_core.surfels import Surfels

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
    if missing := [n for n in _NEEDED if n not in names or vertices.dtype[n].kind not in "fiu"]:
        raise InputError(f"{path} is not a splat file: its vertices lack {', '.join(missing)}")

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
            _check_counts(path, file.read(_MAX_HEADER))
            file.seek(0)
            return PlyData.read(file)["vertex"].data
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except KeyError:
        raise InputError(f"{path} is not a splat file: it has no vertex element") from None
    except (PlyParseError, ValueError, OverflowError, TypeError) as error:
        raise InputError(f"{path} is truncated or not a PLY file: {error}") from error


def _check_counts(path: Path, start: bytes) -> None:
    """Refuse a header that claims more than the file can hold, before anything is allocated."""
    header, end, _ = start.partition(b"end_header")
    if not end:
        raise InputError(f"{path} is empty, truncated or not a PLY file: it has no whole header")
    count, needed = 0, 0
    for words in map(bytes.split, header.splitlines()):
        if words[:1] == [b"element"] and len(words) == 3:
            count = int(words[2])
            if not 0 <= count <= MAX_SURFELS:
                raise InputError(f"{path} claims {count:,} elements; the limit is {MAX_SURFELS:,}")
        elif words[:2] == [b"property", b"list"] and count:
            raise InputError(f"{path} is not a splat file: it holds lists, as a mesh does")
        elif words[:1] == [b"property"]:
            needed += count
    if needed > path.stat().st_size:
        raise InputError(f"{path} is truncated: its header claims more than the file holds")
