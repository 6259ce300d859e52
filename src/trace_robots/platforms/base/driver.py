"""A base, driven over /cmd_vel. Its node hands it each pose from /odom."""

import math
import time
from collections.abc import Callable

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.driver import Reading
from trace_core.errors import MissionFault
from trace_core.link import Link, LinkedDriver
from trace_core.trajectory import Trajectory
from trace_robots.platforms.base.model import Base
from trace_robots.platforms.base.obedience import Obedience
from trace_robots.platforms.base.settings import BaseSettings
from trace_robots.response import Response
from trace_robots.settings import DriverSettings
from trace_robots.tracker import VelocityTracker

#: What the tracker expects of a base until it has learnt better.
_FIRST_GUESS = Response(0.1, 0.22, np.ones(3), np.zeros(2))
#: Seconds over which the pace of a simulator's clock is measured, and the paces that are believed.
_PACE_SECONDS, _PACES = 1.0, (0.05, 5.0)
_POLL = 0.05
#: Odometry is frozen if it repeats for these seconds while the camera sees these metres of motion.
_FROZEN_SECONDS, _FROZEN_METRES = 0.5, 0.15


def tracker_of(robot: Base) -> VelocityTracker:
    return VelocityTracker(robot.limits, _FIRST_GUESS, robot.settings.sideways)


def command_kind(settings: BaseSettings) -> str:
    return "geometry_msgs/TwistStamped" if settings.stamped else "geometry_msgs/Twist"


class BaseDriver(LinkedDriver):
    """Sends commands only from the start of a motion to its rest, so that a mux's inputs of lower
    priority get through in between.

    Args:
        frame: the body's, for stamped commands.
        odometry_topic: for messages.
    """

    repeats_pose = joins = True

    def __init__(
        self,
        robot: Base,
        settings: DriverSettings,
        frame: str,
        odometry_topic: str,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._robot, self._settings, self._clock = robot, settings, clock
        self._frame, self._odometry_topic = frame, odometry_topic
        self.tracker = tracker_of(robot)
        self._obedience = Obedience(self.tracker.learner, robot.settings.sideways)
        self._reading = Reading(np.zeros(3), -math.inf)
        self._command, self._read_at = np.zeros(3), clock()
        self._timely_at = clock()  # when its odometry was last not late
        self._pace = 1.0  # seconds on the robot's clock in one of ours
        self._changed: tuple[Reading, Array] | None = None  # odometry's last news, and the state
        limits = robot.settings
        self._top = np.array([limits.speed, limits.speed * limits.sideways, limits.yaw_rate])

    @property
    def coasting(self) -> float:
        return self.tracker.coasting

    def attach(self, link: Link) -> None:
        settings = self._robot.settings
        self._link, self._outlet = link, link.outlet(command_kind(settings), settings.command_topic)
        self._clocks = self._both_clocks()

    def connect(self) -> None:
        """A base that is missing may still come: until then its readings say what is amiss."""
        deadline = time.monotonic() + self._settings.connect_timeout
        while self._fault() and time.monotonic() < deadline:
            time.sleep(_POLL)

    def read(self) -> Reading:
        reading, before, self._read_at = self._reading, self._read_at, self._clock()
        if self._read_at > self._clocks[0] + _PACE_SECONDS:
            ours, theirs = (clocks := self._both_clocks()) - self._clocks
            self._pace, self._clocks = float(np.clip(theirs / ours, *_PACES)), clocks
        if math.isfinite(reading.stamp):
            seconds = self._pace * (self._read_at - before)
            self._obedience.note(self._command, seconds, reading.state)
        self.remark, hindered = self._obedience.slowed, self._obedience.hindered
        if self._read_at - reading.stamp <= self._robot.settings.hold_after:
            self._timely_at = self._read_at
        elif math.isfinite(reading.stamp):
            hindered = f"odometry on {self._odometry_topic} is late (base.hold_after): waiting"
            self._obedience.interrupt()
        return reading._replace(fault=self._fault(), hindered=hindered)

    def cautions(self) -> dict[str, str]:
        radius, floor_radius, _ = self._robot.vouched
        return {
            "blind zone": f"see to it that no obstacle is within {radius:.2f} m, and no drop or low"
            f" thing within {floor_radius:.2f} m, since the camera cannot"
        }

    def begin(self, trajectory: Trajectory) -> None:
        self.tracker.begin()
        self._changed = None

    def join(self, passed: int) -> None:
        self.tracker.join(passed)

    def steer(self, trajectory: Trajectory, state: Array, seconds: float) -> bool:
        self._check_frozen(state)
        command = self.tracker.command(trajectory, state, self._reading.state, self._pace * seconds)
        if command is None:
            return False
        if not np.isfinite(command).all():
            raise MissionFault(f"the velocity command {command} is not finite")
        self._send(command.clip(-self._top, self._top))
        return True

    def halt(self) -> None:
        self._send(np.zeros(3))
        if deaf := self._deaf():
            raise MissionFault(deaf)

    def locate(self, pose: Array, stamp: float) -> None:
        """The height of base_link means nothing here.

        It runs on another thread than the control steps, so it stops the base if those have ceased.
        """
        if self._command.any() and self._clock() - self._read_at > self._robot.settings.hold_after:
            self._send(np.zeros(3))
        yaw, last = math.atan2(pose[1, 0], pose[0, 0]), self._reading.state[2]
        state = np.array([*pose[:2, 3], last + poses.wrap(yaw - last)])
        if np.isfinite(state).all():
            self._reading = Reading(state, stamp)

    def _check_frozen(self, state: Array) -> None:
        """Only the (3,) state that the camera corrects tells frozen odometry from a held base."""
        reading = self._reading
        if self._changed is None or not np.array_equal(reading.state, self._changed[0].state):
            self._changed = reading, state
        elif (
            reading.stamp - self._changed[0].stamp > _FROZEN_SECONDS
            and self._robot.displacement(state, self._changed[1]) > _FROZEN_METRES
        ):
            raise MissionFault(
                f"odometry on {self._odometry_topic} is frozen while the camera moves:"
                " restart the base's driver"
            )

    def _send(self, command: Array) -> None:
        self._command, (x, y, yaw) = command, command.tolist()
        twist = {"linear": {"x": x, "y": y}, "angular": {"z": yaw}}
        header = {"stamp": self._link.now(), "frame_id": self._frame}
        stamped = self._robot.settings.stamped
        self._outlet.send({"header": header, "twist": twist} if stamped else twist)

    def _fault(self) -> str | None:
        if math.isinf(self._reading.stamp):
            return (
                f"no odometry has come on {self._odometry_topic}: start the base's driver, and"
                " check ros.pose_topic and the namespace"
            )
        if self._read_at - self._timely_at > self._settings.state_timeout:
            return (
                f"odometry on {self._odometry_topic} stays older than base.hold_after: check the"
                " base's driver and the network, synchronise the computers' clocks, and give all"
                " nodes the same use_sim_time"
            )
        return self._deaf()

    def _deaf(self) -> str | None:
        if self._outlet.listeners():
            return None
        return (
            f"nothing takes {command_kind(self._robot.settings)} on {self._outlet.topic}: start"
            " the base's driver, and check base.command_topic and base.stamped"
        )

    def _both_clocks(self) -> Array:
        """(2,) seconds on ours and on the robot's, which under use_sim_time is a simulator's."""
        now = self._link.now()
        return np.array([self._clock(), now["sec"] + now["nanosec"] / 1e9])
