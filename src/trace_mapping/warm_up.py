"""Compiling or loading the mapper's kernels before any clock runs."""

import numpy as np

from trace_core.camera import Camera, Frame
from trace_core.grid import Box
from trace_mapping.settings import SurfelSettings, VoxelSettings
from trace_mapping.voxels import VoxelMap

_CAMERA = Camera.from_fov((32, 32), (1.0, 1.0))
_FRAME = Frame(np.zeros((32, 32, 3), np.uint8), np.ones((32, 32), np.float32), np.eye(4), _CAMERA)
_BOX = Box(np.full(3, -1.0), np.full(3, 1.5))


def warm_up_voxels() -> None:
    voxels = VoxelMap(_BOX, VoxelSettings())
    voxels.integrate(_FRAME)
    voxels.space.distances(_BOX)


def warm_up_surfels(method: str = "adaptive") -> None:
    """Map a tiny wall. The kernels that only the Fisher score needs compile on first use."""
    from trace_mapping.surfel_map import SurfelMap

    surfels = SurfelMap(SurfelSettings.model_validate({"method": method, "backend": "cpu"}))
    for shift in (0.0, 0.5):
        pose = np.eye(4)
        pose[0, 3] = shift
        surfels.map_horizon([Frame(_FRAME.color, _FRAME.depth, pose, _CAMERA)])
    surfels.render(_CAMERA, _FRAME.pose)
    surfels.summary(VoxelMap(_BOX, VoxelSettings()).grid)


def warm_up(method: str = "adaptive") -> None:
    """`method` is `surfels.method`."""
    warm_up_voxels()
    warm_up_surfels(method)
