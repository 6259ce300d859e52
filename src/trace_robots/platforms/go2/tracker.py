"""Turning a Go2's trajectory into velocity commands."""

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.trajectory import Trajectory
from trace_robots.platforms.go2.model import Go2

#: Share of the trajectory's speed that is asked for. The rest makes up for slip.
_CRUISE = 0.9
#: Seconds by which commands run ahead, about the gait's lag.
_LEAD = 0.15
#: Feedback on position and yaw, per second.
_GAIN = 2.5
#: The reference slows down when the body is this many metres from it, and waits at the second.
_SLOW_DOWN = (0.025, 0.07)
#: The motion is over within this many metres of its end, or this many seconds after it.
_ARRIVED, _SETTLING = 0.01, 0.6
#: A late control step counts for no more seconds than this.
_LONGEST_STEP = 0.1


class VelocityTracker:
    """Follows a reference that moves along one trajectory, and waits for a robot that lags.

    Commands keep the robot's limits on speed, yaw rate and their accelerations.
    """

    def __init__(self, robot: Go2) -> None:
        self._robot = robot
        self._time = 0.0
        self._overtime = 0.0
        self._command = np.zeros(3)

    def command(self, trajectory: Trajectory, state: Array, seconds: float) -> Array | None:
        """(3,) vx, vy and yaw rate in the body frame, `seconds` after the last; None at the end."""
        seconds = min(seconds, _LONGEST_STEP)
        distance = self._robot.displacement(_state_at(trajectory, self._time), state)
        if self._time >= trajectory.duration:
            self._overtime += seconds
            if distance < _ARRIVED or self._overtime > _SETTLING:
                return None
        pace = float(np.interp(distance, _SLOW_DOWN, (_CRUISE, 0)))
        self._time += pace * seconds

        here, ahead = (_state_at(trajectory, self._time + t) for t in (0, 2 * _LEAD * pace))
        error = here - state
        error[2] = poses.wrap(error[2])
        wanted = (ahead - here) / (2 * _LEAD) + _GAIN * error
        yaw = state[2] + _LEAD * self._command[2]
        wanted[:2] = wanted[:2] @ [[np.cos(yaw), -np.sin(yaw)], [np.sin(yaw), np.cos(yaw)]]

        command = self._command.copy()
        for axes, speed, acceleration in self._robot.limits:
            change = _at_most(wanted[axes], speed) - command[axes]
            command[axes] += _at_most(change, acceleration * seconds)
        self._command = command
        return command


def _state_at(trajectory: Trajectory, time: float) -> Array:
    return np.array([np.interp(time, trajectory.times, values) for values in trajectory.states.T])


def _at_most(vector: Array, length: float) -> Array:
    norm = np.linalg.norm(vector)
    return vector if norm <= length else vector * (length / norm)
