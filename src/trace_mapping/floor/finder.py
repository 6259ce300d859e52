"""The floor in one depth image, as a height under each column of cells.

One image shows heights against each other to a few millimetres, while its pose may be wrong by
centimetres. So nothing here compares the heights of two images.
"""

from typing import NamedTuple

import cv2
import numpy as np
from scipy import ndimage

from trace_core import poses
from trace_core.arrays import Array
from trace_core.camera import Frame
from trace_core.grid import Box, Grid
from trace_core.jit import kernel
from trace_core.occupancy import FREE, OCCUPIED, OccupancyGrid
from trace_core.robot import Robot
from trace_core.staging import UP
from trace_core.terrain import BUMP, without_objects
from trace_mapping.floor import profiles
from trace_mapping.floor.profiles import BIN, BLOCKED, DROP, FLOOR, TILT, UNSEEN

_RANGE = 5.0  #: metres ahead to which the floor is followed, at most
_SURELY_SEEN = 1.4  #: metres ahead within which a floor must give depth, for a robot to get on
_BEARINGS = 48
_RIM = 5  #: bearings on each side that may lie partly or wholly outside the image
_MARGIN = 3  #: bins
_WALLED = 6  #: bins behind the last floor within which an obstacle ends it
_CLIFF = 2  #: columns within which two floors meet
_SPARE_STEP, _SPARE_SLOPE = 0.012, 0.03  #: for noise, so that a floor just at the limits passes
_STANDING = 0.15  #: metres above a bin's lowest point beyond which a thing is overhead


class FloorView(NamedTuple):
    """What one frame says of the floor. The arrays cover the columns in `window`."""

    window: tuple[slice, ...]  #: in x and y, of the fine cells
    rises: Array  #: metres from the level up to the floor; a guess where it is not `shown`
    shown: Array  #: uint8: UNSEEN, FLOOR, DROP or BLOCKED
    unsure: Array  #: bool: where it must not overrule a known obstacle or drop
    feet: Array  #: bool: where something stands on a foot that is as low as a threshold
    ahead: Array  #: metres from the camera
    #: Whether the near floor gave no depth although the rest of the view did, as a glossy one does.
    without_depth: bool


