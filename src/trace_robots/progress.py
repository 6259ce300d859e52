"""Where a real robot is along the trajectory that it was given."""

import numpy as np

from trace_core.arrays import Array
from trace_core.occupancy import OccupancyGrid
from trace_core.robot import Robot
from trace_core.trajectory import Trajectory

#: Segments behind and ahead of the last known place among which the robot is looked for.
_WINDOW = 8
#: Metres within which two stretches of a path that doubles back fit the robot equally well.
_TIE = 0.002
#: Seconds of the trajectory that must be gained to count as progress.
_PROGRESS = 0.1


class PathProgress:
    """A trajectory under way. Distances are those of the body's spheres, in metres."""

    def __init__(
        self, robot: Robot, trajectory: Trajectory, space: OccupancyGrid, now: float
    ) -> None:
        self.trajectory = trajectory  #: the gate may replace it with a prefix
        self.space = space  #: the latest map
        self.began = now
        self.advanced = now  #: when the robot last made progress
        self.index = 0  #: the last state that it has passed
        self._robot = robot
        self._spheres = robot.place(trajectory.states).spheres
        self._times = trajectory.times
        self._time = self._milestone = 0.0

    def locate(self, state: Array, now: float) -> float:
        """Find a (D,) state on the path, never going backwards. Returns its distance from it."""
        first = max(self.index - _WINDOW, 0)
        path = self._spheres[first : self.index + _WINDOW + 1]
        steps, offsets = np.diff(path, axis=0), self._robot.place(state).spheres - path[:-1]
        lengths = np.maximum(np.square(steps).sum((1, 2)), 1e-12)
        shares = np.clip((offsets * steps).sum((1, 2)) / lengths, 0, 1)
        errors = np.linalg.norm(offsets - shares[:, None, None] * steps, axis=-1).max(1)

        times = np.interp(first + np.arange(len(steps)) + shares, *self._schedule())
        fitting = times[(errors <= errors.min() + _TIE) & (times >= self._time)]
        if len(fitting):
            self._time = fitting[0]
            passed = int(np.searchsorted(self._times, self._time, side="right")) - 1
            self.index = min(passed, len(self.trajectory) - 1)
        if self._time >= self._milestone + _PROGRESS:
            self._milestone, self.advanced = self._time, now
        return float(errors.min())

    def final_index(self) -> int:
        """The state at which a motion that is over has ended."""
        nearest = round(float(np.interp(self._time, *self._schedule()[::-1])))
        return min(nearest, len(self.trajectory) - 1)

    def _schedule(self) -> tuple[Array, Array]:
        return np.arange(len(self._times)), self._times
