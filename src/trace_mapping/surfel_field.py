"""The signed distance to the surface that surfels lie in, worked out near them alone.

A voxel's distance is the weighted mean of its heights above the planes of the surfels around it
(moving least squares). The kernels take lengths in voxels.
"""

import numpy as np
from numba import prange
from scipy.spatial.transform import Rotation

from trace_core.arrays import Array
from trace_core.jit import inlined, kernel, parallel_kernel
from trace_core.surfels import Surfels
from trace_mapping.tsdf import BLOCK, KEY_BITS, block_keys

# Columns of a disc: centre; its two axes, each over its width; normal; half the sides of the box
# that it reaches; colour; and the share of a voxel's face that it covers at its centre.
_CENTRE, _FIRST, _SECOND, _NORMAL, _REACH, _COLOR, _COVER = range(0, 21, 3)

_BLUR = 0.5  # added to a surfel's width, so that the finest still reach a voxel
_SIGMAS = 2.5  # widths beyond which a surfel has no weight
_DEPTH = 0.7  # the height over which its weight fades, so that each side of a board keeps its own
_BAND = 1.8  # the greatest height: a cube that the surface cuts has all its corners within it
_MIN_COVER = 0.3  # where the surfels cover less of a voxel's face, there is no surface


class SurfelField:
    """`keys` and `values` as `tsdf.zero_level` takes them, for voxels of `voxel` metres.

    A surfel's third axis points out of the surface.
    """

    def __init__(self, surfels: Surfels, voxel: float) -> None:
        self._discs = _discs(surfels, voxel)
        count = _list_blocks(self._discs, np.empty((0, 2), np.int64))
        pairs = np.empty((count, 2), np.int64)
        _list_blocks(self._discs, pairs)
        codes, self._members = pairs[np.argsort(pairs[:, 0], kind="stable")].T
        first = np.flatnonzero(np.diff(codes, prepend=-1))
        self._spans = np.column_stack([first, np.append(first, count)[1:]])
        self.keys = block_keys(codes[first])

    def values(self, chosen: Array) -> list[Array]:
        sums = np.zeros((len(chosen), BLOCK, BLOCK, BLOCK, 6), np.float32)
        _sum_blocks(self._discs, self._members, self._spans[chosen], self.keys[chosen], sums)
        cover, weight, weighted = np.split(sums, [1, 2], axis=-1)
        weighted /= weight + 1e-20
        return [weighted[..., :1] / _BAND, cover > _MIN_COVER, weighted[..., 1:] * 255 + 0.5]


def reach_of(scale: float, voxel: float) -> float:
    """The metres from its centre within which a surfel of this standard deviation counts."""
    return float(_SIGMAS * np.hypot(scale, _BLUR * voxel) + _BAND * voxel)


def _discs(surfels: Surfels, voxel: float) -> Array:
    axes = Rotation.from_quat(surfels.rotations, scalar_first=True).as_matrix().astype(np.float32)
    first, second, normal = np.moveaxis(axes, 2, 0)
    scales = (surfels.scales / voxel).astype(np.float32)
    widths = np.hypot(scales, _BLUR)
    long, short = widths[:, :1], widths[:, 1:]
    reach = _SIGMAS * np.hypot(first * long, second * short) + _BAND * np.abs(normal)
    cover = surfels.opacities * (scales / widths).prod(1)
    shape = first / long, second / short, normal, reach
    return np.column_stack([surfels.centres / voxel, *shape, surfels.colors, cover]).astype(
        np.float32
    )


@inlined
def _along(disc: Array, axis: int, x: float, y: float, z: float) -> float:
    return disc[axis] * x + disc[axis + 1] * y + disc[axis + 2] * z


@inlined
def _voxels(disc: Array, axis: int) -> tuple[int, int]:
    """The first and the last voxel that a disc reaches along an axis."""
    centre, reach = disc[_CENTRE + axis], disc[_REACH + axis]
    return int(np.ceil(centre - reach)), int(np.floor(centre + reach))


@kernel
def _list_blocks(discs: Array, pairs: Array) -> int:
    """Count the blocks that each disc reaches. If there is room, list (block's code, disc) too."""
    count, half, origin = 0, (BLOCK - 1) / 2, 1 << KEY_BITS - 1
    for number, disc in enumerate(discs):
        (x0, x1), (y0, y1), (z0, z1) = _voxels(disc, 0), _voxels(disc, 1), _voxels(disc, 2)
        tilt = abs(disc[_NORMAL]) + abs(disc[_NORMAL + 1]) + abs(disc[_NORMAL + 2])
        for i in range(x0 // BLOCK, x1 // BLOCK + 1):
            for j in range(y0 // BLOCK, y1 // BLOCK + 1):
                for k in range(z0 // BLOCK, z1 // BLOCK + 1):
                    x, y, z = i * BLOCK - disc[0], j * BLOCK - disc[1], k * BLOCK - disc[2]
                    height = _along(disc, _NORMAL, x + half, y + half, z + half)
                    if abs(height) > _BAND + half * tilt:
                        continue
                    if len(pairs):
                        code = (i + origin << KEY_BITS | j + origin) << KEY_BITS | k + origin
                        pairs[count, 0], pairs[count, 1] = code, number
                    count += 1
    return count


@inlined
def _add_disc(disc: Array, key: Array, sums: Array) -> None:
    """Add to a block's (k, j, i, 6) sums: cover, weight, and weighted height and colour."""
    (x0, x1), (y0, y1), (z0, z1) = _voxels(disc, 0), _voxels(disc, 1), _voxels(disc, 2)
    left, front, bottom = key[0] * BLOCK, key[1] * BLOCK, key[2] * BLOCK
    for k in range(max(z0 - bottom, 0), min(z1 - bottom + 1, BLOCK)):
        for j in range(max(y0 - front, 0), min(y1 - front + 1, BLOCK)):
            for i in range(max(x0 - left, 0), min(x1 - left + 1, BLOCK)):
                x, y, z = left + i - disc[0], front + j - disc[1], bottom + k - disc[2]
                height = _along(disc, _NORMAL, x, y, z)
                aside = _along(disc, _FIRST, x, y, z) ** 2 + _along(disc, _SECOND, x, y, z) ** 2
                if abs(height) > _BAND or aside > _SIGMAS**2:
                    continue
                cover = disc[_COVER] * np.exp(np.float32(-0.5 * aside))
                weight = cover * np.exp(np.float32(-0.5 / _DEPTH**2 * height * height))
                sums[k, j, i, 0] += cover
                sums[k, j, i, 1] += weight
                sums[k, j, i, 2] += weight * height
                for channel in range(3):
                    sums[k, j, i, 3 + channel] += weight * disc[_COLOR + channel]


@parallel_kernel
def _sum_blocks(discs: Array, members: Array, spans: Array, keys: Array, sums: Array) -> None:
    for block in prange(len(keys)):
        for member in range(spans[block, 0], spans[block, 1]):
            _add_disc(discs[members[member]], keys[block], sums[block])
