"""Meshes from signed distances in sparse voxel blocks, and from depth images, by Open3D's TSDF.

Open3D is imported on first use, so that nodes which never mesh do not load it.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from trace_core.arrays import Array
from trace_core.camera import Frame
from trace_core.mesh import Mesh
from trace_core.poses import invert
from trace_core.progress import counted
from trace_mapping.memory import release_freed

BLOCK = 8  # voxels a side
KEY_BITS = 20  # for each axis, in a block's code
_ATTRIBUTES = "tsdf", "weight", "color"
#: Blocks meshed at a time. Meshing needs more memory than the volume itself.
_SLAB_BLOCKS = 6000
_EMPTY = Mesh(np.zeros((0, 3), np.float32), np.zeros((0, 3), np.int32), np.zeros((0, 3), np.uint8))

#: From (M,) block numbers to their voxels, each (M, k, j, i, channels): the signed distance,
#: positive outside; a weight, 0 where the distance is unknown; and RGB from 0 to 255.
Values = Callable[[Array], Sequence[Array]]


def block_codes(keys: Array) -> Array:
    """One int64 for each of (..., 3) whole-numbered keys."""
    x, y, z = np.moveaxis(keys.astype(np.int64) + (1 << KEY_BITS - 1), -1, 0)
    return (x << KEY_BITS | y) << KEY_BITS | z


def block_keys(codes: Array) -> Array:
    """(N, 3) int32 keys from their (N,) codes."""
    places = np.unravel_index(codes, (1 << KEY_BITS,) * 3)
    return np.column_stack(places).astype(np.int32) - (1 << KEY_BITS - 1)


def fuse(frames: Iterable[Frame], voxel: float, truncation: float, least_views: int = 1) -> Mesh:
    """The surface of a TSDF with `voxel` and `truncation` in metres, out to each camera's range.

    A voxel that fewer than `least_views` frames saw is unknown.
    """
    volume = _volume(voxel, 20_000)
    for frame in frames:
        _integrate(volume, frame, truncation / voxel)
    if not volume.hashmap().size():
        return _EMPTY
    slots = volume.hashmap().active_buf_indices().numpy()

    def values(chosen: Array) -> list[Array]:
        tsdf, views, color = (volume.attribute(name).numpy()[slots[chosen]] for name in _ATTRIBUTES)
        return [tsdf, views >= least_views, color]

    return zero_level(volume.hashmap().key_tensor().numpy()[slots], values, voxel)


def zero_level(keys: Array, values: Values, voxel: float) -> Mesh:
    """The surface of a field that is given in the blocks with (N, 3) int32 `keys`.

    Voxel (i, j, k) of a block lies at `voxel` * (BLOCK * key + (i, j, k)) metres.
    """
    return joined(slabs(keys, values, voxel), voxel)


def slabs(
    keys: Array, values: Values, voxel: float, within: tuple[float, float] = (-np.inf, np.inf)
) -> Iterator[tuple[Mesh, int]]:
    """`zero_level` in pieces along x, each with the x of the blocks before which it ends.

    They cover only the blocks from the first x of `within` to before the second.
    """
    layers = np.sort(keys[(keys[:, 0] >= within[0]) & (keys[:, 0] < within[1]), 0])
    cuts = np.unique([*layers[::_SLAB_BLOCKS], *(layers[-1:] + 1)])
    for first, beyond in counted(pairwise(cuts), "meshing", max(len(cuts) - 1, 0)):
        # A slab's last cubes have corners in the next layer of blocks.
        chosen = np.flatnonzero((keys[:, 0] >= first) & (keys[:, 0] <= beyond))
        mesh = _surface(keys[chosen], values(chosen), voxel)
        own = mesh.vertices[mesh.triangles, 0].mean(1) < beyond * BLOCK * voxel
        yield mesh._replace(triangles=mesh.triangles[own]).compacted(), int(beyond)


def joined(pieces: Iterable[tuple[Mesh, int]], voxel: float) -> Mesh:
    """One mesh of `slabs` in their order, welded where they meet. It is never held twice."""
    parts, count, seam = [_EMPTY], 0, np.nan
    rim, rim_numbers = _EMPTY.vertices, np.zeros(0, np.int32)  # of the last slab, on its seam
    for (vertices, triangles, colors), beyond in pieces:
        x = np.round(vertices[:, 0] / voxel, 3)
        near = np.flatnonzero(x == seam * BLOCK)
        both = np.vstack([rim, vertices[near]])
        _, first, twin = np.unique(both, axis=0, return_index=True, return_inverse=True)
        twins = first[twin.ravel()][len(rim) :]
        welded, new = twins < len(rim), np.ones(len(vertices), bool)
        new[near[welded]] = False
        numbers = np.cumsum(new, dtype=np.int32) + np.int32(count - 1)
        numbers[near[welded]] = rim_numbers[twins[welded]]
        parts.append(Mesh(vertices[new], numbers[triangles], colors[new]))
        count, seam = count + int(new.sum()), beyond
        rim, rim_numbers = vertices[x == seam * BLOCK], numbers[x == seam * BLOCK]
    columns = [list(column) for column in zip(*parts, strict=True)]
    parts.clear()
    return Mesh(*map(_drained, columns))


def _drained(arrays: list[Array]) -> Array:
    """The arrays as one, each freed once it is copied."""
    end = sum(map(len, arrays))
    whole = np.empty((end, 3), arrays[0].dtype)
    while arrays:
        end -= len(arrays[-1])
        whole[end:][: len(arrays[-1])] = arrays[-1]
        arrays.pop()
        release_freed()
    return whole


def _volume(voxel: float, blocks: int) -> Any:
    import open3d as o3d

    kinds = o3d.core.float32, o3d.core.uint16, o3d.core.uint16
    return o3d.t.geometry.VoxelBlockGrid(_ATTRIBUTES, kinds, (1, 1, 3), voxel, BLOCK, blocks)


def _integrate(volume: Any, frame: Frame, band: float) -> None:
    """Add a frame, with a truncation of `band` voxels."""
    import open3d as o3d

    tensor, image, far = o3d.core.Tensor, o3d.t.geometry.Image, frame.camera.far
    scale = 65000 / far
    levels = np.where(frame.depth < far, frame.depth * scale + 0.5, 0).astype(np.uint16)
    if not levels[: len(levels) // 4 * 4 : 4, : levels.shape[1] // 4 * 4 : 4].any():
        return  # Open3D looks for blocks at these pixels, and aborts if it finds none.
    depth, color = image(tensor(levels)), image(tensor(np.array(frame.color, order="C")))
    # Open3D truncates image coordinates, so its pixel centres lie at halves.
    lens = frame.camera.matrix() + np.array([[0, 0, 0.5], [0, 0, 0.5], [0, 0, 0]])
    camera = tensor(lens), tensor(invert(frame.pose)), scale, far, band
    volume.integrate(volume.compute_unique_block_coordinates(depth, *camera), depth, color, *camera)


def _surface(keys: Array, values: Sequence[Array], voxel: float) -> Mesh:
    import open3d as o3d

    part = _volume(voxel, len(keys) + 1)
    places = part.hashmap().activate(o3d.core.Tensor(keys))[0].numpy()
    for name, value in zip(_ATTRIBUTES, values, strict=True):
        part.attribute(name).numpy()[places] = value
    surface = part.extract_triangle_mesh(weight_threshold=0.5)
    if "indices" not in surface.triangle or not len(surface.triangle.indices):
        return _EMPTY
    colors = np.clip(surface.vertex.colors.numpy() * 255 + 0.5, 0, 255).astype(np.uint8)
    return Mesh(surface.vertex.positions.numpy(), surface.triangle.indices.numpy(), colors)
