"""The surfel map's mesh, fused from its own renders."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import cv2
import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from trace_core.arrays import Array
from trace_core.camera import Camera, Frame
from trace_core.mesh import Mesh
from trace_core.snapshot import Rendering
from trace_mapping.keyframes import Keyframe
from trace_mapping.settings import SurfelSettings
from trace_mapping.tsdf import fuse

_MIN_TRIANGLES = 50
_PAPER_SIDE, _PAPER_RANGE = 1024, 10.0
_SOLID = 0.5
_STEP = 0.12  # relative depth range within 3 x 3 pixels that marks a blend of two surfaces

Render = Callable[[Camera, Array], Rendering]


def mesh_from_renders(
    render: Render, keyframes: Sequence[Keyframe], settings: SurfelSettings
) -> Mesh:
    """Fuse the map's renders from each keyframe's pose, one at a time."""
    voxel = settings.mesh_voxel
    frames = (
        _published_frame(render, each)
        if settings.method == "paper"
        else _frame(render, each, voxel)
        for each in keyframes
    )
    return _without_crumbs(fuse(frames, voxel, settings.mesh_truncation * voxel))


def _zoomed(camera: Camera, zoom: float) -> Camera:
    width, height = (min(round(side * zoom), _PAPER_SIDE) for side in (camera.width, camera.height))
    return camera.resized(max(width, 1), max(height, 1))


def _as_bytes(color: Array) -> Array:
    return (np.clip(color, 0, 1) * 255 + 0.5).astype(np.uint8)


def _published_frame(render: Render, keyframe: Keyframe) -> Frame:
    camera = _zoomed(
        replace(keyframe.camera, far=_PAPER_RANGE), _PAPER_SIDE / keyframe.camera.width
    )
    shown = render(camera, keyframe.pose)
    return Frame(_as_bytes(shown.color), shown.depth, keyframe.pose, camera)


def _frame(render: Render, keyframe: Keyframe, voxel: float) -> Frame:
    """A render whose pixels are one voxel wide at the sensor's range, without doubtful depth."""
    sensor = keyframe.camera
    camera = _zoomed(sensor, min(sensor.far / voxel / sensor.fx, 2))
    shown = render(camera, keyframe.pose)
    depth = np.ascontiguousarray(shown.depth)
    spread = cv2.morphologyEx(depth, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
    depth[(shown.opacity < _SOLID) | (spread > _STEP * depth)] = 0
    color = shown.color / np.maximum(shown.opacity, _SOLID)[..., None]
    return Frame(_as_bytes(color), depth, keyframe.pose, camera)


def _without_crumbs(mesh: Mesh) -> Mesh:
    """Drop the connected pieces of fewer than _MIN_TRIANGLES triangles."""
    count, corners = len(mesh.vertices), mesh.triangles
    if not len(corners):
        return mesh
    edges = corners[:, :2].ravel(), corners[:, 1:].ravel()
    links = coo_matrix((np.ones(len(edges[0]), bool), edges), shape=(count, count))
    pieces, piece = connected_components(links, directed=False)
    kept = (np.bincount(piece[corners[:, 0]], minlength=pieces) >= _MIN_TRIANGLES)[piece]
    return mesh._replace(triangles=corners[kept[corners[:, 0]]]).compacted()
