"""The surfel map's mesh: from its surfels, or fused from measured depth or from its renders."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Protocol

import numpy as np

from trace_core.arrays import Array
from trace_core.camera import Camera, Frame
from trace_core.grid import Box
from trace_core.jit import inlined, kernel
from trace_core.mesh import Mesh
from trace_core.progress import counted
from trace_core.snapshot import Rendering
from trace_core.surfels import Surfels
from trace_mapping.fusion.colors import paint
from trace_mapping.fusion.field import DepthField
from trace_mapping.fusion.sightings import confirmation
from trace_mapping.fusion.views import View
from trace_mapping.keyframes import Keyframe
from trace_mapping.memory import FUSED_PIXELS, release_freed
from trace_mapping.settings import SurfelSettings
from trace_mapping.surfel_field import SurfelField, reach_of
from trace_mapping.tsdf import BLOCK, fuse, joined, slabs, zero_level

_MIN_TRIANGLES = 50
_STRIP, _SAMPLES = 700_000, 50_000  # surfels that are meshed at a time, and that place the cuts
_PAPER_SIDE, _PAPER_RANGE = 1024, 10.0

Render = Callable[[Camera, Array], Rendering]


class SurfelSource(Protocol):
    """Surfels that need not all be in memory at once."""

    def __len__(self) -> int: ...

    def surfels(self, box: Box | None = None) -> Surfels: ...

    def sample(self, most: int) -> Surfels: ...


def mesh_of(
    settings: SurfelSettings,
    surfels: SurfelSource,
    keyframes: Sequence[Keyframe],
    render: Render,
) -> Mesh:
    """A map's surface, made in the way that the settings ask for."""
    release_freed()
    voxel, band = settings.mesh_voxel, settings.mesh_truncation * settings.mesh_voxel
    if settings.mesh_from_depth:
        mesh = mesh_from_depth((each.frame() for each in keyframes), len(keyframes), settings)
    elif settings.method == "paper":
        mesh = mesh_from_renders(render, keyframes, voxel, band)
    else:
        mesh = _pruned(joined(_surfel_slabs(surfels, voxel, settings.max_scale), voxel))
    release_freed()
    return mesh


