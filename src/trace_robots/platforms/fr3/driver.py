"""The FR3, driven through franky."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from trace_core.errors import InputError, MissionFault, require
from trace_core.trajectory import Trajectory
from trace_robots.driver import Driver, Reading
from trace_robots.gate import Gate
from trace_robots.platforms.fr3.model import Fr3
from trace_robots.progress import PathProgress
from trace_robots.settings import DriverSettings

#: Trajectories run this much slower than timed. At the very limit, franky could reach a waypoint's
#: velocity only by a detour.
_STRETCH = 1.15
#: rad/s³. franky's default limits are the Panda's, and exceed the FR3's 5000.
_JERK = 500.0
#: The last waypoint is held this long, so that the state read after a motion is one at rest.
_SETTLING_MS = 150
_HEALTHY_MODES = ("Idle", "Move")


class Fr3Driver(Driver):
    """Hands whole trajectories to franky, whose own thread runs the 1 kHz loop.

    Args:
        host: the control box's address.
    """

    robot: Fr3

    def __init__(
        self,
        robot: Fr3,
        gate: Gate,
        settings: DriverSettings,
        host: str,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        super().__init__(robot, gate, settings, clock)
        if not host.strip():
            raise InputError("the FR3 needs the address of its control box: give `host`")
        self._franky = require("franky", "fr3")
        self._host = host
        self._arm: Any = None
        self._status: Any = None
        self._arm_time = -math.inf
        self._sent: Trajectory | None = None

    def _connect(self) -> None:
        franky = self._franky
        try:
            try:
                self._arm = franky.Robot(self._host)
            except franky.RealtimeException:
                self._arm = franky.Robot(self._host, realtime_config=franky.RealtimeConfig.Ignore)
        except franky.IncompatibleVersionException as error:
            raise InputError(
                f"the FR3 at {self._host} needs robot system 5.9.0 or later, or the franky wheel"
                f" built for its version: {error}"
            ) from error
        except (franky.NetworkException, franky.ProtocolException) as error:
            raise InputError(
                f"no FR3 answers at {self._host}; check the cable and that FCI is active in Desk:"
                f" {error}"
            ) from error
        self._read()

    def _read(self) -> None:
        with self._translated():
            self._status = self._arm.state
        # During a motion franky repeats its last state for as long as no new one comes.
        if (arm_time := self._status.time.to_sec()) != self._arm_time:
            self._arm_time = arm_time
            self.reading = Reading(np.array(self._status.q), self._clock())

    def _fault(self) -> str | None:
        # franky's set of errors is true even when it is empty.
        mode, errors = self._status.robot_mode.name, str(self._status.current_errors)
        if mode in _HEALTHY_MODES and errors == "[]":
            return None
        return f"it is in mode {mode}, with errors {errors}; clear them in Desk"

    def _enable(self) -> None:
        self._await_rest()
        limits = self.robot.settings
        with self._translated():
            self._arm.joint_velocity_limit.set(np.full(7, limits.speed))
            self._arm.joint_acceleration_limit.set(np.full(7, limits.acceleration))
            self._arm.joint_jerk_limit.set(np.full(7, _JERK))

    def _begin(self, trajectory: Trajectory) -> None:
        franky, times = self._franky, trajectory.times * _STRETCH
        # A waypoint without a velocity would bring the arm to rest.
        velocities = np.gradient(trajectory.states, times, axis=0)
        velocities[-1] = 0
        waypoints = [
            franky.JointWaypoint(
                franky.JointState(trajectory.states[i], velocities[i]),
                minimum_time=franky.Duration(int(1000 * (times[i] - times[i - 1]))),
                hold_target_duration=franky.Duration(_SETTLING_MS if i == len(times) - 1 else 0),
            )
            for i in range(1, len(times))
        ]
        self._sent = trajectory
        with self._translated():
            self._arm.move(franky.JointWaypointMotion(waypoints), asynchronous=True)

    def _steer(self, motion: PathProgress) -> bool:
        # Changing waypoints in flight could send the arm back to one that it has just passed.
        if self._sent is not None and motion.trajectory is not self._sent:
            self._halt()
        with self._translated():
            if not self._arm.poll_motion():
                return True
        self._check_robot()
        self._check_motion(motion)
        return False

    def _halt(self) -> None:
        # `stop()` would make the next motion fail as preempted; a stop motion does not.
        self._sent = None
        with suppress(MissionFault), self._translated():
            if self._arm.is_in_control:
                self._arm.move(self._franky.JointStopMotion(), asynchronous=True)

    def _disconnect(self) -> None:
        self._await_rest()
        self._arm = None

    def _await_rest(self) -> None:
        """Let a stop finish, and discard the error of a motion that has already been reported."""
        with suppress(MissionFault), self._translated():
            self._arm.join_motion(self.settings.progress_timeout)

    @contextmanager
    def _translated(self) -> Iterator[None]:
        """Raise franky's errors as faults of the mission."""
        franky = self._franky
        try:
            yield
        except (franky.NetworkException, franky.ProtocolException) as error:
            raise MissionFault(f"the link to the FR3 is lost: {error}") from error
        except (
            franky.ControlException,
            franky.CommandException,
            franky.InvalidOperationException,
            RuntimeError,
        ) as error:
            raise MissionFault(f"the FR3 aborted its motion: {error}") from error
