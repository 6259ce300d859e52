"""What the comparison planners need to know of where a robot can go."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from trace_core.arrays import Array
from trace_core.occupancy import OccupancyGrid
from trace_core.robot import Robot
from trace_core.trajectory import Plan
from trace_planner.roadmaps.base import Roadmap, margins

#: Metres that a shortcut keeps beyond the clearance, since walls thicken as frames arrive.
_SPARE = 0.02


class Viewpoints(ABC):
    """The places that a robot can reach from its (D,) state `start`."""

    positions: Array  #: (N, 3) metres in the world frame
    lengths: Array  #: (N,) the travel to each: metres, or seconds on a roadmap

    def __init__(self, robot: Robot, start: Array) -> None:
        self.robot, self.start = robot, start

    def can_face(self, directions: Array) -> Array:
        """(M,) bool: whether the camera can have each of (M, 3) unit directions in its image."""
        return np.ones(len(directions), bool)

    @abstractmethod
    def states(self, places: Array, directions: Array) -> Array:
        """(M, D) states at (M,) places, facing (M, 3) unit directions; NaN where there is none."""

    @abstractmethod
    def route(self, place: int, goal: Array) -> Array:
        """(K, D) waypoints from the start to a place, ending in the (D,) state `goal`."""


class Search:
    """TRACE's own roadmap, searched from a (D,) state on the gate's distance field."""

    def __init__(
        self, roadmap: Roadmap, space: OccupancyGrid, start: Array, rng: np.random.Generator
    ) -> None:
        self._robot = roadmap.robot
        self._field = roadmap.robot.distance_field(space, space.grid.box)
        self.reachable = roadmap.search(space, self._field, start, rng)

    def shortcuts(self, path: Array, leg: Callable[[Array, Array], Array]) -> list[int]:
        """Which of a path's (P, D) states to keep, where a safe `leg` can skip the others."""
        kept = [0]
        for node in range(2, len(path)):
            states = self._robot.trajectory(Plan(leg(path[kept[-1]], path[node]))).states
            room = margins(self._robot, self._field, states)
            if room.min() < min(room[0], room[-1], _SPARE):
                kept.append(node - 1)
        return [*kept, len(path) - 1]
