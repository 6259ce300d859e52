"""Which groups of surfels a view needs, judged by their bounding spheres.

`bounds` is (groups / 16, 4, 16): the spheres' x, y, z and radius, a group to a lane. A group
without surfels has a negative radius.
"""

import numpy as np

from trace_core.arrays import Array
from trace_core.jit import lean_inlined, shared_kernel
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import load, store
from trace_mapping.raster.algebra import Lanes, clip, load_vector
from trace_mapping.raster.layout import View
from trace_mapping.raster.projection import to_camera
from trace_mapping.raster.simd import LANES, bits, lowest_bit, maximum, where, without_lowest_bit

# Columns of `boxes`: a group's bounds in the image, in pixels, and in depth.
_LEFT, _RIGHT, _TOP, _BOTTOM, _NEAREST, _DEEPEST, BOX_COLUMNS = range(7)
_BLUR = at.SIGMAS * at.MAX_LOW_PASS**0.5
_COMPACT = 0.3  # metres: wider groups are not taken to hide anything
_CELL = 16  # pixels, of the coarse depth image that `guess_reach` draws


@lean_inlined
def _interval(
    side: Lanes, depth: Lanes, radius: Lanes, near: float, focal: float, centre: float, size: int
) -> tuple[Lanes, Lanes]:
    """The pixels along one axis that the splats of a sphere can touch."""
    nearest, deepest = 1.0 / maximum(depth - radius, near), 1.0 / (depth + radius)
    low, high = side - radius, side + radius
    low = low * where(low < 0.0, nearest, deepest) * focal + (centre - _BLUR)
    high = high * where(high > 0.0, nearest, deepest) * focal + (centre + _BLUR)
    return clip(low, 0.0, size), clip(high, -1.0, size - 1)


@shared_kernel
def in_frustum(view: View, bounds: Array, groups: Array, boxes: Array) -> int:
    """List the groups that may show, with their (N, BOX_COLUMNS) `boxes`. Returns their number."""
    lanes = np.empty((BOX_COLUMNS, LANES), np.float32)
    deepest, count = view.reach.max(), 0
    for chunk in range(len(bounds)):
        x, y, z = to_camera(view, load_vector(bounds, chunk, 0))
        radius = load(bounds, (chunk, 3))
        left, right = _interval(x, z, radius, view.near, view.fx, view.cx, view.width)
        top, bottom = _interval(y, z, radius, view.near, view.fy, view.cy, view.height)
        ahead = (radius > 0.0) & (z + radius > view.near) & (z - radius < deepest)
        seen = bits(ahead & (left <= right) & (top <= bottom))
        if seen:
            for column, value in enumerate((left, right, top, bottom, z - radius, z + radius)):
                store(lanes, column, value)
        while seen:
            lane, seen = lowest_bit(seen), without_lowest_bit(seen)
            groups[count] = chunk * LANES + lane
            for column in range(BOX_COLUMNS):
                boxes[count, column] = lanes[column, lane]
            count += 1
    return count


@lean_inlined
def _cells(boxes: Array, i: int, size: int) -> tuple[int, int, int, int]:
    """First and one past the last row, then column, of the `size`-pixel cells under a box."""
    scale = np.float32(1 / size)
    return (
        int(boxes[i, _TOP] * scale),
        int(boxes[i, _BOTTOM] * scale) + 1,
        int(boxes[i, _LEFT] * scale),
        int(boxes[i, _RIGHT] * scale) + 1,
    )


@shared_kernel
def within_reach(reach: Array, groups: Array, boxes: Array, kept: Array) -> int:
    """Copy to `kept` the groups that some tile reaches. Returns their number."""
    count = 0
    for i in range(len(groups)):
        top, bottom, left, right = _cells(boxes, i, at.TILE)
        deepest = max(
            max(reach[top, left], reach[top, right - 1]),
            max(reach[bottom - 1, left], reach[bottom - 1, right - 1]),
        )
        if max(bottom - top, right - left) > 2 and deepest < boxes[i, _NEAREST]:
            for row in range(top, bottom):
                for column in range(left, right):
                    deepest = max(deepest, reach[row, column])
        kept[count] = groups[i]
        count += deepest >= boxes[i, _NEAREST]
    return count


@shared_kernel
def guess_reach(view: View, boxes: Array) -> None:
    """Guess in `view.reach` how deep each tile must look, taking compact groups as opaque.

    A wrong guess costs time only: the caller checks it against the blended pixels.
    """
    rows, columns = -(-view.height // _CELL), -(-view.width // _CELL)
    cover = np.full((rows, columns), at.ENDLESS, np.float32)
    behind = np.zeros((rows, columns), np.float32)
    for i in range(len(boxes)):
        top, bottom, left, right = _cells(boxes, i, _CELL)
        nearest, deepest = boxes[i, _NEAREST], boxes[i, _DEEPEST]
        row, column = (top + bottom - 1) // 2, (left + right - 1) // 2
        behind[row, column] = max(behind[row, column], nearest)
        if deepest < cover[row, column] and deepest - nearest < _COMPACT and nearest > view.near:
            trim_y, trim_x = (bottom - top + 1) // 4, (right - left + 1) // 4
            for row in range(top + trim_y, bottom - trim_y):
                for column in range(left + trim_x, right - trim_x):
                    cover[row, column] = min(cover[row, column], deepest)
    per_tile = at.TILE // _CELL
    for row in range(view.reach.shape[0]):
        for column in range(view.reach.shape[1]):
            down = slice(row * per_tile, (row + 1) * per_tile)
            across = slice(column * per_tile, (column + 1) * per_tile)
            guess = cover[down, across].max() * np.float32(1.05) + view.gap
            view.reach[row, column] = guess if behind[down, across].max() > guess else at.ENDLESS
