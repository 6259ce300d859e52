"""Seeds that tile a keyframe's bare pixels: small on texture and edges, large elsewhere."""

from typing import NamedTuple

import numpy as np
from numba import prange

from trace_core.arrays import Array
from trace_core.jit import inlined, kernel, parallel_kernel

#: Columns of a seed, in the camera frame: centre, the vectors that its cell's sides span on the
#: surface, colour, and the width of one pixel there (m).
CENTRE, ACROSS, DOWN, COLOR, GRAIN, COLUMNS = 0, 3, 6, 9, 12, 13

_LARGEST = 16  # pixels a side
_FLATNESS = 0.006  # relative depth by which a cell's pixels may leave its plane
_MIN_COSINE = 0.1  # surfaces seen more obliquely are seeded as if at this angle


class Tiling(NamedTuple):
    fx: float
    fy: float
    cx: float
    cy: float
    pixels: int  #: side of the smallest cell
    finest: float  #: cells narrower than this many metres are not divided for their colour
    coarsest: float  #: cells wider than this many metres always are
    variation: float  #: standard deviation of colour above which a cell is divided


@inlined
def _slope(inverse: Array, y: int, x: int, dy: int, dx: int, reach: int) -> float:
    """Change of inverse depth per pixel along (dy, dx), on the side that has no edge."""
    height, width = inverse.shape
    here = inverse[y, x]
    while reach:
        y0, x0, y1, x1 = y - dy * reach, x - dx * reach, y + dy * reach, x + dx * reach
        before = here - inverse[y0, x0] if min(y0, x0) >= 0 else np.inf
        after = inverse[y1, x1] - here if y1 < height and x1 < width else np.inf
        if abs(before - after) < 0.02 * here:
            return (before + after) / (2 * reach)
        gentler = before if abs(before) < abs(after) else after
        if abs(gentler) < 0.04 * here * reach:
            return gentler / reach
        reach //= 2
    return 0.0


