"""Meshes from depth images, by Open3D's truncated signed distance field (TSDF)."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import cv2
import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from trace_core.arrays import Array
from trace_core.camera import Camera, Frame
from trace_core.mesh import Mesh
from trace_core.poses import invert
from trace_core.snapshot import Rendering
from trace_mapping.keyframes import Keyframe
from trace_mapping.settings import SurfelSettings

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


def fuse(frames: Iterable[Frame], voxel: float, truncation: float) -> Mesh:
    """The surface of a TSDF with `voxel` and `truncation` in metres, out to each camera's range."""
    import open3d as o3d

    tensor, kinds = o3d.core.Tensor, (o3d.core.float32, o3d.core.uint16, o3d.core.uint16)
    volume = o3d.t.geometry.VoxelBlockGrid(
        ("tsdf", "weight", "color"), kinds, ((1), (1), (3)), voxel, 8, 20_000
    )
    for frame in frames:
        far = frame.camera.far
        scale = 65000 / far
        levels = np.where(frame.depth < far, frame.depth * scale + 0.5, 0).astype(np.uint16)
        if not levels[: len(levels) // 4 * 4 : 4, : levels.shape[1] // 4 * 4 : 4].any():
            continue  # Open3D looks for blocks at these pixels, and aborts if it finds none.
        depth = o3d.t.geometry.Image(tensor(levels))
        color = o3d.t.geometry.Image(tensor(np.ascontiguousarray(frame.color)))
        # Open3D truncates image coordinates, so its pixel centres lie at halves.
        lens = frame.camera.matrix() + np.array([[0, 0, 0.5], [0, 0, 0.5], [0, 0, 0]])
        camera = tensor(lens), tensor(invert(frame.pose)), scale, far, truncation / voxel
        volume.integrate(
            volume.compute_unique_block_coordinates(depth, *camera), depth, color, *camera
        )
    if volume.hashmap().size():
        surface = volume.extract_triangle_mesh(weight_threshold=0.5)
        if "indices" in surface.triangle and len(surface.triangle.indices):
            colors = np.clip(surface.vertex.colors.numpy() * 255 + 0.5, 0, 255).astype(np.uint8)
            return Mesh(surface.vertex.positions.numpy(), surface.triangle.indices.numpy(), colors)
    return Mesh(
        np.zeros((0, 3), np.float32), np.zeros((0, 3), np.int32), np.zeros((0, 3), np.uint8)
    )


def _without_crumbs(mesh: Mesh) -> Mesh:
    """Drop the connected pieces of fewer than _MIN_TRIANGLES triangles."""
    count, corners = len(mesh.vertices), mesh.triangles
    if not len(corners):
        return mesh
    edges = corners[:, :2].ravel(), corners[:, 1:].ravel()
    links = coo_matrix((np.ones(len(edges[0]), bool), edges), shape=(count, count))
    pieces, piece = connected_components(links, directed=False)
    kept = (np.bincount(piece[corners[:, 0]], minlength=pieces) >= _MIN_TRIANGLES)[piece]
    renumbered = np.cumsum(kept, dtype=np.int32) - 1
    return Mesh(mesh.vertices[kept], renumbered[corners[kept[corners[:, 0]]]], mesh.colors[kept])
