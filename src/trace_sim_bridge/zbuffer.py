"""Depth images without a ray per pixel: the ray caster's result, found triangle by triangle.

Most frames of a mission carry depth only. With corners a, b, c in homogeneous pixel coordinates,
the ray of pixel p meets the triangle where the three functions (b × c)·p, (c × a)·p and (a × b)·p,
divided by a·(b × c), are all positive, and their sum is the inverse depth. They are linear in p,
so each image row is one span, and triangles that pass behind the camera need no clipping.
"""

import numba
import numpy as np
from numba import prange

from trace_core import poses
from trace_core.arrays import Array
from trace_core.camera import Camera
from trace_core.jit import inlined, kernel, parallel_kernel
from trace_core.morton import spatial_order

_Vector = tuple[float, float, float]
_Window = tuple[int, int, int, int]  # the first row and the one beyond, then the columns

_FIRST_SHELL = 3.0  # metres
_CHUNK = 32  # triangles that are culled together
_OVERLAP = 1e-4  # pixels by which spans are widened, so that neighbours leave no crack


class ZBuffer:
    """A mesh in chunks of nearby triangles, each with its bounding box."""

    def __init__(self, vertices: Array, triangles: Array) -> None:
        order = spatial_order(vertices[triangles[:, 0]])
        order = np.pad(order, (0, -len(order) % _CHUNK), mode="edge")
        self._corners = vertices[triangles[order]].reshape(-1, _CHUNK, 3, 3)
        self._boxes = _bound(self._corners.reshape(-1, 3 * _CHUNK, 3))

    def depth(self, camera: Camera, pose: Array) -> Array:
        """(H, W) float32 z-depth from a (4, 4) pose, infinite where nothing is hit."""
        projection = camera.matrix() @ poses.invert(pose)[:3]
        depth = np.zeros((camera.height, camera.width), np.float32)
        _draw(self._corners, self._boxes, projection, numba.get_num_threads(), depth)
        return depth


@kernel
def _bound(chunks: Array) -> Array:
    """(N, 2, 3) lower and upper corners of (N, M, 3) points."""
    boxes = np.empty((len(chunks), 2, 3), np.float32)
    for n in range(len(chunks)):
        for k in range(3):
            boxes[n, 0, k], boxes[n, 1, k] = chunks[n, :, k].min(), chunks[n, :, k].max()
    return boxes


@inlined
def _beyond(boxes: Array, n: int, m: Array, axis: int, edge: float, sign: float) -> bool:
    """Whether a box lies wholly where sign times (pixel coordinate - edge) is negative."""
    most = sign * (m[axis, 3] - edge * m[2, 3])
    for k in range(3):
        slope = sign * (m[axis, k] - edge * m[2, k])
        most += max(slope * boxes[n, 0, k], slope * boxes[n, 1, k])
    return most < 0


@inlined
def _project(m: Array, corners: Array, n: int, t: int, k: int) -> _Vector:
    x, y, z = corners[n, t, k, 0], corners[n, t, k, 1], corners[n, t, k, 2]
    return (
        m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3],
        m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3],
        m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3],
    )


@inlined
def _cross(a: _Vector, b: _Vector, scale: float) -> _Vector:
    return (
        (a[1] * b[2] - a[2] * b[1]) * scale,
        (a[2] * b[0] - a[0] * b[2]) * scale,
        (a[0] * b[1] - a[1] * b[0]) * scale,
    )


@inlined
def _covered(a: _Vector, b: _Vector, c: _Vector, axis: int, low: int, high: int) -> tuple[int, int]:
    """The range of pixels along an axis, within low to high, that a triangle may cover."""
    if min(a[2], b[2], c[2]) <= 1e-6:
        return low, high if max(a[2], b[2], c[2]) > 0 else low
    p, q, r = a[axis] / a[2], b[axis] / b[2], c[axis] / c[2]
    first, last = np.ceil(min(p, q, r) - _OVERLAP), np.floor(max(p, q, r) + _OVERLAP)
    return int(min(max(first, low), high)), int(max(min(last + 1, high), low))


