"""The true scene: what a perfect camera sees of it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numba import prange

from trace_core.arrays import Array
from trace_core.camera import Camera
from trace_core.jit import parallel_kernel
from trace_core.mesh import Mesh
from trace_io.scenes.model import Part, join
from trace_sim_bridge.geometry import Geometry
from trace_sim_bridge.shading import Palette
from trace_sim_bridge.zbuffer import ZBuffer


class Scene(Geometry):
    """Coloured true geometry, with z up."""

    def __init__(self, parts: Sequence[Part]) -> None:
        super().__init__(*join(parts))
        self._parts = parts

    @cached_property
    def _palette(self) -> Palette:
        return Palette.of(self._parts, self)

    @cached_property
    def _zbuffer(self) -> ZBuffer:
        return ZBuffer(self.vertices, self.triangles)

    def draw(self, camera: Camera, pose: Array, color: bool = True) -> tuple[Array | None, Array]:
        """(H, W, 3) uint8 RGB if asked for, and (H, W) float32 z-depth, infinite for a miss."""
        if not color:
            return None, self._zbuffer.depth(camera, pose)
        rays = np.empty((camera.height, camera.width, 6), np.float32)
        to_world = pose[:3, :3] @ np.linalg.inv(camera.matrix())
        _aim(np.array(pose[:3, 3], np.float32), to_world.astype(np.float32), rays)
        hits = self.cast_rays(rays)
        footprint = np.empty_like(hits.distance)
        _footprints(rays, hits.distance, hits.normal, camera.fx * camera.fy, footprint)
        return self._palette.colors(hits.triangle, hits.weights, footprint), hits.distance

    def close(self) -> None:
        """As a back end, a scene holds nothing outside this process."""

    def mesh(self) -> Mesh:
        """The triangles, each vertex with the mean colour of the surface around it."""
        corner = np.zeros(len(self.vertices), np.int64)
        corner[self.triangles.ravel()] = np.arange(self.triangles.size)
        triangle = (corner // 3).astype(np.uint32)
        weights = np.eye(3, dtype=np.float32)[corner % 3, 1:].copy()
        colors = self._palette.colors(triangle, weights, 2 * self.areas[triangle])
        return Mesh(self.vertices, self.triangles.astype(np.int32), colors)


@parallel_kernel
def _aim(origin: Array, to_world: Array, rays: Array) -> None:
    for y in prange(rays.shape[0]):
        row = rays[y]
        for k in range(3):
            first, step = to_world[k, 1] * np.float32(y) + to_world[k, 2], to_world[k, 0]
            for x in range(rays.shape[1]):
                row[x, k], row[x, 3 + k] = origin[k], first + step * np.float32(x)


@parallel_kernel
def _footprints(rays: Array, depth: Array, normal: Array, focal_area: float, areas: Array) -> None:
    """Square metres of surface that each pixel covers."""
    for y in prange(rays.shape[0]):
        for x in range(rays.shape[1]):
            slant = np.float32(0)
            for k in range(3):
                slant += rays[y, x, 3 + k] * normal[y, x, k]
            areas[y, x] = depth[y, x] ** 2 / (np.float32(focal_area) * abs(slant))
