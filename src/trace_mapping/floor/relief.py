"""Grids that follow the floor: how far each column is raised, and which columns have floor."""

import logging
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from trace_core.arrays import Array
from trace_core.camera import Frame
from trace_core.grid import Grid
from trace_core.occupancy import FREE, OCCUPIED, UNKNOWN, OccupancyGrid
from trace_core.robot import Robot
from trace_core.snapshot import SurfelSummary
from trace_mapping.carving import Sight
from trace_mapping.floor.finder import FloorFinder, FloorView
from trace_mapping.floor.profiles import DROP, FLOOR

NO_DEPTH = (
    "the floor ahead gives no depth, as a glossy or dark one does, and the robot keeps off floor"
    " that it has not seen. Cover it, or tilt the camera down"
)
_PATIENCE = 10  #: frames in a row without depth on the floor, before that is reported
#: Metres: where the floor's height is only a guess, lower obstacles are not cleared, nor
#: marked from afar.
_GUESS_ERROR = 0.15
_NEAR = 2.0  #: metres ahead within which a frame's floor is surer than the map's

_log = logging.getLogger(__name__)


class Relief:
    """The floor under a ground robot's fine cells, `space`, and under its coarse `voxels`.

    If depth is `noisy`, a drop is believed only from near.
    """

    def __init__(
        self, robot: Robot, space: OccupancyGrid, voxels: Grid, noisy: bool = False
    ) -> None:
        self._finder, self._voxels, self._noisy = FloorFinder(robot, space), voxels, noisy
        #: (X, Y) metres above the level under the coarse voxels, as last seen; NaN if never
        self.heights = np.full(voxels.shape[:2], np.nan, np.float32)
        #: Whether the floor has been seen to give no depth, which `NO_DEPTH` puts in words.
        self.held_back = False
        self._frames_without_depth = 0
        # The rest describes the latest frame alone, and holds only in the columns that it saw.
        self._view: FloorView | None = None
        self._rises = np.zeros(space.grid.shape[:2], np.float32)
        self._shown_near = np.zeros(space.grid.shape[:2], bool)
        self._unsure = np.zeros(space.grid.shape[:2], np.uint8)
        self._above_guess = self._finder.layers + round(_GUESS_ERROR / space.grid.cell[2])
        middles = [(np.arange(n) + 0.5) / n for n in voxels.shape[:2]]
        self._middles = np.ix_(
            *((share * n).astype(int) for share, n in zip(middles, self._rises.shape, strict=True))
        )

    def update(self, frame: Frame, depth: Array) -> None:
        """Find the floor in a frame's (H, W) depth, for the methods below."""
        view = self._view = self._finder.find(frame, depth)
        is_floor = view.shown == FLOOR
        self._rises[view.window] = view.rises
        lowest = (self._finder.layers + 1) * (view.unsure | view.feet)
        self._unsure[view.window] = np.where(is_floor, lowest, self._above_guess)
        self._shown_near[view.window] = is_floor & (view.ahead < _NEAR)
        np.copyto(self.heights, self._rises[self._middles], where=self._shown_near[self._middles])
        self._shown_near[view.window] = False
        self._frames_without_depth = (self._frames_without_depth + 1) * view.without_depth
        if self._frames_without_depth >= _PATIENCE and not self.held_back:
            self.held_back = True
            _log.warning(NO_DEPTH)

    def mark(self, cells: Array) -> None:
        """Enter the floor in the lowest of (X, Y, Z) fine cells: OCCUPIED, or FREE for a drop.

        A low foot is entered just above those, as its own top may not reach so high.
        """
        view = self._view
        assert view
        layers = cells[(*view.window, slice(self._finder.layers))]
        unknown = (layers == UNKNOWN).all(2)
        layers[(view.shown == FLOOR) & (unknown | ~view.unsure)] = OCCUPIED
        layers[(view.shown == DROP) & ((unknown & (not self._noisy)) | (view.ahead < _NEAR))] = FREE
        cells[view.window][..., self._finder.layers][view.feet & (view.ahead < _NEAR)] = OCCUPIED

    def over_cells(self, sight: Sight) -> Sight:
        """A sight of the fine cells, with their columns on the floor."""
        rises, layers = self._rises / np.float32(sight.cell[2]), self._finder.layers
        return sight._replace(rises=rises, layers=layers, unsure=self._unsure)

    def over_voxels(self, sight: Sight) -> Sight:
        """The same for the coarse voxels."""
        return sight._replace(rises=self._rises[self._middles] / np.float32(sight.cell[2]))

    def whole_voxels(self) -> Array | None:
        """(X, Y) int: the floor's height in coarse voxels, or None if it is 0 everywhere."""
        layers = np.rint(self.heights / self._voxels.cell[2])
        if not np.nan_to_num(layers).any():
            return None
        nearest = ndimage.distance_transform_edt(np.isnan(layers), None, False, True)
        return np.asarray(layers[tuple(nearest)], int)


def summary_over_floor(
    summarise: Callable[[Grid], SurfelSummary], grid: Grid, layers: Array | None
) -> SurfelSummary:
    """What `summarise` tells of a grid whose columns are raised by (X, Y) `layers` of voxels."""
    if layers is None:
        return summarise(grid)
    bottom, (nx, ny, nz) = int(layers.min()) - 1, grid.shape
    origin = np.add(grid.origin, (0, 0, bottom * grid.cell[2]))
    whole = summarise(Grid(origin, grid.cell, (nx, ny, nz + int(layers.max()) - bottom)))
    x, y, z = np.indices(grid.shape)
    z += (layers - bottom)[..., None]
    # Rounding may have put the floor's own surfels a voxel too low.
    z[..., 0] -= whole.number[x, y, z][..., 0] < whole.number[x, y, z - 1][..., 0]
    return SurfelSummary._make(None if values is None else values[x, y, z] for values in whole)
