"""Triangle meshes as PLY files."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured
from plyfile import PlyData, PlyElement, PlyParseError

from trace_core import poses
from trace_core.arrays import Array
from trace_core.mesh import Mesh
from trace_io.files import atomic
from trace_io.origin import is_far

_CHUNK = 500_000
_RGB = "red", "green", "blue"
_FACE = np.dtype([("count", "u1"), ("indices", "<i4", 3)])


def write_mesh(path: Path, mesh: Mesh, motion: Array | None = None) -> None:
    """Save as a binary PLY, atomically, after a (4, 4) rigid motion if one is given.

    Positions far from the origin get double precision.
    """

    def positions(start: int) -> Array:
        some = mesh.vertices[start : start + _CHUNK]
        return some if motion is None else poses.transform(motion, some)

    starts = range(0, len(mesh.vertices), _CHUNK)
    real = "<f8" if any(is_far(positions(start)) for start in starts) else "<f4"
    layout = [(name, real) for name in "xyz"] + [(c, "u1") for c in _RGB]
    # plyfile writes list properties row by row, which takes seconds for a million faces.
    empty: dict[str, Any] = {"vertex": layout, "face": [("vertex_indices", "<i4", 3)]}
    elements = [PlyElement.describe(np.empty(0, row), name) for name, row in empty.items()]
    text = PlyData(elements, byte_order="<").header
    text = text.replace("vertex 0", f"vertex {len(mesh.vertices)}")
    text = text.replace("face 0", f"face {len(mesh.triangles)}")
    with atomic(path) as partial, partial.open("wb") as file:
        file.write(text.encode("ascii") + b"\n")
        for start in starts:
            columns = [*positions(start).T, *mesh.colors[start : start + _CHUNK].T]
            file.write(np.rec.fromarrays(columns, dtype=layout).view(np.uint8).data)
        for start in range(0, len(mesh.triangles), _CHUNK):
            corners = mesh.triangles[start : start + _CHUNK]
            faces = np.empty(len(corners), _FACE)
            faces["count"], faces["indices"] = 3, corners
            file.write(faces.view(np.uint8).data)


def map_mesh(path: Path) -> Mesh | None:
    """A file that `write_mesh` wrote, read only as it is used; None for any other."""
    try:
        file = PlyData.read(path, mmap="r", known_list_len={"face": {"vertex_indices": 3}})
        vertices = file["vertex"].data
        positions, colors = (
            structured_to_unstructured(vertices[names]) for names in (["x", "y", "z"], [*_RGB])
        )
        return Mesh(positions, file["face"]["vertex_indices"], colors)
    except (OSError, ValueError, LookupError, PlyParseError):
        return None
