"""Kernels that update a voxel grid from one depth image, by projecting cell centres."""

from typing import NamedTuple

import numpy as np
from numba import prange

from trace_core.arrays import Array
from trace_core.camera import Frame
from trace_core.grid import Grid
from trace_core.jit import kernel, lean, lean_inlined, parallel_kernel
from trace_core.occupancy import FREE, OCCUPIED, UNKNOWN
from trace_mapping.raster.jobs import share_of

EVIDENCE, FADING, MAX_LOG_ODDS = 2.8, 0.1, 4.5
#: Within this many cells of the camera, depth noise of 1% stays under half a cell.
TRUSTED_CELLS = 40
#: A view from this share of the distance at which a cell was hit overrules that hit.
_NEARER = 0.75
_WIDEST_NOISE = 5  #: cells from a known surface within which a distant hit may be put down to noise
_FEET = 4  #: layers over the floor in which noise alone may come and go
NEAREST = 255  #: the `nearness` of a cell that was hit from no distance
_LEVEL, _ALL_SURE = np.zeros((0, 0), np.float32), np.zeros((0, 0), np.uint8)
_UNRECORDED = np.zeros((0, 0, 0), np.uint8)

_Band = tuple[int, int, int]  # an image's first and one past the last row, and its width


class Sight(NamedTuple):
    """A camera, seen from one grid. An empty array has no effect."""

    to_image: Array  #: (3, 4) cell index -> (column z, row z, z); pixel i spans i to i + 1
    to_cells: Array  #: (3, 4) (column z, row z, z, 1) -> cell coordinates; cell i spans i to i + 1
    eye: Array  #: (3,) the camera's position as a cell index
    cell: Array  #: (3,) metres
    window: Array  #: (2, 2) first and last x and y indices that the frustum can touch
    reach: float  #: z-depth up to which space is cleared, in metres
    focal: float
    #: (X, Y) float32 cells by which each column is raised, so that it holds heights above the floor
    rises: Array = _LEVEL
    layers: int = 0  #: at the bottom, which hold that floor and are left alone
    #: (X, Y) uint8: in the layers under this, the floor's height is too unsure to judge obstacles
    unsure: Array = _ALL_SURE
    noise: float = 0.0  #: the depth's standard deviation at 1 m; it grows with depth squared
    #: (X, Y, Z) uint8: NEAREST, less the least depth in cells from which each obstacle was hit
    nearness: Array = _UNRECORDED


def sight_of(frame: Frame, grid: Grid, reach: float) -> Sight:
    camera = frame.camera
    pose = np.ascontiguousarray(frame.pose, np.float64)
    eye = (pose[:3, 3] - grid.origin) / grid.cell - 0.5
    to_image, to_cells = _matrices(pose, camera.intrinsics, eye, grid.cell)
    window = _window(to_cells, (camera.width, camera.height), float(reach), grid.shape)
    focal = float(max(camera.fx, camera.fy))
    return Sight(to_image, to_cells, eye, grid.cell, window, float(reach), focal)


@kernel
def _matrices(
    pose: Array, intrinsics: tuple[float, float, float, float], eye: Array, cell: Array
) -> tuple[Array, Array]:
    fx, fy, cx, cy = intrinsics
    to_image, to_cells = np.zeros((3, 4)), np.empty((3, 4), np.float32)
    for axis in range(3):
        x, y, z = pose[axis, 0], pose[axis, 1], pose[axis, 2]
        for row, rate in enumerate((fx * x + (cx + 0.5) * z, fy * y + (cy + 0.5) * z, z)):
            to_image[row, axis] = rate * cell[axis]
            to_image[row, 3] -= rate * cell[axis] * eye[axis]
        for column, rate in enumerate((x / fx, y / fy, z - x * cx / fx - y * cy / fy)):
            to_cells[axis, column] = rate / cell[axis]
        to_cells[axis, 3] = eye[axis] + 0.5
    return to_image.astype(np.float32), to_cells


