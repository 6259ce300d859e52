"""Rays, distances and samples on a triangle mesh, on Open3D's ray caster."""

from __future__ import annotations

from functools import cached_property

import numba
import numpy as np
import open3d as o3d

from trace_core.arrays import Array
from trace_core.grid import Box, Grid
from trace_core.jit import kernel
from trace_core.staging import Hits
from trace_io.scenes.model import area_vectors


class Geometry:
    """(V, 3) vertices in metres and (T, 3) triangles. Every surface is two-sided."""

    def __init__(self, vertices: Array, triangles: Array) -> None:
        self.vertices = np.ascontiguousarray(vertices, np.float32)
        self.triangles = np.ascontiguousarray(triangles, np.uint32)
        self._caster = o3d.t.geometry.RaycastingScene(nthreads=numba.get_num_threads())
        self._caster.add_triangles(_tensor(self.vertices), _tensor(self.triangles))

    @cached_property
    def bounds(self) -> Box:
        return Box.around(self.vertices)

    @cached_property
    def areas(self) -> Array:
        """(T,) square metres."""
        return triangle_areas(self.vertices, self.triangles)

    def subset(self, chosen: Array) -> Geometry:
        """The triangles that a (T,) bool mask picks. If none, one that is out of every reach."""
        if chosen.any():
            return Geometry(self.vertices, self.triangles[chosen])
        return Geometry(self.bounds.upper + 100 + np.eye(3), np.arange(3)[None])

    def cast_rays(self, rays: Array) -> Hits:
        """Follow (..., 6) float32 rays: an origin, then a direction."""
        hits = self._caster.cast_rays(_tensor(rays), nthreads=numba.get_num_threads())
        names = "t_hit", "primitive_ids", "primitive_uvs", "primitive_normals"
        return Hits(*(hits[name].numpy() for name in names))

    def cast(self, origins: Array, directions: Array) -> Hits:
        """Follow rays from (..., 3) origins along (..., 3) directions, which broadcast."""
        halves = np.broadcast_arrays(origins, directions)
        return self.cast_rays(np.concatenate(halves, axis=-1, dtype=np.float32))

    def closest(self, points: Array) -> Array:
        """(..., 3) the surface points nearest to (..., 3) points."""
        query = _tensor(np.ascontiguousarray(points, np.float32).reshape(-1, 3))
        found = self._caster.compute_closest_points(query, nthreads=numba.get_num_threads())
        return found["points"].numpy().reshape(np.shape(points))

    def distance(self, points: Array) -> Array:
        """(...) metres from (..., 3) points to the surface."""
        return np.linalg.norm(self.closest(points) - points, axis=-1)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """(count, 3) points spread evenly over the surface."""
        return sample_surface(self.vertices, self.triangles, count, rng)

    def occupancy(self, grid: Grid) -> Array:
        """(X, Y, Z) bool: cells that the surface crosses. A closed surface leaves no gap."""
        occupied = np.zeros(grid.shape, bool)
        _mark_cells((self.vertices - grid.origin) / grid.cell, self.triangles, occupied)
        return occupied


def triangle_areas(vertices: Array, triangles: Array) -> Array:
    """(T,) square metres."""
    return np.asarray(np.linalg.norm(area_vectors(vertices, triangles), axis=1))


def sample_surface(
    vertices: Array, triangles: Array, count: int, rng: np.random.Generator
) -> Array:
    """(count, 3) points spread evenly over triangles."""
    total = np.cumsum(triangle_areas(vertices, triangles), dtype=np.float64)
    chosen = np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])
    return np.einsum("nc,ncd->nd", rng.dirichlet(np.ones(3), count), vertices[triangles[chosen]])


def _tensor(array: Array) -> o3d.core.Tensor:
    return o3d.core.Tensor.from_numpy(array)


@kernel
def _mark_cells(vertices: Array, triangles: Array, occupied: Array) -> None:
    """Walk each triangle in steps of at most half a cell. Vertices are in cell units."""
    nx, ny, nz = occupied.shape
    for t in range(len(triangles)):
        a, b, c = vertices[triangles[t, 0]], vertices[triangles[t, 1]], vertices[triangles[t, 2]]
        longest = base = 0.0
        for k in range(3):
            longest = max(longest, abs(b[k] - a[k]), abs(c[k] - a[k]))
            base = max(base, abs(c[k] - b[k]))
        rows = int(2 * longest) + 1
        for row in range(rows + 1):
            down = row / rows
            columns = int(2 * base * down) + 1
            for column in range(columns + 1):
                across = down * column / columns
                x = a[0] + down * (b[0] - a[0]) + across * (c[0] - b[0])
                y = a[1] + down * (b[1] - a[1]) + across * (c[1] - b[1])
                z = a[2] + down * (b[2] - a[2]) + across * (c[2] - b[2])
                if 0 <= x < nx and 0 <= y < ny and 0 <= z < nz:
                    occupied[int(x), int(y), int(z)] = True
