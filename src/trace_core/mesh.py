"""A coloured triangle mesh as plain data."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
from plyfile import PlyData, PlyElement

from trace_core import poses
from trace_core.arrays import Array
from trace_core.files import atomic


class Mesh(NamedTuple):
    vertices: Array  #: (V, 3) metres
    triangles: Array  #: (T, 3) vertex indices
    colors: Array  #: (V, 3) uint8 RGB

    def transformed(self, motion: Array) -> Mesh:
        """The same mesh after a (4, 4) rigid motion."""
        return self._replace(vertices=poses.transform(motion, self.vertices))

    def compacted(self) -> Mesh:
        """The same triangles, without the vertices that none of them uses."""
        used = np.zeros(len(self.vertices), bool)
        used[self.triangles] = True
        renumbered = np.cumsum(used, dtype=np.int32) - 1
        return Mesh(self.vertices[used], renumbered[self.triangles], self.colors[used])

    def write(self, path: Path) -> None:
        """Save as a binary PLY, atomically."""
        layout = [(name, "<f4") for name in "xyz"] + [(c, "u1") for c in ("red", "green", "blue")]
        vertices = np.rec.fromarrays([*self.vertices.T, *self.colors.T], dtype=layout)
        faces = np.empty(len(self.triangles), [("count", "u1"), ("indices", "<i4", 3)])
        faces["count"], faces["indices"] = 3, self.triangles
        # plyfile writes list properties row by row, which takes seconds for a million faces.
        face_header = PlyElement.describe(np.empty(0, [("vertex_indices", "<i4", 3)]), "face")
        header = PlyData([PlyElement.describe(vertices, "vertex"), face_header], byte_order="<")
        text = header.header.replace("element face 0", f"element face {len(faces)}")
        with atomic(path) as partial, partial.open("wb") as file:
            file.write(text.encode("ascii") + b"\n")
            file.write(vertices.tobytes())
            file.write(faces.tobytes())
