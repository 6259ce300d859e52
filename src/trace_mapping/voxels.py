"""The voxel map: coarse occupancy for the information map, fine cells for the safety gate.

A ground robot's grids follow its floor: each column is raised by the floor's height there, so that
planners and gate always find the floor at the terrain's level.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from trace_core import poses
from trace_core.arrays import Array, State, nest, unnest
from trace_core.camera import Frame
from trace_core.errors import InputError
from trace_core.grid import Box, Grid
from trace_core.occupancy import FREE, OCCUPIED, UNKNOWN, OccupancyGrid
from trace_core.robot import Robot
from trace_core.snapshot import UNCERTAIN
from trace_mapping import carving, submaps
from trace_mapping.anchors import displacement
from trace_mapping.depth_filter import capped_at, denoised, without_ghosts
from trace_mapping.floor.glossy import floor_rays, with_rays
from trace_mapping.floor.relief import Relief
from trace_mapping.memory import check_cells
from trace_mapping.settings import VoxelSettings
from trace_mapping.trimming import trim

_DECIDED = math.log(0.8 / 0.2)
#: Fine cells are cleared only where a pixel is narrower than this share of a cell. Farther off, a
#: stool's leg could pass between two rays.
_WIDEST_PIXEL = 0.6
#: Metres within which rays to a glossy floor clear cells. Nothing else would, just under the lens.
_OVER_GLOSS = 1.5
#: Submaps are composed anew once one of them is out of place by this share of a fine cell.
_OUT_OF_PLACE = 0.4
_SUBMAP_KEYS = "pose", "cell_window", "cells", "voxel_window", "log_odds"  #: in a checkpoint


class _Measured(NamedTuple):
    """A frame, ready to be carved."""

    frame: Frame
    depth: Array  #: (H, W) filtered, with infinity beyond the range
    reach: float  #: metres: how deep it sees
    rays: Frame | None  #: to a glossy floor


class VoxelMap:
    """Both grids over one box in the world frame.

    Args:
        noise: a stereo camera's standard deviation of depth at 1 m; 0 for one that needs no care.
        robot: if it has a `terrain`, the grids follow the floor.
    """

    def __init__(
        self, box: Box, settings: VoxelSettings, noise: float = 0.0, robot: Robot | None = None
    ) -> None:
        check_cells(box, settings)
        self._settings, self.noise = settings, noise
        self.grid = Grid.covering(box, settings.size)
        self.space = OccupancyGrid.unknown(Grid.covering(box, settings.fine_size))
        self._log_odds = np.zeros(self.grid.shape, np.float32)
        self._seen = np.zeros(self.grid.shape, bool)
        self._hit = np.zeros(self.grid.shape, np.uint8)
        self._nearness = np.zeros(self.space.grid.shape if noise else (0, 0, 0), np.uint8)
        self._fine_hits = np.zeros(self._nearness.shape, np.uint8)
        self._farthest = np.inf  # metres within which fine cells are cleared
        self.relief: Relief | None = None
        if robot and robot.terrain:
            self.relief = Relief(robot, self.space, self.grid, noisy=noise > 0)

    def integrate(self, frame: Frame, coarse: bool = True) -> None:
        """Update the fine cells from a frame's depth, and the voxels too if `coarse`."""
        camera = frame.camera
        if frame.depth.shape != (camera.height, camera.width) or not np.isfinite(frame.pose).all():
            raise InputError("a frame needs a finite pose, and depth of its camera's size")
        depth, reach = capped_at(frame.depth, camera.far)
        depth = denoised(depth) if self._settings.denoise else depth
        depth = without_ghosts(depth, self.noise) if self.noise else depth
        if self.relief:
            self.relief.update(frame, depth)
        may_be_glossy = self.relief and self.noise and frame.color is not None
        rays = floor_rays(frame) if may_be_glossy else None
        self._carve(_Measured(frame, depth, reach, rays), coarse, self.relief)

    def _carve(self, measured: _Measured, coarse: bool, relief: Relief | None) -> None:
        frame, depth, reach, rays = measured
        camera = frame.camera
        resolved = _WIDEST_PIXEL * self._settings.fine_size * min(camera.fx, camera.fy)
        sight = self._fine_sight(frame, min(reach, resolved, self._farthest), relief)
        if relief:
            relief.mark(self.space.cells)
        carving.update_cells(sight, depth, self.space.cells, numba.get_num_threads())
        if self.noise:
            near = self._fine_sight(frame, min(sight.reach, self._trusted), relief)
            past = depth if rays is None else with_rays(depth, rays.depth)
            trim(near, depth, past, self.space.cells, self._fine_hits)
        if rays is not None:
            sight = self._fine_sight(rays, _OVER_GLOSS, relief)
            carving.clear_unknown(sight, rays.depth, self.space.cells)
        if coarse:
            sight = carving.sight_of(frame, self.grid, reach)
            sight = relief.over_voxels(sight) if relief else sight
            carving.mark_hits(sight, depth, self._hit)
            carving.update_log_odds(sight, depth, self._hit, self._log_odds, self._seen)

    def _fine_sight(self, frame: Frame, reach: float, relief: Relief | None) -> carving.Sight:
        sight = carving.sight_of(frame, self.space.grid, reach)
        sight = sight._replace(noise=self.noise, nearness=self._nearness)
        return relief.over_cells(sight) if relief else sight

    @property
    def _trusted(self) -> float:
        """Metres within which a frame's noise stays under half a fine cell."""
        return carving.TRUSTED_CELLS * self._settings.fine_size

    def clear(self) -> None:
        """Forget all that was seen or vouched for."""
        for array in VoxelMap.state_dict(self).values():
            array[:] = 0
        if self.relief:
            self.relief.heights[:] = np.nan

    def floor_layers(self) -> Array | None:
        """(X, Y) int: the coarse voxels by which each column is raised; None if none is."""
        return self.relief.whole_voxels() if self.relief else None

    def classes(self) -> Array:
        """(X, Y, Z) uint8: UNKNOWN, FREE, OCCUPIED or UNCERTAIN for each coarse voxel."""
        cases = [~self._seen, self._log_odds <= -_DECIDED, self._log_odds >= _DECIDED]
        return np.select(cases, [UNKNOWN, FREE, OCCUPIED], UNCERTAIN).astype(np.uint8)

    def state_dict(self) -> State:
        state = {"log_odds": self._log_odds, "seen": self._seen, "cells": self.space.cells}
        state |= {"nearness": self._nearness} if self.noise else {}
        return state | ({"floor": self.relief.heights} if self.relief else {})

    def restore(self, state: State) -> None:
        """An older checkpoint has no floor or nearness: it is level, and obstacles are sure."""
        arrays = VoxelMap.state_dict(self)
        if self.noise and "nearness" not in state:
            state = state | {"nearness": np.uint8(carving.NEAREST) * (state["cells"] == OCCUPIED)}
        if "floor" not in state:
            arrays.pop("floor", None)
        for name, array in arrays.items():
            if state[name].shape != array.shape:
                raise InputError("the checkpoint's voxels do not fit this box and voxel size")
            array[:] = state[name]