@kernel
def _window(
    to_cells: Array, size: tuple[int, int], reach: float, shape: tuple[int, int, int]
) -> Array:
    window = np.empty((2, 2), np.int64)
    for axis in range(2):
        per_column, per_row, first, eye = to_cells[axis]
        low = high = np.float64(eye)
        for column in (-0.5, size[0] - 0.5):
            for row in (-0.5, size[1] - 0.5):
                corner = eye + reach * (first + per_column * column + per_row * row)
                low, high = min(low, corner), max(high, corner)
        for end, bound in enumerate((low - 1.5, high + 0.5)):
            window[end, axis] = min(max(bound, 0), shape[axis] - 1)
    return window


@kernel
def _rises_under(m: Array, rises: Array, depth: Array, row: int) -> Array:
    """The floor's rise under each of one image row's points. `m` is a sight's `to_cells`."""
    under, (nx, ny), y = np.zeros(len(depth), np.float32), rises.shape, np.float32(row)
    if rises.size:
        columns, flattened = np.empty(len(depth), np.uint32), rises.reshape(-1)
        for column in range(len(depth)):
            x, d = np.float32(np.int32(column)), depth[column]
            i = (m[0, 0] * x + m[0, 1] * y + m[0, 2]) * d + m[0, 3]
            j = (m[1, 0] * x + m[1, 1] * y + m[1, 2]) * d + m[1, 3]
            inside = (i >= 0) & (j >= 0) & (i < np.float32(nx)) & (j < np.float32(ny))
            columns[column] = np.int32(i) * np.int32(ny) + np.int32(j) if inside else 0
        for column in range(len(depth)):
            under[column] = flattened[columns[column]]
    return under


@kernel
def _hit_cells(sight: Sight, depth: Array, row: int, shape: tuple[int, int, int]) -> Array:
    """Flat indices of the cells that hold one image row's points; -1 where there is none."""
    m, (nx, ny, nz) = sight.to_cells, shape
    under, lowest = _rises_under(m, sight.rises, depth, row), np.float32(sight.layers)
    one, y = np.float32(1), np.float32(row)
    cells = np.empty(len(depth), np.int32)
    for column in range(len(depth)):
        x, d = np.float32(np.int32(column)), depth[column]
        i = (m[0, 0] * x + m[0, 1] * y + m[0, 2]) * d + m[0, 3]
        j = (m[1, 0] * x + m[1, 1] * y + m[1, 2]) * d + m[1, 3]
        k = (m[2, 0] * x + m[2, 1] * y + m[2, 2]) * d + m[2, 3]
        k -= under[column]
        inside = (d * one > 0) & (min(i, j) >= 0) & (k >= lowest)
        inside &= (i < np.float32(nx)) & (j < np.float32(ny)) & (k < np.float32(nz))
        flat = np.int32(np.int32(i) * np.int32(ny) + np.int32(j)) * np.int32(nz) + np.int32(k)
        cells[column] = flat if inside else -1
    return cells


@kernel
def _news(hits: Array, flattened: Array, known: int) -> Array:
    """The columns whose `hits` fall in a cell that does not hold `known` yet: usually few."""
    columns, count = np.empty(len(hits), np.uint32), np.uint64(0)
    for column in range(len(hits)):
        cell = hits[column]
        columns[count] = column
        count += np.uint64((cell >= 0) & (flattened[np.uint32(max(cell, 0))] != known))
    return columns[:count]


@parallel_kernel
def mark_hits(sight: Sight, depth: Array, marks: Array) -> None:
    """Set to 1 the (X, Y, Z) uint8 `marks` of the cells that hold a measured point."""
    flattened = marks.reshape(-1)
    for row in prange(len(depth)):
        for cell in _hit_cells(sight, depth[row], np.int64(row), marks.shape):
            # Threads that only read a mark do not take its cache line from each other.
            if cell >= 0 and not flattened[np.uint32(cell)]:
                flattened[np.uint32(cell)] = 1


