"""How a simulated Go2 answers velocity commands: late, and a little short."""

import math

import numpy as np

from trace_core.arrays import Array

#: Time constant of the gait, and how long a command stays in force, in seconds.
_LAG, _COMMAND_LIFE = 0.15, 1.0
#: Share of the commanded motion that is lost to slip.
_SLIP = 0.08
#: Random sway while walking, in metres and radians per root of a metre or radian travelled.
_SWAY = 0.01


class Gait:
    """A planar body that starts at a (3,) state of x, y and yaw.

    Args:
        drift: the odometry's error, as a share of the distance and in radians per metre.
    """

    def __init__(self, start: Array, seed: int = 0, drift: tuple[float, float] = (0, 0)) -> None:
        self.state = np.array(start, np.float64)  #: where it truly is
        self.odometry = self.state.copy()  #: where it believes that it is
        self.velocity = np.zeros(3)  #: vx, vy and yaw rate in the body frame
        self._drift = drift
        self._random = np.random.default_rng(seed)
        self._command, self._command_age = np.zeros(3), 0.0

    def command(self, velocity: Array) -> None:
        """Ask for (3,) vx, vy and yaw rate in the body frame."""
        self._command, self._command_age = np.array(velocity, np.float64), 0.0

    def advance(self, seconds: float) -> None:
        """Walk on for a short time."""
        wanted = self._command * (1 - _SLIP) * (self._command_age < _COMMAND_LIFE)
        self._command_age += seconds
        self.velocity = wanted + (self.velocity - wanted) * math.exp(-seconds / _LAG)
        step = self.velocity * seconds
        step += _SWAY * math.sqrt(np.linalg.norm(step)) * self._random.standard_normal(3)
        self.state = _moved(self.state, step)
        scale, turn = 1 + self._drift[0], self._drift[1] * math.hypot(*step[:2])
        self.odometry = _moved(self.odometry, step * (scale, scale, 1) + (0, 0, turn))


def _moved(state: Array, step: Array) -> Array:
    """A (3,) state after a (3,) step in its own frame."""
    heading = state[2] + step[2] / 2
    cos, sin = math.cos(heading), math.sin(heading)
    return state + np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]) @ step
