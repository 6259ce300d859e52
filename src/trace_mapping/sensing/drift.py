"""Learning the steady part of a walker's odometry error from the corrections that it needs."""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from trace_core import poses
from trace_core.arrays import Array, State

#: Metres: the walk without drift that is assumed at first, and that over which evidence fades.
_PRIOR, _MEMORY = 0.5, 20.0
#: The most that is believed: a share of the distance, and radians a metre.
_LIMITS = np.array([0.1, math.radians(5)])
#: Metres of walking after which the rates are half trusted.
_LEARNING = 4.0
_STANDING = 1e-4


class Drift:
    """How much longer the true steps are than the odometry's, and how they veer. z is up."""

    def __init__(self) -> None:
        self._sums = np.zeros(3)  # corrections along the way and in yaw, and the way's length
        self._position: Array | None = None

    @property
    def rates(self) -> Array:
        """(2,) the stretch as a share, and the veer in radians a metre."""
        return np.clip(self._sums[:2] / (self._sums[2] + _PRIOR), -_LIMITS, _LIMITS)

    @property
    def confidence(self) -> float:
        """From 0 towards 1 as the robot walks. Trusted too soon, drift would stay in the map."""
        return float(self._sums[2] / (self._sums[2] + _LEARNING))

    def expected(self, pose: Array) -> Array:
        """The (4, 4) world motion that the step to a (4, 4) `pose` will probably need."""
        step, (stretch, veer), centre = self._step(pose), self.rates, pose[:3, 3]
        turn = Rotation.from_rotvec([0, 0, veer * np.linalg.norm(step)]).as_matrix()
        return poses.compose(turn, centre + stretch * step - turn @ centre)

    def learn(self, pose: Array, corrected: Array) -> None:
        """Take note of where the step to `pose` really ended."""
        step = self._step(pose)
        if (length := float(np.linalg.norm(step))) > _STANDING:
            turn = corrected[:3, :3] @ pose[:3, :3].T
            along = (corrected - pose)[:3, 3] @ step / length
            evidence = along, math.atan2(turn[1, 0], turn[0, 0]), length
            self._sums = self._sums * math.exp(-length / _MEMORY) + evidence
        self._position = corrected[:3, 3]

    def state_dict(self) -> State:
        return {} if self._position is None else {"sums": self._sums, "position": self._position}

    def restore(self, state: State) -> None:
        self._sums, self._position = state.get("sums", np.zeros(3)), state.get("position")

    def _step(self, pose: Array) -> Array:
        """(3,) the way from the last pose, as far as it is along the camera's heading.

        The rest is the camera swinging round a body that turns on the spot.
        """
        heading = pose[:3, 2] * (1, 1, 0)
        if self._position is None or heading @ heading < _STANDING:
            return np.zeros(3)
        return heading * ((pose[:3, 3] - self._position) @ heading / (heading @ heading))