@inlined
def _narrow(edge: _Vector, y: int, left: float, right: float) -> tuple[float, float]:
    """The part of a row's span on the inner side of an edge."""
    at_zero = edge[1] * y + edge[2] + _OVERLAP * (abs(edge[0]) + abs(edge[1]))
    if edge[0] > 0:
        return max(left, -at_zero / edge[0]), right
    if edge[0] < 0:
        return left, min(right, -at_zero / edge[0])
    return left, right if at_zero >= 0 else -1.0


@inlined
def _fill(a: _Vector, b: _Vector, c: _Vector, top: int, bottom: int, inverse: Array) -> None:
    top, bottom = _covered(a, b, c, 1, top, bottom)
    first, stop = _covered(a, b, c, 0, 0, inverse.shape[1])
    normal = _cross(b, c, 1.0)
    volume = a[0] * normal[0] + a[1] * normal[1] + a[2] * normal[2]
    if top >= bottom or first >= stop or abs(volume) < 1e-9:
        return
    e, f, g = _cross(b, c, 1 / volume), _cross(c, a, 1 / volume), _cross(a, b, 1 / volume)
    slope = e[0] + f[0] + g[0]
    for y in range(top, bottom):
        left, right = _narrow(e, y, float(first), stop - 1.0)
        left, right = _narrow(f, y, left, right)
        left, right = _narrow(g, y, left, right)
        if left <= right:
            start = int(np.ceil(left))
            value = np.float32(slope * start + (e[1] + f[1] + g[1]) * y + e[2] + f[2] + g[2])
            for i in range(int(right) + 1 - start):
                at = np.uint64(y), np.uint64(start + i)
                here = value + np.float32(slope) * np.float32(np.int32(i))
                inverse[at] = here if here > inverse[at] else inverse[at]


@inlined
def _least_depth(boxes: Array, n: int, m: Array) -> float:
    least = m[2, 3]
    for k in range(3):
        least += min(m[2, k] * boxes[n, 0, k], m[2, k] * boxes[n, 1, k])
    return least


@parallel_kernel
def _draw(corners: Array, boxes: Array, projection: Array, bands: int, image: Array) -> None:
    """Each thread takes a band of rows, keeps the greatest inverse depth there, then inverts it.

    Chunks are drawn in shells from near to far. Each shell needs only the part of the band that
    shows nothing nearer, so the rooms behind a wall cost little.
    """
    height, width = image.shape
    for band in prange(bands):
        top, bottom = np.int64(band) * height // bands, (np.int64(band) + 1) * height // bands
        waiting, count = np.arange(len(boxes)), len(boxes)
        open_part, shell = (top, bottom, 0, width), _FIRST_SHELL
        while count and open_part[0] < open_part[1]:
            (up, down, left, right), later = open_part, 0
            for n in waiting[:count]:
                if (
                    _beyond(boxes, n, projection, 0, left - 0.5, 1.0)
                    or _beyond(boxes, n, projection, 0, right - 0.5, -1.0)
                    or _beyond(boxes, n, projection, 1, up - 0.5, 1.0)
                    or _beyond(boxes, n, projection, 1, down - 0.5, -1.0)
                ):
                    continue
                if _least_depth(boxes, n, projection) > shell:
                    waiting[later], later = n, later + 1
                    continue
                for t in range(_CHUNK):
                    a = _project(projection, corners, n, t, 0)
                    b = _project(projection, corners, n, t, 1)
                    _fill(a, b, _project(projection, corners, n, t, 2), up, down, image)
            open_part = _deeper_than(image, open_part, 1 / shell) if later else open_part
            count, shell = later, 1.5 * shell
        for y in range(top, bottom):
            for x in range(width):
                image[y, x] = np.float32(1) / image[y, x]


@kernel
def _deeper_than(inverse: Array, part: _Window, limit: float) -> _Window:
    """The bounds of a part's pixels whose inverse depth is under the limit."""
    up, down, left, right = part[1], part[0], part[3], part[2]
    for y in range(part[0], part[1]):
        first, stop = part[2], part[3]
        while first < stop and inverse[y, first] >= limit:
            first += 1
        while first < stop and inverse[y, stop - 1] >= limit:
            stop -= 1
        if first < stop:
            up, down, left, right = min(up, y), y + 1, min(left, first), max(right, stop)
    return up, down, left, right