class _Submap(NamedTuple):
    pose: Array  #: (4, 4) of its last frame, as it was carved
    cells: submaps.Patch
    log_odds: submaps.Patch


class _Draft(NamedTuple):
    """The first submaps, composed anew."""

    placed: list[Array]  #: (4, 4) where each one's last frame is
    space: OccupancyGrid
    log_odds: Array
    seen: Array


class MovableVoxelMap(VoxelMap):
    """A voxel map that also keeps each horizon's submap, and so can follow a loop closure."""

    def __init__(
        self, box: Box, settings: VoxelSettings, noise: float = 0.0, robot: Robot | None = None
    ) -> None:
        super().__init__(box, settings, noise, robot)
        self._open = VoxelMap(box, settings)  # what this horizon's frames alone have carved
        self._open._farthest = self._trusted
        self._before = self.space.cells.copy()  # as the horizon began
        self._submaps: list[_Submap] = []
        self._placed = np.empty((0, 4, 4))  # where each one's last frame is in these cells
        self._draft: _Draft | None = None
        self._least = _OUT_OF_PLACE * self.space.grid.cell.min()

    def close_submap(self, pose: Array) -> None:
        """End a horizon, whose last frame was carved at this (4, 4) pose."""
        own = self._open
        cells = submaps.contribution(self._before, self.space.cells, own.space.cells)
        log_odds = np.where(own._seen & (own._log_odds == 0), np.float32(1e-6), own._log_odds)
        self._submaps.append(_Submap(pose, cells, submaps.Patch.of(log_odds)))
        self._placed = np.concatenate([self._placed, pose[None]])
        self._before[:] = self.space.cells
        for array in own.state_dict().values():
            array[:] = 0

    def clear(self) -> None:
        super().clear()
        self._open.clear()
        self._draft = None
        self._before[:], self._submaps, self._placed = UNKNOWN, [], self._placed[:0]

    def follow(self, ends: Array) -> float:
        """Move the submaps, all closed, to the (S, 4, 4) poses of their last frames.

        Returns the metres that the farthest moved; 0 if that was too little to repay resampling.
        """
        farthest = float(displacement(self._placed, ends).max(initial=0))
        if farthest < self._least:
            return 0.0
        is_kept = self._draft is not None
        while self.draft(ends):
            pass
        assert self._draft
        placed, space, self._log_odds[:], self._seen[:] = self._draft
        self.space.cells[:] = self._before[:] = space.cells
        self._placed, self._nearness[:] = np.array(placed), 0
        self._draft = self._draft if is_kept else None
        return farthest

    def draft(self, ends: Array) -> bool:
        """Do one submap's share of `follow` beforehand, beside the map. False if none is left.

        What has been done stands for as long as the (S, 4, 4) `ends` stay near.
        """
        placed = np.reshape(self._draft.placed if self._draft else [], (-1, 4, 4))
        apart = displacement(placed, ends[: len(placed)]).max(initial=0)
        if self._draft is None or apart >= self._least:
            blank = np.zeros_like(self._log_odds), np.zeros_like(self._seen)
            self._draft = _Draft([], OccupancyGrid.unknown(self.space.grid), *blank)
        draft, number = self._draft, len(self._draft.placed)
        if number == len(self._submaps):
            return False
        submap, end = self._submaps[number], ends[number]
        stays = displacement(submap.pose, end) < self._least / 2
        draft.placed.append(submap.pose if stays else end)
        motion = draft.placed[-1] @ poses.invert(submap.pose)
        # Noise has thickened its obstacles already. One more cell would close the doors.
        submaps.paste_cells(submap.cells, draft.space, motion, thick=not self.noise)
        evidence = submaps.moved_log_odds(submap.log_odds, self.grid, motion)
        most = carving.MAX_LOG_ODDS
        np.clip(draft.log_odds + evidence, -most, most, out=draft.log_odds)
        draft.seen[evidence != 0] = True
        return True

    def state_dict(self) -> State:
        state = super().state_dict() | nest("open", self._open.state_dict())
        for number, (pose, *patches) in enumerate(self._submaps):
            parts = dict(zip(_SUBMAP_KEYS, (pose, *patches[0], *patches[1]), strict=True))
            state |= nest(f"submaps.{number}", parts)
        return state | {"before": self._before, "placed": self._placed}

    def restore(self, state: State) -> None:
        """Cells that were stored without submaps all join the first one."""
        super().restore(state)
        if "placed" not in state:
            self._open._log_odds[:], self._open._seen[:] = self._log_odds, self._seen
            return
        self._open.restore(unnest("open", state))
        self._before[:], self._placed, self._submaps = state["before"], state["placed"], []
        for number in range(len(self._placed)):
            pose, *parts = (state[f"submaps.{number}.{key}"] for key in _SUBMAP_KEYS)
            patches = submaps.Patch(*parts[:2]), submaps.Patch(*parts[2:])
            self._submaps.append(_Submap(pose, *patches))

    def _carve(self, measured: _Measured, coarse: bool, relief: Relief | None) -> None:
        super()._carve(measured, coarse, relief)
        self._open._carve(measured, coarse, relief)
