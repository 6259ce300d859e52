"""The ergodic metric: how evenly the keyframes have dwelt on what there is to see.

It is measured on the true surfaces, so that it is the same for every planner.
"""

import numpy as np

from trace_core.arrays import Array
from trace_core.grid import Grid
from trace_core.staging import Workspace
from trace_sim_bridge.world import World

#: The kernel: footprints count alike in a voxel of this share of the camera's range, on surfaces
#: that face the same of six ways.
_VOXEL = 0.06
#: The share of even dwell that is mixed in, so that an unseen surface costs 9 and not infinity.
_FLOOR = 0.01
#: Poses that stand for the workspace, and rays along each side of one of them and of a keyframe.
_POSES, _POSE_RAYS, _KEYFRAME_RAYS = 2048, 10, 24


class Ergodicity:
    """The power divergence, sum of phi * sqrt(phi / C) minus 1, which is 0 only where C = phi.

    The information phi is where the pixels of views from all over the workspace fall, and the
    dwell C is where those of the keyframes do.
    """

    def __init__(self, world: World, workspace: Workspace) -> None:
        self._world = world
        self._grid = Grid.covering(world.box, _VOXEL * world.camera.far)
        ends = self._ends(workspace.draw(_POSES, np.random.default_rng(0)), _POSE_RAYS)
        self._patches, counts = np.unique(ends[ends >= 0], return_counts=True)
        self._information = counts / max(counts.sum(), 1)

    def along(self, keyframes: Array, counts: Array) -> list[float | None]:
        """The metric after each of the rising `counts` of (N, 4, 4) true keyframe poses."""
        phi, patches = self._information, self._patches
        dwell, total = np.zeros(len(phi)), 0
        values: list[float | None] = []
        for batch in np.split(keyframes, counts)[:-1]:
            ends = self._ends(batch, _KEYFRAME_RAYS).ravel()
            known = np.searchsorted(patches, ends[np.isin(ends, patches)])
            dwell += np.bincount(known, minlength=len(phi))
            total += int(np.count_nonzero(ends >= 0))
            mixed = (1 - _FLOOR) * dwell / max(total, 1) + _FLOOR * phi
            values.append(float(phi @ np.sqrt(phi / mixed) - 1) if len(phi) else None)
        return values

    def _ends(self, poses: Array, side: int) -> Array:
        """(N, side^2) the patch that each ray of (N, 4, 4) poses meets; -1 if none in range."""
        if not len(poses):
            return np.zeros((0, side**2), int)
        camera, grid = self._world.camera, self._grid
        pixels = camera.resized(side, side).rays().reshape(-1, 3)
        origins, rays = poses[:, None, :3, 3], np.einsum("nij,rj->nri", poses[:, :3, :3], pixels)
        hits = self._world.scene.cast(origins, rays)
        measured = (hits.distance >= camera.near) & (hits.distance <= camera.far)
        points = origins + rays * np.where(measured, hits.distance, 0)[..., None]
        voxels = np.ravel_multi_index(tuple(grid.index(points).T), grid.shape, "clip").T
        facing = hits.normal * -np.sign(np.einsum("nri,nri->nr", hits.normal, rays))[..., None]
        ways = np.concatenate([facing, -facing], -1).argmax(-1)
        return np.where(measured, 6 * voxels + ways, -1)
