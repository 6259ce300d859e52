"""A simulated ground robot and its tracker in one process, on a virtual clock."""

import math

import numpy as np

from trace_core.arrays import Array, State, nest, unnest
from trace_core.driver import Reading
from trace_core.simulated import Arrival, VirtualDriver, Whereabouts
from trace_core.trajectory import Trajectory
from trace_robots.ground.chassis import Chassis
from trace_robots.tracker import VelocityTracker

#: Seconds between frames, and from the end of a motion to its last keyframe.
_FRAME_PERIOD, _STEADYING = 0.1, 0.2


class VirtualGroundRobot(VirtualDriver):
    """Steers a `chassis`, `rate` times a second. `mounting` is (4, 4) camera-to-body."""

    joins = True

    def __init__(
        self, chassis: Chassis, tracker: VelocityTracker, mounting: Array, rate: float
    ) -> None:
        self.chassis, self._tracker, self._mounting, self._period = (
            chassis,
            tracker,
            mounting,
            1 / rate,
        )
        self._framed_at, self._view_at = 0.0, math.inf  # of the last frame, and the next keyframe
        self._reached = 0

    @property
    def coasting(self) -> float:
        return self._tracker.coasting

    def clock(self) -> float:
        return self.chassis.time

    def tick(self) -> None:
        self.chassis.advance(self._period)

    def take_arrival(self) -> Arrival | None:
        now = self.clock()
        keyframe, seconds = now >= self._view_at, now - self._framed_at
        if not (keyframe or seconds > _FRAME_PERIOD - self._period / 2):
            return None
        self._framed_at, self._view_at = now, math.inf if keyframe else self._view_at
        return Arrival(seconds, keyframe)

    def truth(self) -> Whereabouts:
        return Whereabouts(self.chassis.state, self.chassis.pose() @ self._mounting)

    def reported(self) -> Whereabouts:
        return Whereabouts(self.chassis.odometry, self.chassis.reported_pose() @ self._mounting)

    def read(self) -> Reading:
        return Reading(self.chassis.odometry, self.clock())

    def begin(self, trajectory: Trajectory) -> None:
        self._tracker.begin()
        self._reached = 0

    def join(self, passed: int) -> None:
        self._tracker.join(passed)
        self._reached = max(self._reached - passed, 0)

    def steer(self, trajectory: Trajectory, state: Array, seconds: float) -> bool:
        command = self._tracker.command(trajectory, state, self.chassis.odometry, seconds)
        if command is None:
            return False
        self.chassis.command(command)
        before, self._reached = self._reached, self._tracker.reached
        if trajectory.keyframes[:-1][before + 1 : self._reached + 1].any():
            self._view_at = self.clock()
        return True

    def halt(self) -> None:
        """A motion ends on a keyframe, however far it got."""
        self.chassis.command(np.zeros(3))
        if self._reached:
            self._view_at, self._reached = self.clock() + _STEADYING, 0

    def state_dict(self) -> State:
        state = nest("gait", self.chassis.state_dict()) | {"framed_at": np.array(self._framed_at)}
        state |= nest("tracker", self._tracker.state_dict())
        state["due"] = np.array([self._view_at, self._reached])
        return nest("robot", state | nest("response", self._tracker.learner.state_dict()))

    def restore(self, state: State) -> None:
        state = unnest("robot", state)
        self.chassis.restore(unnest("gait", state))
        self._tracker.learner.restore(unnest("response", state))
        self._framed_at = float(state["framed_at"])
        if "due" in state:  # An older checkpoint's robot is at rest.
            self._tracker.restore(unnest("tracker", state))
            self._view_at, self._reached = float(state["due"][0]), int(state["due"][1])
