"""A coloured triangle mesh as plain data."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from trace_core import poses
from trace_core.arrays import Array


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

    def chunks(self, size: int) -> Iterator[Mesh]:
        """Runs of `size` triangles, each with the stretch of vertices that it spans."""
        for start in range(0, len(self.triangles), size):
            corners = self.triangles[start : start + size]
            first = corners.min()
            span = slice(first, corners.max() + 1)
            yield Mesh(self.vertices[span], corners - first, self.colors[span])