@lean_inlined
def column_base(sight: Sight, i: int, j: int) -> tuple[float, float, float]:
    """The image coordinates of cell (i, j, 0)."""
    m, x, y = sight.to_image, np.float32(i), np.float32(j)
    u = m[0, 0] * x + m[0, 1] * y + m[0, 3]
    v = m[1, 0] * x + m[1, 1] * y + m[1, 3]
    z = m[2, 0] * x + m[2, 1] * y + m[2, 3]
    if len(sight.rises):
        rise = sight.rises[i, j]
        return u + m[0, 2] * rise, v + m[1, 2] * rise, z + m[2, 2] * rise
    return u, v, z


@lean_inlined
def span(
    sight: Sight, base: tuple[float, float, float], band: _Band, count: int
) -> tuple[int, int]:
    """The range of a column's cells whose centres lie in the frustum of a band of the image."""
    (u, v, z), (top, bottom, width) = base, band
    du, dv, dz = np.float64(sight.to_image[0, 2]), sight.to_image[1, 2], sight.to_image[2, 2]
    low, high = float(sight.layers), count - 1.0
    for value, rate in (
        (np.float64(u), du),
        (v - top * z, dv - top * dz),
        (width * z - u, width * dz - du),
        (bottom * z - v, bottom * dz - dv),
        (sight.reach - z, np.float64(-dz)),
    ):
        if rate > 1e-9:
            low = max(low, -value / rate)
        elif rate < -1e-9:
            high = min(high, -value / rate)
        elif value < 0:
            return 0, 0
    return (int(np.ceil(low)), int(high) + 1) if low <= high else (0, 0)


@lean_inlined
def project(sight: Sight, base: tuple[float, float, float], k: int) -> tuple[float, float, float]:
    m, step = sight.to_image, np.float32(k)
    z = np.maximum(base[2] + m[2, 2] * step, np.float32(1e-6))
    return (base[0] + m[0, 2] * step) / z, (base[1] + m[1, 2] * step) / z, z


@lean_inlined
def _depth_at(depth: Array, u: float, v: float) -> float:
    row, column = min(max(int(v), 0), len(depth) - 1), min(max(int(u), 0), depth.shape[1] - 1)
    return depth[np.uint32(row), np.uint32(column)]


@lean_inlined
def beyond_noise(sight: Sight, z: float) -> float:
    """The depth that a pixel must exceed to see past depth `z`."""
    return z + 2 * sight.noise * z * z


@lean_inlined
def _is_gone(
    sight: Sight, depth: Array, cell: tuple[int, int, int], place: tuple[float, float, float]
) -> bool:
    """Whether every pixel over an obstacle's cell sees past it. Thin or glancing surfaces fail.

    Noise may have put a hit from much farther off beside its surface, so then the middle of the
    cell is enough. What is really there marks it again in this same frame. And a distant view, in
    which a thin leg is smeared away, never overrules a much nearer one.
    """
    (i, j, k), (u, v, z), edge = cell, place, sight.cell[0]
    if len(sight.unsure) and k < sight.unsure[i, j]:
        return False
    radius = 0.75 * edge * sight.focal / z + 1
    if len(sight.nearness):
        hit_from = edge * (NEAREST - sight.nearness[i, j, k])
        if _NEARER * z > max(hit_from, _NEARER * TRUSTED_CELLS * edge):
            return False
        radius = 0.35 * edge * sight.focal / z if z < _NEARER * hit_from else radius
    if min(u, v) < radius or u + radius >= depth.shape[1] or v + radius >= depth.shape[0]:
        return False
    stride = max(1, int(radius / 6))
    # The floor under the lowest layer is no part of an obstacle.
    below = 0.25 * edge * sight.focal / z if sight.layers and k == sight.layers else radius
    for row in range(int(v + below), int(v - radius) - 1, -stride):
        for column in range(int(u - radius), int(u + radius) + 1, stride):
            if depth[row, column] < beyond_noise(sight, z) + 0.5 * edge:
                return False
    return True


