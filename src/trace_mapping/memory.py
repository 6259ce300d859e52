"""Estimating a mission's memory before it starts, and keeping it down."""

import ctypes
import math
from pathlib import Path

import numpy as np
import psutil

from trace_core.camera import Camera
from trace_core.errors import InputError
from trace_core.grid import Box
from trace_mapping.settings import SurfelSettings, VoxelSettings

_LIBRARIES = 700e6
_PER_CELL, _PER_VOXEL = 4, 100  # bytes, with the planner's and the checkpoint's copies
_PER_SURFEL = 330  # 196 stored, and the largest array again while it is sorted
_PER_PIXEL = 450  # one view's work space
_PER_KEYFRAME_PIXEL = 5.5
_MOST_CELLS = 2**31 - 1  # the kernels index cells with 32 bits
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def _cells(box: Box, size: float) -> float:
    return float(np.prod(np.maximum(np.ceil(box.extent / size), 1)))


def check_cells(box: Box, settings: VoxelSettings) -> None:
    """Refuse a box with too many cells."""
    cells = _cells(box, min(settings.fine_size, settings.size))
    limit = min(settings.max_cells, _MOST_CELLS)
    if not cells <= limit:
        size = " x ".join(f"{side:.3g}" for side in box.extent)
        raise InputError(
            f"a box of {size} m needs {cells:.3g} cells, over the limit of {limit:.3g} "
            "(voxels.max_cells). Is it in metres? Otherwise map a smaller box."
        )


def estimate(
    box: Box | None, camera: Camera, voxels: VoxelSettings, surfels: SurfelSettings
) -> dict[str, float]:
    """Bytes that each part takes once surfels and keyframes reach their caps, by what limits it."""
    pixels = camera.width * camera.height
    grids = 0.0
    if box is not None:
        grids = _PER_CELL * _cells(box, voxels.fine_size) + _PER_VOXEL * _cells(box, voxels.size)
    return {
        "libraries": _LIBRARIES,
        "voxels (the box, voxels.size)": grids,
        "surfels (surfels.max_surfels)": _PER_SURFEL * surfels.max_surfels,
        "keyframes (the image size, surfels.max_keyframes)": pixels
        * (_PER_PIXEL + _PER_KEYFRAME_PIXEL * surfels.max_keyframes),
    }


def release_freed() -> None:
    """Hand freed memory back to the system. glibc otherwise keeps the gaps between keyframes."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def _installed() -> float:
    try:
        limit = float(_CONTAINER_LIMIT.read_text())
    except (OSError, ValueError):
        limit = math.inf
    return min(psutil.virtual_memory().total, limit)


def check_memory(
    box: Box | None, camera: Camera, voxels: VoxelSettings, surfels: SurfelSettings
) -> None:
    """Refuse a mission that could outgrow this machine, naming its largest part."""
    if box is not None:
        check_cells(box, voxels)
    parts, installed = estimate(box, camera, voxels, surfels), _installed()
    if sum(parts.values()) > installed:
        largest = max(parts, key=parts.__getitem__)
        raise InputError(
            f"the map could need {sum(parts.values()) / 1e9:.1f} GB of memory and there are "
            f"{installed / 1e9:.1f} GB. The largest part is {parts[largest] / 1e9:.1f} GB of "
            f"{largest}."
        )
