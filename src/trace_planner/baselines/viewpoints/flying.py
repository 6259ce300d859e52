"""A flying robot's viewpoints. On its way to one, the camera turns evenly."""

from abc import abstractmethod

import numpy as np
from scipy import stats

from trace_core import poses
from trace_core.arrays import Array
from trace_core.occupancy import FREE, OCCUPIED
from trace_core.robot import Robot
from trace_core.snapshot import MapSnapshot
from trace_core.trajectory import MAX_STEP_M
from trace_planner.baselines.viewpoints.base import Search, Viewpoints
from trace_planner.graph import NEIGHBOURS, Routes, grid_neighbours
from trace_planner.information import touching

#: ActiveGS may always pass through the voxels within this many metres of the camera.
_OWN_SPACE_M = 0.3


class _Flying(Viewpoints):
    @abstractmethod
    def _curve(self, place: int) -> Array:
        """(K, 3) points from the start to a place."""

    def states(self, places: Array, directions: Array) -> Array:
        yaw, pitch = poses.yaw_pitch(directions)
        yaw = self.start[3] + poses.wrap(yaw - self.start[3])
        return np.column_stack([self.positions[places], yaw, pitch])

    def route(self, place: int, goal: Array) -> Array:
        curve = self._curve(place)
        flown = np.cumsum(np.linalg.norm(np.diff(curve, axis=0), axis=1) + 1e-12)
        waypoints = self.robot.between(self.start, goal, np.append(0, flown / flown[-1]))
        waypoints[:, :3] = curve
        waypoints[0] = self.start
        return waypoints


class ThroughVoxels(_Flying):
    """As ActiveGS published it: voxel centres a voxel away from obstacles, and a Bézier curve."""

    def __init__(self, robot: Robot, start: Array, snapshot: MapSnapshot) -> None:
        super().__init__(robot, start)
        grid, voxels = snapshot.grid, snapshot.voxels
        away = np.linalg.norm(grid.centres() - start[:3], axis=-1)
        own = away <= max(_OWN_SPACE_M, away.min())
        safe = (voxels == FREE) & ~touching(voxels == OCCUPIED)
        passable = safe | own
        cells, neighbours = grid_neighbours(passable, NEIGHBOURS)
        steps = np.linalg.norm(NEIGHBOURS * grid.cell, axis=1)
        self._routes = Routes.search(neighbours, steps, int(away[passable].argmin()))
        self._centres = grid.centres(cells)
        goals = safe[passable] & np.isfinite(self._routes.cost)
        # Until the frames show a safe voxel next to the camera, it looks about from where it is.
        self._nodes = np.flatnonzero(goals if goals.any() else self._routes.cost == 0)
        self.positions, self.lengths = self._centres[self._nodes], self._routes.cost[self._nodes]

    def _curve(self, place: int) -> Array:
        points = np.vstack([self.start[:3], self._centres[self._routes.path(self._nodes[place])]])
        along = np.linspace(0, 1, int(self.lengths[place] / MAX_STEP_M) + 2)
        # The Bernstein polynomials are the binomial distribution.
        return stats.binom.pmf(np.arange(len(points)), len(points) - 1, along[:, None]) @ points


class OnRoadmap(_Flying):
    """The roadmap's nodes, by paths that are pulled straight wherever there is room."""

    def __init__(self, robot: Robot, start: Array, search: Search) -> None:
        super().__init__(robot, start)
        self._search, reachable = search, search.reachable
        self._nodes = np.flatnonzero(np.isfinite(reachable.seconds))
        self.positions = reachable.states[self._nodes, :3]
        self.lengths = reachable.seconds[self._nodes]

    def _curve(self, place: int) -> Array:
        path = self._search.reachable.route(self._nodes[place])
        return path[self._search.shortcuts(path, lambda *ends: np.stack(ends)), :3]
