"""A walking robot's odometry, which drifts."""

import math

import numpy as np

from trace_core import poses
from trace_core.arrays import Array, State
from trace_core.errors import InputError
from trace_sim_bridge.settings import SimSettings


class DriftingOdometry:
    """Where a robot thinks it is and where it is, as (3,) x, y and yaw. Both begin at `start`."""

    def __init__(self, settings: SimSettings, start: Array) -> None:
        if len(start) != 3:
            raise InputError("sim.drift_distance and sim.drift_yaw_deg are for --robot go2")
        self.reading: Array = np.array(start, np.float64)
        self.truth: Array = self.reading.copy()
        self._stretch = 1 + settings.drift_distance
        self._veer = math.radians(settings.drift_yaw_deg)

    def walk_to(self, target: Array, correction: Array) -> None:
        """Walk until the reading, moved by the (4, 4) planar `correction`, is the (3,) `target`."""
        turn = math.atan2(correction[1, 0], correction[0, 0])
        place = poses.transform(poses.invert(correction), np.append(target[:2], 0))
        reading = np.append(place[:2], target[2] - turn)
        dx, dy, dyaw = reading - self.reading
        slip = self._veer * math.hypot(dx, dy) / self._stretch
        error = self.truth[2] - self.reading[2] - slip / 2
        cos, sin = math.cos(error) / self._stretch, math.sin(error) / self._stretch
        self.truth = np.add(self.truth, (cos * dx - sin * dy, sin * dx + cos * dy, dyaw - slip))
        self.reading = reading

    def state_dict(self) -> State:
        return {"reading": self.reading, "truth": self.truth}

    def restore(self, state: State) -> None:
        self.reading, self.truth = state["reading"], state["truth"]
