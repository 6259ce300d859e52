"""Turning a ground robot's trajectory into velocity commands, over its lag."""

import math
from collections.abc import Sequence

import numpy as np

from trace_core.arrays import Array, State
from trace_core.trajectory import Trajectory
from trace_robots.response import Response, ResponseLearner, magnitudes, moved, step_between
from trace_robots.timing import Limit, path_times

#: The shares of what the robot can do that the reference asks for, of speed and of acceleration.
#: The rest is for feedback.
_CRUISE, _BRISK = 0.9, 0.6
#: Seconds either way over which the reference's corners are rounded.
_ROUNDING = 0.12
#: Feedback per second, and radians that a robot without sidesteps turns for each metre aside.
_GAIN, _STEERING = 3.0, 4.0
#: The reference slows down when the body is this many metres from it, and waits at the second.
_SLOW_DOWN = (0.025, 0.07)
#: Metres that the body moves as it turns by one radian, roughly.
_LEVER = 0.4
#: The motion is over within this many metres of its end, or this many seconds after it.
_ARRIVED, _SETTLING = 0.012, 0.8
#: A late control step counts for no more seconds than this.
_LONGEST_STEP = 0.1
#: A pulse exceeds the least speed by this factor, which spans the gap between two candidates.
_PULSE = 1.15
#: Seconds of a pulse that are saved up before it begins. It lasts at least twice as long.
_PULSE_SECONDS = 0.04


