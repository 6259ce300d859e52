"""Compiling or loading the mapper's kernels before any clock runs."""

from dataclasses import replace

import numpy as np

from trace_core.camera import Camera, Frame
from trace_core.grid import Box
from trace_mapping.anchors import Moves
from trace_mapping.sensing.frontend import Frontend
from trace_mapping.sensing.settings import PROFILES, TrackingSettings
from trace_mapping.settings import SurfelSettings, VoxelSettings
from trace_mapping.voxels import MovableVoxelMap, VoxelMap

_CAMERA = Camera.from_fov((32, 32), (1.0, 1.0))
_FRAME = Frame(np.zeros((32, 32, 3), np.uint8), np.ones((32, 32), np.float32), np.eye(4), _CAMERA)
_BOX = Box(np.full(3, -1.0), np.full(3, 1.5))


def warm_up_voxels() -> None:
    voxels = VoxelMap(_BOX, VoxelSettings())
    voxels.integrate(_FRAME)
    voxels.space.distances(_BOX)


def warm_up_tracking(settings: TrackingSettings) -> None:
    """Follow a camera along a speckled wall, and move its voxels."""
    frontend, rng = Frontend(settings), np.random.default_rng(0)
    color = rng.integers(256, size=(96, 96, 3), dtype=np.uint8)
    frame = Frame(color, np.ones((96, 96), np.float32), np.eye(4), _CAMERA.resized(96, 96))
    for shift in (0.0, 0.0, 0.4, 0.8):
        pose = np.eye(4)
        pose[0, 3] = shift
        moved = np.roll(color, -round(shift * frame.camera.fx), 1)
        frontend.process(replace(frame, color=moved, pose=pose))
    if settings.correct_poses:
        voxels = MovableVoxelMap(_BOX, VoxelSettings())
        voxels.close_submap(np.eye(4))
        voxels.follow(pose[None])


def warm_up_surfels(method: str = "adaptive", real: bool = False) -> None:
    """Map a tiny wall, as a `real` camera's if asked. The Fisher score compiles on first use."""
    from trace_mapping.merging import merge_plain
    from trace_mapping.store import SurfelStore
    from trace_mapping.surfel_map import SurfelMap

    chosen = {"method": method, "backend": "cpu"} | (PROFILES["real"]["surfels"] if real else {})
    surfels, depth = SurfelMap(SurfelSettings.model_validate(chosen)), _FRAME.depth.copy()
    depth[0, 0] = 0
    for shift in (0.0, 0.5):
        pose = np.eye(4)
        pose[0, 3] = shift
        surfels.map_horizon([Frame(_FRAME.color, depth, pose, _CAMERA)])
    surfels.follow(Moves(np.zeros(1, int), np.eye(4)[None]))
    surfels.render(_CAMERA, _FRAME.pose)
    surfels.summary(VoxelMap(_BOX, VoxelSettings()).grid)
    store = SurfelStore()
    index = store.add(surfels.surfels())
    merge_plain(store.subset(index), surfels.settings)


def warm_up(method: str = "adaptive") -> None:
    """`method` is `surfels.method`."""
    warm_up_voxels()
    warm_up_surfels(method)
