"""Estimating a mission's memory before it starts, and keeping it down."""

import ctypes
import logging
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
_PER_SAVED_SURFEL, _PER_TRIANGLE = 100, 150  # while the map is saved, meshed, scored and reported
_PER_STRIP_TRIANGLE = 40  # in a mesh from surfels, which is made strip by strip
_PER_SAVED_TRIANGLE = 21  # in mesh.ply
_MESHING = 200e6  # the work space of one slab of voxels
FUSED_PIXELS = 40_000_000  #: the most that a mesh from depth is fused from, in all its frames
_PER_FUSED_PIXEL = 8
_MEAN_SPACING = 0.04  # metres, at most, between the surfels of a whole map
_PER_HARMONICS = 36
_CLUTTER = 3  # the most surface that a box is taken to hold, as a multiple of its own
_SAVE = "the final save (surfels.max_surfels, surfels.mesh_voxel)"
_MOST_CELLS = 2**31 - 1  # the kernels index cells with 32 bits
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")

_log = logging.getLogger(__name__)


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
    in_strips = surfels.method == "adaptive" and not surfels.mesh_from_depth
    per_triangle = _PER_STRIP_TRIANGLE if in_strips else _PER_TRIANGLE
    saved = _PER_SAVED_SURFEL * surfels.max_surfels + per_triangle * _triangles(box, surfels)
    if surfels.mesh_from_depth:
        frames = max(surfels.mesh_frames, surfels.max_keyframes)
        saved += _PER_FUSED_PIXEL * min(pixels * frames, FUSED_PIXELS)
    per_surfel = _PER_SURFEL + _PER_HARMONICS * (surfels.harmonic_rate > 0)
    return {
        "libraries": _LIBRARIES,
        "voxels (the box, voxels.size)": grids,
        "surfels (surfels.max_surfels)": per_surfel * surfels.max_surfels,
        "keyframes (the image size, surfels.max_keyframes)": pixels
        * (_PER_PIXEL + _PER_KEYFRAME_PIXEL * surfels.max_keyframes),
        _SAVE: _MESHING + saved,
    }


def _triangles(box: Box | None, surfels: SurfelSettings) -> float:
    """The largest mesh: that of a full map of plain surfaces, on which surfels are widest.

    A map with pages is never full, so only its box limits it.
    """
    area = surfels.max_surfels * min(surfels.seed_spacing, _MEAN_SPACING) ** 2
    if box is not None:
        most = _CLUTTER * 2 * float(box.extent @ np.roll(box.extent, 1))
        area = most if surfels.pages else min(area, most)
    return 2 * area / surfels.mesh_voxel**2


def check_remeshing(file_bytes: int, before: float, voxel: float) -> None:
    """Refuse too fine a `voxel` for a surface whose file has `file_bytes` at the one `before`."""
    triangles = file_bytes / _PER_SAVED_TRIANGLE * (before / voxel) ** 2
    need, installed = _LIBRARIES + _MESHING + _PER_TRIANGLE * triangles, _installed()
    if voxel < before and need > installed:
        raise InputError(
            f"surfels.mesh_voxel={voxel:g} gives about {triangles / 1e6:,.0f} million triangles, "
            f"which need {need / 1e9:.1f} GB of memory, and there are {installed / 1e9:.1f} GB"
        )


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
    """Refuse a mission that could outgrow this machine, naming its largest part.

    If only the final save could, it is a warning: few maps grow that large, and the checkpoint
    and the splats are written before the mesh is made.
    """
    if box is not None:
        check_cells(box, voxels)
    parts, installed = estimate(box, camera, voxels, surfels), _installed()
    total = sum(parts.values())
    if total <= installed:
        return
    save = parts.pop(_SAVE)
    need = f"could need {total / 1e9:.1f} GB of memory and there are {installed / 1e9:.1f} GB"
    if total - save > installed:
        largest = max(parts, key=parts.__getitem__)
        raise InputError(
            f"the map {need}. While it grows, the largest part is {parts[largest] / 1e9:.1f} GB "
            f"of {largest}."
        )
    _log.warning("A full map %s. %.1f GB of that is for %s.", need, save / 1e9, _SAVE)
