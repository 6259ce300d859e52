"""The baseline that needs no training: an Open3D TSDF, rendered by ray-casting its mesh."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import open3d as o3d

from trace_core.arrays import Array
from trace_core.camera import Camera, Frame
from trace_mapping.tsdf import fuse


class View(NamedTuple):
    color: Array  #: (H, W, 3) in [0, 1], over black
    depth: Array  #: (H, W) metres, 0 for none


class Tsdf:
    def __init__(self, frames: Iterable[Frame], voxel: float) -> None:
        self._mesh = fuse(frames, voxel, 4 * voxel)
        self._scene = o3d.t.geometry.RaycastingScene()
        self._scene.add_triangles(self._mesh.vertices, self._mesh.triangles.astype(np.uint32))

    def render(self, camera: Camera, pose: Array) -> View:
        directions = camera.rays() @ pose[:3, :3].T
        rays = np.concatenate([np.broadcast_to(pose[:3, 3], directions.shape), directions], -1)
        hits = {k: v.numpy() for k, v in self._scene.cast_rays(rays.astype(np.float32)).items()}
        hit = np.isfinite(hits["t_hit"])
        u, v = hits["primitive_uvs"][hit].T
        corners = self._mesh.colors[self._mesh.triangles[hits["primitive_ids"][hit]]] / 255
        color = np.zeros(directions.shape, np.float32)
        color[hit] = np.einsum("kn,nkc->nc", [1 - u - v, u, v], corners)
        return View(color, np.where(hit, hits["t_hit"], 0))