@lean_inlined
def doubt_under(
    sight: Sight, depth: Array, cells: Array, gone: tuple[int, int, int], lowest: int
) -> None:
    """Make unknown the obstacle cells under one that is gone, as far down as they are in view.

    Behind a person's feet lies the distant floor, which gives no depth, so no ray would free those.
    The caller sees to it that cells which this frame hits stay occupied.
    """
    i, j, top = gone
    if not (len(sight.nearness) and 0 < sight.layers <= top - _FEET):
        return
    base = column_base(sight, i, j)
    for k in range(top - 1, lowest - 1, -1):
        u, v, z = project(sight, base, k)
        if cells[i, j, k] == OCCUPIED:
            if 0 < _depth_at(depth, u, v) < z:  # hidden, or hit
                return
            cells[i, j, k], sight.nearness[i, j, k] = UNKNOWN, 0


@lean
def _clear_slice(sight: Sight, depth: Array, band: _Band, cells: Array, i: int) -> None:
    for j in range(sight.window[0, 1], sight.window[1, 1] + 1):
        base = column_base(sight, i, j)
        start, stop = span(sight, base, band, cells.shape[2])
        for k in range(start, stop):
            if cells[i, j, k] != FREE:
                u, v, z = project(sight, base, k)
                if beyond_noise(sight, z) < _depth_at(depth, u, v) and (
                    cells[i, j, k] == UNKNOWN or _is_gone(sight, depth, (i, j, k), (u, v, z))
                ):
                    if cells[i, j, k] == OCCUPIED:
                        doubt_under(sight, depth, cells, (i, j, k), start)
                    cells[i, j, k] = FREE
                    if len(sight.nearness):
                        sight.nearness[i, j, k] = 0


@parallel_kernel
def _clear(sight: Sight, depth: Array, cells: Array, threads: int) -> None:
    """Each thread keeps to the rows of the image that it has in the other passes."""
    height, width = depth.shape
    for thread in prange(threads):
        top, bottom = share_of(np.int64(thread), threads, height)
        band = top, min(bottom + 1, height), width  # overlapping, or rounding could lose a cell
        for i in range(sight.window[0, 0], sight.window[1, 0] + 1):
            _clear_slice(sight, depth, band, cells, i)


@parallel_kernel
def _occupy(sight: Sight, depth: Array, cells: Array) -> None:
    flattened, trusted = cells.reshape(-1), TRUSTED_CELLS * sight.cell[0]
    doubted, counts = np.empty(depth.shape, np.uint32), np.zeros(len(depth), np.int64)
    depths = np.empty_like(depth)
    for row in prange(len(depth)):
        hits = _hit_cells(sight, depth[row], np.int64(row), cells.shape)
        for column in _news(hits, flattened, OCCUPIED):
            cell = np.uint32(hits[column])
            if depth[row, column] >= trusted and _may_be_floor(sight, cell, cells.shape[2]):
                continue
            if flattened[cell] == UNKNOWN or depth[row, column] < trusted:
                flattened[cell] = OCCUPIED
            elif depth[row, column] <= sight.reach:
                doubted[row, counts[row]], depths[row, counts[row]] = cell, depth[row, column]
                counts[row] += 1
    for row in prange(len(depth)):
        for n in range(counts[row]):
            cell = doubted[row, n]
            if flattened[cell] == FREE and not _is_noise(sight, cells, cell, depths[row, n]):
                flattened[cell] = UNKNOWN


