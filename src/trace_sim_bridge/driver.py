"""The simulator as a driver: a robot that is exactly where it is sent, on a virtual clock."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.driver import Driver, Reading
from trace_core.robot import Robot
from trace_core.states import corrected
from trace_core.trajectory import Trajectory


class Arrival(NamedTuple):
    seconds: float  #: since the state before
    keyframe: bool


class LockstepDriver(Driver):
    """Each control step takes it to the trajectory's next state, and its clock to that time.

    Its owner then takes a frame there. `correction` gives the (4, 4) motion from the odometry
    frame into the map's.
    """

    lockstep = True

    def __init__(
        self,
        robot: Robot,
        start: Array,
        correction: Callable[[], Array] = lambda: np.eye(4),
    ) -> None:
        self.state = np.array(start, np.float64)  #: (D,) in the odometry frame
        self._robot, self._correction = robot, correction
        self._arrival: Arrival | None = None
        self._time, self._index = 0.0, 0

    def clock(self) -> float:
        """Seconds of motion so far."""
        return self._time

    def place(self, state: Array) -> None:
        """Put the robot at a (D,) state in the map's frame."""
        self.state = corrected(self._robot, state, poses.invert(self._correction()))

    def take_arrival(self) -> Arrival | None:
        """The step that it has made since the last call, if any."""
        arrival, self._arrival = self._arrival, None
        return arrival

    def read(self) -> Reading:
        return Reading(self.state, self._time, waypoint=self._index)

    def begin(self, trajectory: Trajectory) -> None:
        self._index = 0

    def steer(self, trajectory: Trajectory, state: Array, seconds: float) -> bool:
        if self._index + 1 >= len(trajectory):
            return False
        self._index += 1
        step = float(trajectory.times[self._index] - trajectory.times[self._index - 1])
        self._time += step
        self.place(trajectory.states[self._index])
        self._arrival = Arrival(step, bool(trajectory.keyframes[self._index]))
        return True

    def halt(self) -> None:
        """It moves only when steered."""