@kernel
def _cell(
    t: Tiling, color: Array, inverse: Array, wanted: Array, x0: int, y0: int, size: int, seed: Array
) -> int:
    """Judge one cell: 0 if it needs nothing, 1 if `seed` now covers it, 2 if it must be divided."""
    x1, y1 = min(x0 + size, wanted.shape[1]), min(y0 + size, wanted.shape[0])
    count, nearest, px, py = 0, 1e9, 0, 0
    for y in range(y0, y1):
        for x in range(x0, x1):
            if wanted[y, x]:
                count += 1
                off_centre = abs(2 * x - x0 - x1 + 1) + abs(2 * y - y0 - y1 + 1)
                if off_centre < nearest:
                    nearest, px, py = off_centre, x, y
    if count == 0:
        return 0
    here = inverse[py, px]
    width = size / (here * t.fx)
    divisible = size > t.pixels
    if divisible and (width > t.coarsest or (count < 0.7 * size * size and width > t.finest)):
        return 2

    reach = max(size // 2, int(t.fx * 0.012) + 1)
    slope_x, slope_y = _slope(inverse, py, px, 0, 1, reach), _slope(inverse, py, px, 1, 0, reach)
    seed[:] = 0
    used, squares, u, v, mean = 0, 0.0, 0.0, 0.0, 0.0
    for y in range(y0, y1):
        for x in range(x0, x1):
            if not wanted[y, x]:
                continue
            off_plane = abs(inverse[y, x] - here - slope_x * (x - px) - slope_y * (y - py)) / here
            if off_plane > _FLATNESS and divisible and width > t.finest:
                return 2
            if off_plane > 6 * _FLATNESS:
                return 2
            used, u, v, mean = used + 1, u + x, v + y, mean + inverse[y, x]
            for i in range(3):
                value = color[y, x, i] / 255
                seed[COLOR + i] += value
                squares += value * value
    u, v, mean = u / used, v / used, mean / used
    for i in range(3):
        seed[COLOR + i] /= used
        squares -= used * seed[COLOR + i] ** 2
    if divisible and width > t.finest and squares > 3 * used * t.variation**2:
        return 2

    tilt = np.hypot(slope_x * t.fx, slope_y * t.fy) / mean
    if size > 1 and width * np.sqrt(1 + tilt * tilt) > 3 * t.coarsest:
        return 2
    flatten = min(1.0, 1 / (_MIN_COSINE * tilt + 1e-9))
    ray, z = ((u - t.cx) / t.fx, (v - t.cy) / t.fy, 1.0), 1 / mean
    for i in range(3):
        seed[CENTRE + i] = ray[i] * z
        seed[ACROSS + i] = size * z * ((i == 0) / t.fx - ray[i] * z * slope_x * flatten)
        seed[DOWN + i] = size * z * ((i == 1) / t.fy - ray[i] * z * slope_y * flatten)
    seed[GRAIN] = z / t.fx * (1 + tilt * tilt) ** 0.25
    return 1


@kernel
def _tile_strip(
    t: Tiling, color: Array, inverse: Array, wanted: Array, top: int, seeds: Array
) -> int:
    """Write the seeds of one row of the largest cells. Returns their number."""
    cells, count = [(x, top, _LARGEST) for x in range(0, wanted.shape[1], _LARGEST)], 0
    while cells:
        x, y, size = cells.pop()
        verdict = _cell(t, color, inverse, wanted, x, y, size, seeds[count])
        count += verdict == 1
        if verdict == 2:
            half = size // 2
            for corner in range(4):
                cells.append((x + corner % 2 * half, y + corner // 2 * half, half))
    return count


@parallel_kernel
def _tile_strips(
    t: Tiling, color: Array, inverse: Array, wanted: Array, starts: Array, seeds: Array
) -> Array:
    counts = np.empty(len(starts), np.int64)
    for i in prange(len(starts)):
        top = np.int64(i) * _LARGEST
        counts[i] = _tile_strip(t, color, inverse, wanted, top, seeds[starts[i] :])
    return counts


def tile(t: Tiling, color: Array, inverse: Array, wanted: Array) -> Array:
    """(N, COLUMNS) seeds for the `wanted` pixels of (H, W, 3) uint8 colour and inverse depth."""
    strips = np.split(wanted, range(_LARGEST, len(wanted), _LARGEST))
    *starts, room = np.cumsum([0, *(np.count_nonzero(strip) + 1 for strip in strips)])
    seeds = np.empty((room, COLUMNS), np.float32)
    counts = _tile_strips(t, color, inverse, wanted, np.array(starts), seeds)
    return np.vstack([seeds[start:][:count] for start, count in zip(starts, counts, strict=True)])


@kernel
def ellipses(seeds: Array, turn: Array) -> tuple[Array, Array]:
    """The ellipses that the seeds' cells span, after a (3, 3) rotation.

    Returns (N, 4) quaternions, w first, and the (N, 2) lengths of their long and short axes.
    """
    rotations, lengths = np.empty((len(seeds), 4)), np.empty((len(seeds), 2))
    axes = np.empty((3, 3))
    for n, seed in enumerate(seeds):
        aa = ad = dd = 0.0
        for i in range(3):
            across, down = np.float64(seed[ACROSS + i]), np.float64(seed[DOWN + i])
            aa, ad, dd = aa + across * across, ad + across * down, dd + down * down
        angle = 0.5 * np.arctan2(2 * ad, aa - dd)
        cosine, sine = np.cos(angle), np.sin(angle)
        for k, (a, d) in enumerate(((cosine, sine), (sine, -cosine))):
            x = a * seed[ACROSS] + d * seed[DOWN]
            y = a * seed[ACROSS + 1] + d * seed[DOWN + 1]
            z = a * seed[ACROSS + 2] + d * seed[DOWN + 2]
            lengths[n, k] = np.sqrt(x * x + y * y + z * z)
            for i in range(3):
                axes[i, k] = (turn[i, 0] * x + turn[i, 1] * y + turn[i, 2] * z) / lengths[n, k]
        for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            axes[i, 2] = axes[j, 0] * axes[k, 1] - axes[k, 0] * axes[j, 1]
        rotations[n] = _quaternion(axes)
    return rotations, lengths


@inlined
def _quaternion(m: Array) -> tuple[float, float, float, float]:
    """A rotation matrix's w, x, y and z, found from the greatest of them."""
    wx, wy, wz = m[2, 1] - m[1, 2], m[0, 2] - m[2, 0], m[1, 0] - m[0, 1]
    xy, xz, yz = m[0, 1] + m[1, 0], m[0, 2] + m[2, 0], m[1, 2] + m[2, 1]
    a, b, c = m[0, 0], m[1, 1], m[2, 2]
    if c < 0:
        w, x, y, z = (wx, 1 + a - b - c, xy, xz) if a > b else (wy, xy, 1 - a + b - c, yz)
    else:
        w, x, y, z = (wz, xz, yz, 1 - a - b + c) if a < -b else (1 + a + b + c, wx, wy, wz)
    norm = np.sqrt(w * w + x * x + y * y + z * z)
    return w / norm, x / norm, y / norm, z / norm
