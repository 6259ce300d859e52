"""How a ground robot answers velocity commands, learnt from its odometry as it moves.

Velocities and steps are (3,): ahead, left and yaw in the body's frame, in metres and radians.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from trace_core import poses
from trace_core.arrays import Array, State

#: The candidates: every combination of these, with its best gains, is scored against the odometry.
_DEAD_TIMES = np.array([0, 0.05, 0.1, 0.15, 0.2, 0.3])
_LAGS = np.array([0.05, 0.1, 0.15, 0.22, 0.3, 0.4, 0.55])
_LEAST = np.array(
    [[0, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5], [0, 0.15, 0.25, 0.35, 0.45, 0.55, 0.7, 0.9]]
).T
_GAINS = 0.25, 1.8
#: Seconds over which one step is measured, and of motion after which it is forgotten.
_WINDOW, _MEMORY = 0.2, 30.0
#: The standard deviations of such a step, and of the first guess at a gain.
_STEP_NOISE, _GAIN_SPREAD = np.array([0.005, 0.005, 0.01]), 0.25
#: So many steps in a row count as one, where they are noisier than that.
_WOBBLE = 2.0
#: Which of the least speed and the least yaw rate applies to each axis.
_GROUP = [0, 0, 1]


class Response(NamedTuple):
    """After a dead time, the velocity approaches the command times the gains, with a lag."""

    dead_time: float  #: seconds
    lag: float  #: seconds, the time constant
    gains: Array  #: (3,)
    least: Array  #: (2,) m/s and rad/s. It stands still if the command is under both.
    #: Whether it also ignores a command under one of them while it obeys the other.
    separate: bool = False


def magnitudes(velocity: Array) -> Array:
    """(2,) the speed and the absolute yaw rate."""
    return np.array([math.hypot(velocity[0], velocity[1]), abs(velocity[2])])


def moved(state: Array, step: Array) -> Array:
    """A (3,) x, y and yaw after a step in its own frame."""
    heading = state[2] + step[2] / 2
    cos, sin = math.cos(heading), math.sin(heading)
    return np.add(state, (cos * step[0] - sin * step[1], sin * step[0] + cos * step[1], step[2]))


def step_between(start: Array, end: Array) -> Array:
    """The (..., 3) steps that take (..., 3) states to others: the inverse of `moved`."""
    dx, dy, turn = (end - start).T
    turn = poses.wrap(turn)
    cos, sin = np.cos(start.T[2] + turn / 2), np.sin(start.T[2] + turn / 2)
    return np.array([cos * dx + sin * dy, cos * dy - sin * dx, turn]).T


class ResponseLearner:
    """Runs every candidate response on the commands, and believes the one that fits the odometry.

    Without evidence it keeps to the first `guess`.
    """

    def __init__(self, guess: Response) -> None:
        self._guess = guess
        shape = len(_DEAD_TIMES), len(_LAGS), 2, len(_LEAST)
        # For each candidate and axis, the sums of predicted², predicted × measured and measured².
        self._sums = np.zeros((3, *shape, 3))
        self._windows = 0.0  # how many steps are in those sums
        dead, lag, separate, least = np.indices(shape)
        self._doubt = (
            (dead - _nearest(_DEAD_TIMES, guess.dead_time)) ** 2 / 2
            + (lag - _nearest(_LAGS, guess.lag)) ** 2 / 2
            + 4.0 * (separate != guess.separate)
        )[..., None] + 2.0 * np.abs(least[..., None] - _nearest(_LEAST, guess.least))
        self._choose()
        self.begin()

    def begin(self) -> None:
        """The robot is at rest."""
        self._time, self._velocities = 0.0, np.zeros(self._sums.shape[2:])
        # Each candidate's odometer, for gains of one and no dead time, with the times of it.
        self._odometers = deque([(-1.0, self._velocities), (0.0, self._velocities)])
        self._odometry: Array | None = None
        self._located_at = self._window_began = 0.0
        self._measured = np.zeros(3)

    def note(self, command: Array, seconds: float, odometry: Array) -> None:
        """A command has been in force for `seconds`, and the robot now reports a (3,) state."""
        size = magnitudes(command)
        large, steps = size >= _LEAST, size >= self.response.least
        obeyed = np.stack([large | steps[::-1], large])[..., _GROUP] * command
        kept = np.exp(-seconds / _LAGS)[:, None, None, None]
        gap = self._velocities - obeyed
        step = obeyed * seconds + gap * ((1 - kept) * _LAGS[:, None, None, None])
        self._time, self._velocities = self._time + seconds, obeyed + gap * kept
        self._odometers.append((self._time, self._odometers[-1][1] + step))
        while self._odometers[1][0] < self._window_began - _DEAD_TIMES[-1]:
            self._odometers.popleft()

        if self._odometry is not None:
            # A pose that repeats is no news, unless it lasts: then the robot stands still.
            if (odometry == self._odometry).all() and self._time < self._located_at + _WINDOW:
                return
            self._measured += step_between(self._odometry, odometry)
        self._odometry, self._located_at = odometry.copy(), self._time
        if self._time >= self._window_began + _WINDOW:
            self._learn()

    def predict(self) -> tuple[Array, Array]:
        """The step from its last pose to where a new command takes effect, and its velocity."""
        before = self._odometer(self._located_at - self.response.dead_time)
        step = (self._odometers[-1][1] - before)[self._best]
        return self.response.gains * step, self.response.gains * self._velocities[self._best]

    def state_dict(self) -> State:
        times, odometers = zip(*self._odometers, strict=True)
        return {
            "sums": self._sums.copy(),
            "windows": np.array(self._windows),
            "times": np.array([self._time, self._located_at, self._window_began, *times]),
            "odometers": np.array([self._velocities, *odometers]),
            "odometry": np.array(
                [self._measured, *([] if self._odometry is None else [self._odometry])]
            ),
        }

    def restore(self, state: State) -> None:
        self._sums, self._windows = state["sums"].copy(), float(state["windows"])
        self._choose()
        if "times" in state:  # An older checkpoint's robot is at rest.
            self._time, self._located_at, self._window_began, *times = state["times"].tolist()
            self._velocities, *odometers = state["odometers"]
            self._odometers = deque(zip(times, odometers, strict=True))
            self._measured, *odometry = state["odometry"].copy()
            self._odometry = odometry[0] if odometry else None

    def _odometer(self, time: float) -> Array:
        later, reading = self._odometers[-1]
        for earlier, before in reversed(self._odometers):
            if earlier <= time < later:
                return before + (reading - before) * ((time - earlier) / (later - earlier))
            if earlier <= time:
                break
            later, reading = earlier, before
        return reading

    def _learn(self) -> None:
        began, now = self._window_began, self._time
        steps = [self._odometer(now - dead) - self._odometer(began - dead) for dead in _DEAD_TIMES]
        predicted, measured = steps / _STEP_NOISE, self._measured / _STEP_NOISE
        # A step that no candidate comes near is a jump in odometry, or a shove.
        if (np.abs(measured) < _GAINS[1] * np.abs(predicted).max((0, 1, 2, 3)) + 6).all():
            kept = math.exp((began - now) / _MEMORY)
            self._sums, self._windows = kept * self._sums, kept * self._windows + 1
            self._sums += np.broadcast_arrays(predicted**2, predicted * measured, measured**2)
            self._choose()
        self._window_began, self._measured = now, np.zeros(3)

    def _choose(self) -> None:
        """Least squares gives each candidate's gains, drawn towards the guess."""
        (xx, xy, yy), guess, weight = self._sums, self._guess.gains, _GAIN_SPREAD**-2
        gains = np.clip((xy + weight * guess) / (xx + weight), *_GAINS)
        misfit = yy - 2 * gains * xy + gains**2 * xx + weight * (gains - guess) ** 2
        # A gait that wobbles more than expected says less about the candidates.
        misfit /= np.maximum(_WOBBLE * misfit.min((0, 1, 2, 3)) / max(self._windows, 1), 1)
        costs = np.add.reduceat(misfit, [0, 2], axis=-1) + self._doubt
        total = costs.min(3).sum(-1)
        dead, lag, separate = np.unravel_index(total.argmin(), total.shape)
        least = costs[dead, lag, separate].argmin(0)
        self._best = lag, separate, least[_GROUP], np.arange(3)
        self.response = Response(
            float(_DEAD_TIMES[dead]),
            float(_LAGS[lag]),
            gains[dead][self._best],
            _LEAST[least, [0, 1]],
            bool(separate),
        )


def _nearest(candidates: Array, value: float | Array) -> Array:
    return np.asarray(np.abs(candidates - value).argmin(0))