def _surfel_slabs(source: SurfelSource, voxel: float, scale: float) -> Iterator[tuple[Mesh, int]]:
    """The surface that the surfels lie in, strip by strip. Few have over `scale` metres."""
    side, some = BLOCK * voxel, source.sample(_SAMPLES)
    shares = np.linspace(0, 1, len(source) // _STRIP + 2)[1:-1]
    cuts = np.unique(np.quantile(some.centres[:, 0], shares) // side) if len(shares) else ()
    margin = side + reach_of(some.scales.max(initial=scale), voxel)
    for first, beyond in pairwise([-np.inf, *cuts, np.inf]):
        strip = Box(
            (first * side - margin, -np.inf, -np.inf), (beyond * side + margin, np.inf, np.inf)
        )
        field = SurfelField(source.surfels(strip), voxel)
        yield from slabs(field.keys, field.values, voxel, (first, beyond))
        del field
        release_freed()


def mesh_from_depth(frames: Iterable[Frame], count: int, settings: SurfelSettings) -> Mesh:
    """The surface that `count` frames measured, without what they also show to be empty space."""
    voxel, pixels = settings.mesh_voxel, FUSED_PIXELS // max(count, 1)
    views = [View.of(frame, voxel, pixels) for frame in counted(frames, "reading depth", count)]
    field = DepthField(views, voxel, settings.mesh_truncation * voxel)
    mesh = zero_level(field.keys, field.values, voxel)
    if not len(mesh.triangles):
        return mesh
    support = confirmation(mesh.vertices, views, voxel)[mesh.triangles].min(1)
    kept = support > 0
    mesh = without_fragments(mesh._replace(triangles=mesh.triangles[kept]), support[kept])
    return mesh._replace(colors=paint(mesh.vertices, views, voxel))


def mesh_from_renders(
    render: Render, keyframes: Iterable[Keyframe], voxel: float, truncation: float
) -> Mesh:
    """Fuse the map's renders from each keyframe's pose, one at a time. Lengths are in metres."""
    frames = (_enlarged(render, each) for each in counted(keyframes, "fusing renders"))
    return without_fragments(fuse(frames, voxel, truncation))


def _enlarged(render: Render, keyframe: Keyframe) -> Frame:
    sensor = keyframe.camera
    height = min(max(round(sensor.height * _PAPER_SIDE / sensor.width), 1), _PAPER_SIDE)
    camera = replace(sensor, far=_PAPER_RANGE).resized(_PAPER_SIDE, height)
    shown = render(camera, keyframe.pose)
    color = (np.clip(shown.color, 0, 1) * 255 + 0.5).astype(np.uint8)
    return Frame(color, shown.depth, keyframe.pose, camera)


def without_fragments(mesh: Mesh, worth: Array | None = None) -> Mesh:
    """Drop the connected pieces of under _MIN_TRIANGLES triangles, each counted at its `worth`."""
    return _pruned(Mesh(*(np.array(each) for each in mesh)), worth)


def _pruned(mesh: Mesh, worth: Array | None = None) -> Mesh:
    """`without_fragments` in the mesh's own memory, which uses it up."""
    vertices, triangles, colors = mesh
    piece = _piece_by_vertex(triangles, len(vertices))
    worth = np.zeros(0) if worth is None else worth.astype(np.float64)
    count, kept = _prune(vertices, triangles, colors, piece, worth)
    return Mesh(vertices[:count], triangles[:kept], colors[:count])


def pieces(mesh: Mesh) -> Array:
    """(T,) the number of the connected piece that each triangle belongs to."""
    piece = _piece_by_vertex(mesh.triangles, len(mesh.vertices))
    return np.asarray(piece[mesh.triangles[:, 0]])


@inlined
def _root(parents: Array, vertex: int) -> int:
    while parents[vertex] != vertex:
        parents[vertex] = parents[parents[vertex]]
        vertex = parents[vertex]
    return vertex


@kernel
def _piece_by_vertex(triangles: Array, count: int) -> Array:
    """(V,) int32 from 0 on. SciPy's graph search would take five times the mesh's memory."""
    parents = np.arange(count, dtype=np.int32)
    for t in range(len(triangles)):
        for corner in (1, 2):
            a = _root(parents, np.int64(triangles[t, 0]))
            b = _root(parents, np.int64(triangles[t, corner]))
            parents[max(a, b)] = min(a, b)
    found = 0
    for vertex in range(count):  # Its parent comes before it, and has its number already.
        is_root = parents[vertex] == vertex
        parents[vertex] = found if is_root else parents[parents[vertex]]
        found += is_root
    return parents


@kernel
def _prune(
    vertices: Array, triangles: Array, colors: Array, piece: Array, worth: Array
) -> tuple[int, int]:
    """Move what stays to the front. Returns the numbers of its vertices and triangles."""
    sizes = np.zeros(piece.max() + 1 if len(piece) else 0)
    for t in range(len(triangles)):
        sizes[piece[triangles[t, 0]]] += worth[t] if len(worth) else 1.0
    count = kept = 0
    for vertex in range(len(piece)):  # `piece` becomes each one's new number.
        stays = sizes[piece[vertex]] >= _MIN_TRIANGLES
        piece[vertex] = count if stays else -1
        for k in range(3):
            vertices[count, k], colors[count, k] = vertices[vertex, k], colors[vertex, k]
        count += stays
    for t in range(len(triangles)):
        if piece[triangles[t, 0]] >= 0:
            for k in range(3):
                triangles[kept, k] = piece[triangles[t, k]]
            kept += 1
    return count, kept
