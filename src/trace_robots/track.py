"""The way that a robot came, for backing out."""

import numpy as np

from trace_core.arrays import Array
from trace_core.robot import Robot
from trace_core.trajectory import Plan

_LENGTH = 200
#: Two states whose bodies differ by fewer metres than this are the same place.
_SAME_PLACE = 0.01


class Track:
    """The latest states, without loops: coming back to a place forgets the way since."""

    def __init__(self, robot: Robot) -> None:
        self._robot = robot
        self.states = np.zeros((0, len(robot.state_names)))  #: (N, D), the oldest first

    def add(self, state: Array) -> None:
        """Note that the robot is at a (D,) state."""
        same = self._robot.displacement(self.states, state) < _SAME_PLACE
        if same.any():
            self.states = self.states[: same.argmax() + 1]
        else:
            self.states = np.vstack([self.states[1 - _LENGTH :], state])

    def way_back(self, state: Array, distance: float) -> Plan:
        """From a (D,) state back along the track, until some part has moved `distance` metres."""
        way = np.vstack([state, self.states[::-1]])
        travelled = np.cumsum(self._robot.displacement(way[1:], way[:-1]))
        way = way[: np.searchsorted(travelled, distance) + 2]
        turns = list(self._robot.periodic)
        way[:, turns] = np.unwrap(way[:, turns], axis=0)
        return Plan(way, np.arange(len(way)) == len(way) - 1)