@lean_inlined
def _may_be_floor(sight: Sight, cell: int, layers: int) -> bool:
    """Whether the cell with this flat index is as low as an unmeasured floor could be."""
    if not len(sight.unsure):
        return False
    column, width = cell // layers, sight.unsure.shape[1]
    return bool(cell % layers < sight.unsure[column // width, column % width])


@lean_inlined
def _is_noise(sight: Sight, cells: Array, cell: int, depth: float) -> bool:
    """Whether a hit in the cell with this flat index may have come from a known surface nearby."""
    if not sight.noise:
        return False
    reach = min(int(np.ceil(3 * sight.noise * depth**2 / sight.cell[0])), _WIDEST_NOISE)
    nx, ny, nz = cells.shape
    x, y, z = cell // (ny * nz), cell // nz % ny, cell % nz
    for i in range(max(x - reach, 0), min(x + reach + 1, nx)):
        for j in range(max(y - reach, 0), min(y + reach + 1, ny)):
            for k in range(max(z - min(reach, 1), 0), min(z + min(reach, 1) + 1, nz)):
                if cells[i, j, k] == OCCUPIED:
                    return True
    return False


@kernel
def _note_nearness(sight: Sight, depth: Array, cells: Array) -> None:
    """It takes every other row: the cells near enough to matter are many pixels high."""
    nearness, states = sight.nearness.reshape(-1), cells.reshape(-1)
    per_metre = np.float32(1 / sight.cell[0])
    for row in range(0, len(depth), 2):
        for column, cell in enumerate(_hit_cells(sight, depth[row], row, cells.shape)):
            if cell >= 0:
                near = NEAREST - int(depth[row, column] * per_metre)
                if near > nearness[np.uint32(cell)] and states[np.uint32(cell)] == OCCUPIED:
                    nearness[np.uint32(cell)] = near


def update_cells(sight: Sight, depth: Array, cells: Array, threads: int) -> None:
    """The gate's rule: one hit blocks a cell, and only a clear view past all of it frees it.

    Distant hits are noisy enough to close a door, so they make a free cell only unknown, which the
    next view undoes. Beyond the reach of that view, or within the noise of a known surface, they
    leave it free.
    """
    _clear(sight, depth, cells, threads)
    _occupy(sight, depth, cells)
    if sight.nearness.size:
        _note_nearness(sight, depth, cells)


@kernel
def clear_unknown(sight: Sight, depth: Array, cells: Array) -> None:
    """Free the unknown cells that rays pass, over floor that is known. Obstacles stay."""
    for i in range(sight.window[0, 0], sight.window[1, 0] + 1):
        for j in range(sight.window[0, 1], sight.window[1, 1] + 1):
            if cells[i, j, sight.layers - 1] != OCCUPIED:
                continue
            base = column_base(sight, i, j)
            start, stop = span(sight, base, (0, len(depth), depth.shape[1]), cells.shape[2])
            for k in range(start, stop):
                u, v, z = project(sight, base, k)
                if cells[i, j, k] == UNKNOWN and z < _depth_at(depth, u, v):
                    cells[i, j, k] = FREE


@kernel
def update_log_odds(sight: Sight, depth: Array, hit: Array, log_odds: Array, seen: Array) -> None:
    """The paper's rule, once for each voxel. It uses up the marks in `hit`."""
    for i in range(sight.window[0, 0], sight.window[1, 0] + 1):
        for j in range(sight.window[0, 1], sight.window[1, 1] + 1):
            base = column_base(sight, i, j)
            start, stop = span(sight, base, (0, len(depth), depth.shape[1]), hit.shape[2])
            for k in range(hit.shape[2]):
                if not hit[i, j, k]:
                    if not start <= k < stop:
                        continue
                    u, v, z = project(sight, base, k)
                    if z >= _depth_at(depth, u, v):
                        continue
                squared = 0.0
                for axis, index in enumerate((i, j, k)):
                    squared += ((index - sight.eye[axis]) * sight.cell[axis]) ** 2
                change = EVIDENCE * max(1 - FADING * np.sqrt(squared), 0.0)
                total = log_odds[i, j, k] + (change if hit[i, j, k] else -change)
                log_odds[i, j, k] = min(max(total, -MAX_LOG_ODDS), MAX_LOG_ODDS)
                hit[i, j, k], seen[i, j, k] = 0, True
