"""Triangle meshes as PLY files."""

from pathlib import Path

import numpy as np
from plyfile import PlyData, PlyElement

from trace_core.mesh import Mesh
from trace_io.files import atomic
from trace_io.origin import is_far


def write_mesh(path: Path, mesh: Mesh) -> None:
    """Save as a binary PLY, atomically. Positions far from the origin get double precision."""
    real = "<f8" if is_far(mesh.vertices) else "<f4"
    layout = [(name, real) for name in "xyz"] + [(c, "u1") for c in ("red", "green", "blue")]
    vertices = np.rec.fromarrays([*mesh.vertices.T, *mesh.colors.T], dtype=layout)
    faces = np.empty(len(mesh.triangles), [("count", "u1"), ("indices", "<i4", 3)])
    faces["count"], faces["indices"] = 3, mesh.triangles
    # plyfile writes list properties row by row, which takes seconds for a million faces.
    face_header = PlyElement.describe(np.empty(0, [("vertex_indices", "<i4", 3)]), "face")
    header = PlyData([PlyElement.describe(vertices, "vertex"), face_header], byte_order="<")
    text = header.header.replace("element face 0", f"element face {len(faces)}")
    with atomic(path) as partial, partial.open("wb") as file:
        file.write(text.encode("ascii") + b"\n")
        file.write(vertices.view(np.uint8).data)
        file.write(faces.view(np.uint8).data)