class VelocityTracker:
    """Follows a reference that moves along one trajectory after another.

    It steers the point at which the robot would come to rest without further commands. That point
    answers at once, whatever the dead time and the lag, so nothing overshoots.

    Args:
        limits: on (x, y) and on the yaw. No command exceeds their speeds.
        guess: the robot's response, until it has been learnt.
        sideways: False for a differential drive, which steers back to its path.
    """

    def __init__(self, limits: Sequence[Limit], guess: Response, sideways: bool = True) -> None:
        self.learner = ResponseLearner(guess)
        self._configured, self._limits, self._sideways = limits, limits, sideways
        self._top = np.array([limit.speed for limit in limits])
        self.begin()

    @property
    def coasting(self) -> float:
        """Seconds of its present velocity that the robot covers after a stop is sent."""
        return self.learner.response.dead_time + self.learner.response.lag

    @property
    def reached(self) -> int:
        """The last state of the trajectory that the robot should have come to."""
        time = self._time - self.learner.response.dead_time
        return max(int(np.searchsorted(self._times, time, side="right")) - 1, 0)

    def begin(self) -> None:
        """Get ready for a new trajectory."""
        self.learner.begin()
        self._trajectory: Trajectory | None = None
        self._times, self._time, self._overtime = np.zeros(1), -_ROUNDING / 2, 0.0
        self._command, self._owed = np.zeros(3), np.zeros(3)

    def join(self, passed: int) -> None:
        """Get ready for a trajectory that goes on from the last, without its `passed` states."""
        self._times, self._overtime = self._times[passed:], 0.0

    def command(
        self, trajectory: Trajectory, state: Array, odometry: Array, seconds: float
    ) -> Array | None:
        """(3,) vx, vy and yaw rate in the body frame, `seconds` after the last; None at the end.

        The (3,) `state` is in the trajectory's frame. `odometry` is the same without corrections.
        """
        self.learner.note(self._command, seconds, odometry)
        if trajectory is not self._trajectory:
            self._schedule(trajectory)
        seconds, response = min(seconds, _LONGEST_STEP), self.learner.response
        step, velocity = self.learner.predict()
        place, reference, acceleration = self._reference()
        offset = step_between(moved(state, step), place)
        pace = float(np.interp(self._metres(offset), _SLOW_DOWN, (1, 0)))
        self._time += pace * seconds

        error = offset + response.lag * (pace * reference - velocity)
        if self._time >= self._times[-1] + _ROUNDING:
            self._overtime += seconds
            if self._metres(error) < _ARRIVED or self._overtime > _SETTLING:
                return None
        if not self._sideways:
            error[2] += math.atan(_STEERING * error[1]) * reference[0] / self._top[0]
        wanted = pace * (reference + response.lag * pace * acceleration) + _GAIN * error
        wanted[1] *= self._sideways
        self._command = self._obeyed(self._feasible(wanted, velocity) / response.gains, seconds)
        return self._command

    def state_dict(self) -> State:
        """Where its reference is, without the learner. It times the next trajectory anew."""
        times = np.array([self._time, self._overtime, *self._times])
        return {"times": times, "commands": np.array([self._command, self._owed])}

    def restore(self, state: State) -> None:
        (self._time, self._overtime), self._times = state["times"][:2].tolist(), state["times"][2:]
        self._command, self._owed = state["commands"].copy()

    def _metres(self, step: Array) -> float:
        return math.hypot(step[0], step[1] * self._sideways, _LEVER * step[2])

    def _schedule(self, trajectory: Trajectory) -> None:
        """Time the trajectory for what the robot can do. One under way keeps its place."""
        response, states, limits = self.learner.response, trajectory.states, []
        scale = trajectory.speed_scale
        self._limits = [limit._replace(speed=scale * limit.speed) for limit in self._configured]
        for (axes, speed, acceleration), gain in zip(
            self._limits, response.gains[::2], strict=True
        ):
            top = min(gain, 1) * speed
            limits.append(
                Limit(axes, _CRUISE * top, min(_CRUISE * acceleration, _BRISK * top / response.lag))
            )
        seconds = np.maximum(np.diff(path_times(states, limits)), np.diff(trajectory.times))
        times = np.concatenate([[0.0], np.cumsum(seconds)])
        if self._time > 0:
            place = np.interp(self._time, self._times, np.arange(len(self._times)))
            self._time = float(np.interp(place, np.arange(len(times)), times))
        odometer = np.cumsum(np.vstack([np.zeros(3), step_between(states[:-1], states[1:])]), 0)
        self._trajectory, self._times = trajectory, times
        self._columns = np.hstack([states, odometer]).T.copy()

    def _reference(self) -> tuple[Array, Array, Array]:
        """Its (3,) state, and its velocity and acceleration in its own frame."""
        times = self._time + np.array([-_ROUNDING, 0, _ROUNDING])
        before, now, after = np.array([np.interp(times, self._times, x) for x in self._columns]).T
        velocity = (after - before)[3:] / (2 * _ROUNDING)
        acceleration = (after - 2 * now + before)[3:] / _ROUNDING**2
        return (before + 2 * now + after)[:3] / 4, velocity, acceleration

    def _feasible(self, wanted: Array, velocity: Array) -> Array:
        """The velocity to aim at, which keeps the robot within its speeds and accelerations."""
        for axes, speed, acceleration in self._limits:
            change = _at_most(wanted[axes], speed) - velocity[axes]
            wanted[axes] = velocity[axes] + _at_most(
                change, acceleration * self.learner.response.lag
            )
        return wanted

    def _obeyed(self, command: Array, seconds: float) -> Array:
        """A command that the robot would ignore is saved up, and sent in pulses that it obeys."""
        response, sent = self.learner.response, np.zeros(3)
        command = np.concatenate(
            [_at_most(command[axes], speed) for axes, speed, _ in self._limits]
        )
        least = np.minimum(_PULSE * response.least, self._top)
        small = magnitudes(command) < least
        pulsed = small & (response.separate or small.all())
        for (axes, _, _), pulses, size in zip(self._limits, pulsed, least, strict=True):
            if not pulses:
                sent[axes], self._owed[axes] = command[axes], 0
                continue
            self._owed[axes] += command[axes] * seconds
            # A pulse that is under way runs on until it has overpaid.
            aim = self._owed[axes] + 2 * _PULSE_SECONDS * _at_most(self._command[axes], size)
            if (length := math.hypot(*aim)) > size * _PULSE_SECONDS:
                sent[axes] = aim * (size / length)
                self._owed[axes] -= sent[axes] * seconds
        return sent


def _at_most(vector: Array, length: float) -> Array:
    norm = math.hypot(*vector)
    return vector if norm <= length else vector * (length / norm)