class FloorFinder:
    """For a robot with a `terrain`, whose map is `space`."""

    def __init__(self, robot: Robot, space: OccupancyGrid) -> None:
        assert robot.terrain
        self._terrain, self._space = robot.terrain, space
        mounting = robot.camera_poses(np.zeros(len(robot.state_names)))
        self._sole = poses.invert(mounting) @ poses.compose(np.eye(3), robot.terrain.level * UP)
        heights = space.grid.centres(np.outer(np.arange(space.grid.shape[2]), (0, 0, 1)))[:, 2]
        tops = heights + space.grid.cell[2] / 2 - robot.terrain.level
        #: The layers of cells that hold the floor, and those that end under the camera.
        self.layers = int((tops - space.grid.cell[2] < BUMP).sum())
        self._under_camera = int((heights < mounting[2, 3]).sum())

    def find(self, frame: Frame, depth: Array) -> FloorView:
        """The floor in (H, W) `depth`, which is 0 for none and infinite beyond the range."""
        camera, grid, terrain = frame.camera, self._space.grid, self._terrain
        eye, sole = frame.pose[:3, 3], frame.pose @ self._sole
        gradient = -sole[:2, 2] / max(sole[2, 2], 0.5)
        foot = sole[2, 3] + gradient @ (eye[:2] - sole[:2, 3])
        heading = np.arctan2(frame.pose[1, 2], frame.pose[0, 2])
        axes = np.array([[np.cos(heading), np.sin(heading)], [-np.sin(heading), np.cos(heading)]])
        # From a pixel's column, row and 1 to its ray: ahead, left and up.
        to_ray = np.vstack([axes @ frame.pose[:2, :3], frame.pose[2, :3]])
        to_ray = to_ray @ np.linalg.inv(camera.matrix())

        count, widest = min(_BEARINGS, camera.width // 2), 1.1 * camera.half_extent[0]
        sides = (2 * (np.arange(count) + 0.5) / count - 1) * widest
        shape = count, int(min(camera.far, _RANGE) / BIN) + 1
        slope, height = terrain.slope + TILT + _SPARE_SLOPE, float(eye[2] - foot)
        low, high, without_depth = _binned(depth, to_ray, shape, widest, height, camera.far)
        # From metres ahead, metres left and 1 to a column's index.
        to_column = np.column_stack([axes.T, eye[:2] - grid.origin[:2]]) / grid.cell[:2, None]
        layers = self.layers, self._under_camera
        known = _remembered(self._space.cells, layers, to_column, sides, shape[1])
        rates = axes[0] @ gradient + sides * (axes[1] @ gradient)
        step = max(terrain.step, BUMP) + _SPARE_STEP
        fan = profiles.Fan(low, high, known, sides, rates, height, step, slope)
        measured, shown = profiles.follow(fan)
        heights, hidden = profiles.fill(fan, measured)
        for side in (slice(None), slice(None, None, -1)):
            _carry_outwards(heights[side], hidden[side])

        corners = camera.far * np.array([(0, 0), (1, widest), (1, -widest)]) @ axes + eye[:2]
        part, window = grid.window(Box.around(np.pad(corners, ((0, 0), (0, 1))), 2 * grid.cell))
        bins, ahead = _bins_of(part.shape[:2], _from_column(part, eye, axes), shape, widest)
        # The outermost bearings stand for all that is out of view, too.
        shown[[0, -1]], hidden[[0, -1]] = UNSEEN, True
        rises, shown = heights.astype(np.float32).take(bins), shown.take(bins)
        unsure, feet = np.zeros((2, *rises.shape), bool)
        if (np.abs(np.diff(heights)) > BUMP).any():
            feet = _feet(fan, measured, (rises, hidden.take(bins)), bins, grid.cell[0])
            rises, unsure = without_objects(rises, grid.cell[0], hidden.take(bins))
        _mark_cliffs(rises, shown, fan.step + TILT * _CLIFF * grid.cell[0])
        # Just inside the image an edge is seen in part, and looks lower than it is.
        unsure |= ahead < (np.isnan(measured).argmin(1).take(bins // shape[1]) + _MARGIN) * BIN
        # A column holds parts of several bins, and no floor may reach above its own layers.
        highest = cv2.dilate(rises, np.ones((3, 3), np.uint8))
        rises = np.where(highest - rises < fan.step, highest, rises) + np.float32(
            foot - terrain.level
        )
        return FloorView(window[:2], rises, shown, unsure, feet, ahead, without_depth)


def _carry_outwards(heights: Array, hidden: Array) -> None:
    """Give a fan's first bearings their neighbours' (B, R) heights, where theirs are `hidden`.

    The image's edge cuts through those. With a level guess there, a ramp would be an obstacle.
    """
    known = ~hidden[(rim := min(_RIM, len(heights) - 1))]
    for b in reversed(range(rim)):
        heights[b] = np.where(hidden[b] & known, heights[b + 1], heights[b])
        known |= ~hidden[b]


def _feet(
    fan: profiles.Fan, measured: Array, columns: tuple[Array, Array], bins: Array, cell: float
) -> Array:
    """(X, Y) bool: the short bumps with something tall amid them, such as a floor lamp's foot.

    `columns` are (X, Y) rises, and whether each is hidden. A foot by a wall hides the floor behind
    it. It cannot go on there as a threshold might, if its bearings' `measured` floor ends so near.
    """
    (rises, hidden), tall = columns, fan.high - fan.low > fan.step
    last = measured.shape[1] - 1 - np.isnan(measured[:, ::-1]).argmin(1)
    past = np.arange(measured.shape[1]) - last[:, None]
    near = (past > 0) & (past <= _WALLED)
    walled = near & (near & tall).any(1, keepdims=True)
    bumps = without_objects(rises, cell, hidden, walled.take(bins))[0] < rises
    stems = ndimage.binary_erosion(bumps, np.ones((3, 3), bool)) & tall.take(bins)
    return np.asarray(ndimage.binary_propagation(stems, mask=bumps)) if stems.any() else stems


def _mark_cliffs(rises: Array, shown: Array, step: float) -> None:
    """Show a drop where two floors meet that are too far apart in height, as beside a ramp."""
    # A thin strip at the foot of a wall, seen beyond a gap in the depth, has no sure height.
    strips, around = np.ones((3, 3), np.uint8), np.ones((2 * _CLIFF + 1,) * 2, np.uint8)
    is_floor = cv2.morphologyEx((shown == FLOOR).view(np.uint8), cv2.MORPH_OPEN, strips) > 0
    highest = cv2.dilate(np.where(is_floor, rises, np.float32(-1e3)), around)
    lowest = cv2.erode(np.where(is_floor, rises, np.float32(1e3)), around)
    shown[is_floor & ((highest - rises > step) | (rises - lowest > step))] = DROP


def _from_column(grid: Grid, eye: Array, axes: Array) -> Array:
    """(2, 3) from a column's index and 1 to metres ahead of the (3,) `eye`, and to its left."""
    first = grid.centres(np.zeros(3)) - eye
    return np.asarray(axes @ np.column_stack([np.diag(grid.cell[:2]), first[:2]]))


@kernel
def _binned(
    depth: Array, to_ray: Array, shape: tuple[int, int], widest: float, eye: float, far: float
) -> tuple[Array, Array, bool]:
    """A fan's `low` and `high`, and a view's `without_depth`. Rays are cut at the last bin."""
    low, high = np.full(shape, np.inf), np.full(shape, -np.inf)
    stride, end = max(depth.shape[1] // (2 * shape[0]), 1), (shape[1] - 0.5) * BIN
    columns = range(stride // 2, depth.shape[1], stride)
    size = len(depth) * len(columns)
    bins, heights, count = np.empty(size, np.int64), np.empty(size), 0
    pixels = np.zeros((2, 2))  # on the near floor or not, and with depth or not
    for row in range(len(depth)):
        for column in columns:
            ahead = to_ray[0, 0] * column + to_ray[0, 1] * row + to_ray[0, 2]
            left = to_ray[1, 0] * column + to_ray[1, 1] * row + to_ray[1, 2]
            up = to_ray[2, 0] * column + to_ray[2, 1] * row + to_ray[2, 2]
            metres = depth[row, column]
            pixels[int(eye * ahead < -up * _SURELY_SEEN), int(metres > 0)] += 1
            if metres > 0 and abs(left) < widest * ahead:
                distance = min(metres * ahead, end)
                k, z = int(distance / BIN), eye + min(distance / ahead, far) * up
                bearing = int((left / (ahead * widest) + 1) * shape[0] / 2)
                bins[count], heights[count] = bearing * shape[1] + k, z
                low[bearing, k] = min(low[bearing, k], z)
                count += 1
    lowest, highest = low.reshape(-1), high.reshape(-1)
    for n in range(count):
        if heights[n] < lowest[bins[n]] + _STANDING:
            highest[bins[n]] = max(highest[bins[n]], heights[n])
    return low, high, pixels[1, 0] > 3 * pixels[1, 1] and pixels[0, 1] > pixels[0, 0] / 2


@kernel
def _remembered(
    cells: Array, layers: tuple[int, int], to_column: Array, sides: Array, bins: int
) -> Array:
    """A fan's `known`."""
    known, m = np.zeros((len(sides), bins), np.uint8), to_column
    for b, side in enumerate(sides):
        for k in range(bins):
            ahead = (k + 0.5) * BIN
            x = (m[0, 0] + m[0, 1] * side) * ahead + m[0, 2]
            y = (m[1, 0] + m[1, 1] * side) * ahead + m[1, 2]
            if 0 <= x < cells.shape[0] and 0 <= y < cells.shape[1]:
                floor = cells[int(x), int(y), max(layers[0] - 1, 0)]
                known[b, k] = FLOOR if floor == OCCUPIED else DROP if floor == FREE else UNSEEN
                for layer in range(layers[0], layers[1]):
                    if cells[int(x), int(y), layer] == OCCUPIED:
                        known[b, k] = BLOCKED
    return known


@kernel
def _bins_of(
    columns: tuple[int, int], from_column: Array, shape: tuple[int, int], widest: float
) -> tuple[Array, Array]:
    """For each column, the flat index of the fan's nearest bin, and its metres ahead."""
    bins, distances, m = np.empty(columns, np.int64), np.empty(columns, np.float32), from_column
    for i in range(columns[0]):
        for j in range(columns[1]):
            ahead = max(m[0, 0] * i + m[0, 1] * j + m[0, 2], 1e-3)
            side = (m[1, 0] * i + m[1, 1] * j + m[1, 2]) / (ahead * widest)
            bearing = min(max(int((side + 1) * shape[0] / 2), 0), shape[0] - 1)
            bins[i, j] = bearing * shape[1] + min(int(ahead / BIN), shape[1] - 1)
            distances[i, j] = ahead
    return bins, distances
