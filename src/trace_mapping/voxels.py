"""The voxel map: coarse occupancy for the information map, fine cells for the safety gate."""

import math

import numba
import numpy as np

from trace_core.arrays import Array, State
from trace_core.camera import Frame
from trace_core.errors import InputError
from trace_core.grid import Box, Grid
from trace_core.occupancy import FREE, OCCUPIED, UNKNOWN, OccupancyGrid
from trace_core.snapshot import UNCERTAIN
from trace_mapping import carving
from trace_mapping.depth_filter import capped_at, denoised
from trace_mapping.memory import check_cells
from trace_mapping.settings import VoxelSettings

_DECIDED = math.log(0.8 / 0.2)
#: Fine cells are cleared only where a pixel is narrower than this share of a cell. Farther off, a
#: stool's leg could pass between two rays.
_WIDEST_PIXEL = 0.6


class VoxelMap:
    """Both grids over one box in the world frame."""

    def __init__(self, box: Box, settings: VoxelSettings) -> None:
        check_cells(box, settings)
        self._settings = settings
        self.grid = Grid.covering(box, settings.size)
        self.space = OccupancyGrid.unknown(Grid.covering(box, settings.fine_size))
        self._log_odds = np.zeros(self.grid.shape, np.float32)
        self._seen = np.zeros(self.grid.shape, bool)
        self._hit = np.zeros(self.grid.shape, np.uint8)

    def integrate(self, frame: Frame, coarse: bool = True) -> None:
        """Update the fine cells from a frame's depth, and the voxels too if `coarse`."""
        camera = frame.camera
        if frame.depth.shape != (camera.height, camera.width) or not np.isfinite(frame.pose).all():
            raise InputError("a frame needs a finite pose, and depth of its camera's size")
        depth, reach = capped_at(frame.depth, camera.far)
        if self._settings.denoise:
            depth = denoised(depth)

        resolved = _WIDEST_PIXEL * self._settings.fine_size * min(camera.fx, camera.fy)
        sight = carving.sight_of(frame, self.space.grid, min(reach, resolved))
        carving.update_cells(sight, depth, self.space.cells, numba.get_num_threads())
        if coarse:
            sight = carving.sight_of(frame, self.grid, reach)
            carving.mark_hits(sight.to_cells, depth, self._hit)
            carving.update_log_odds(sight, depth, self._hit, self._log_odds, self._seen)

    def classes(self) -> Array:
        """(X, Y, Z) uint8: UNKNOWN, FREE, OCCUPIED or UNCERTAIN for each coarse voxel."""
        cases = [~self._seen, self._log_odds <= -_DECIDED, self._log_odds >= _DECIDED]
        return np.select(cases, [UNKNOWN, FREE, OCCUPIED], UNCERTAIN).astype(np.uint8)

    def state_dict(self) -> State:
        return {"log_odds": self._log_odds, "seen": self._seen, "cells": self.space.cells}

    def restore(self, state: State) -> None:
        for name, array in self.state_dict().items():
            if state[name].shape != array.shape:
                raise InputError("the checkpoint's voxels do not fit this box and voxel size")
            array[:] = state[name]
