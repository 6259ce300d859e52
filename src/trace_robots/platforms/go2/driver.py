"""The Go2, driven through unitree_sdk2py's sport service."""

import importlib.metadata
import math
import os
import re
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from trace_core import poses
from trace_core.arrays import Array
from trace_core.driver import Driver, Reading
from trace_core.errors import InputError, MissionFault
from trace_core.trajectory import Trajectory
from trace_robots.platforms.go2.gait import BODY_HEIGHT, FIRST_GUESS
from trace_robots.platforms.go2.model import Go2
from trace_robots.settings import DriverSettings
from trace_robots.tracker import VelocityTracker

#: The robot's own version. Later ones exchange no data with it, and can crash it.
_CYCLONE_VERSION = "0.10.2"
#: What the operator can have done to it, by the state's `mode` and, from firmware 1.1.6, by its
#: `error_code`. That holds the motion state, so most values other than zero are no fault.
_MODES = {5: "lying down", 6: "locked", 7: "damping", 10: "sitting"}
_MOTION_STATES = {1001: "damping", 1002: "locked"}
#: A stick counts beyond this share of its travel, and for this many seconds after its message.
_DEAD_ZONE, _STICK_SECONDS = 0.05, 0.5
#: Seconds a second by which the robot's clock may fall behind ours.
_CLOCK_DRIFT = 0.001
_FALLEN_RAD = 0.6
#: Seconds that making the robot ready may take.
_START_TIMEOUT = 2.0
_CODES = {3102: "no sport service is reachable", 3104: "no reply in time", 3203: "not implemented"}

#: The SDK opens one DDS domain per process, and silently ignores later requests.
_opened: list[tuple[str, int]] = []


class Go2Driver(Driver):
    """Tracks trajectories with velocity commands.

    Args:
        address: the network interface that leads to the robot. A simulated one adds `:DOMAIN`.
        outside_odometry: take the pose from `locate` and not from the robot.
    """

    joins = True

    def __init__(
        self,
        robot: Go2,
        settings: DriverSettings,
        address: str,
        clock: Callable[[], float] = time.monotonic,
        outside_odometry: bool = False,
    ) -> None:
        self._robot, self._settings, self._clock = robot, settings, clock
        self._interface, _, domain = address.partition(":")
        self._domain = int(domain) if domain.isdecimal() else 0
        self._outside_odometry = outside_odometry
        self._heard, self._located = threading.Event(), threading.Event()
        self._reading = Reading(np.zeros(3), -math.inf, pose=np.eye(4))
        self._heard_at = self._arrived_at = self._remote_at = -math.inf
        self._offset = math.inf  # our clock less the robot's, at the least delay seen
        self._posture: str | None = "locked"
        self._remote: str | None = None
        self._charge: float | None = None
        self._events: deque[str] = deque(maxlen=1)  # what the operator did since the last reading
        self._tracker = VelocityTracker(robot.limits, FIRST_GUESS)
        self._subscribers: list[Any] = []

    @property
    def coasting(self) -> float:
        return self._tracker.coasting

    def connect(self) -> None:
        open_sdk(self._interface, self._domain)
        from unitree_sdk2py.core.channel import ChannelSubscriber
        from unitree_sdk2py.go2.sport.sport_client import SportClient
        from unitree_sdk2py.idl.unitree_go.msg.dds_ import (
            LowState_,
            SportModeState_,
            WirelessController_,
        )

        for topic, kind, take in (
            ("rt/sportmodestate", SportModeState_, self._hear_state),
            ("rt/wirelesscontroller", WirelessController_, self._hear_remote),
            # The slow copy: the state itself comes too often to be decoded in Python.
            ("rt/lf/lowstate", LowState_, self._hear_battery),
        ):
            self._subscribers.append(ChannelSubscriber(topic, kind))
            self._subscribers[-1].Init(take)
        self._client, seconds = SportClient(), self._settings.connect_timeout
        self._client.Init()
        self._client.SetTimeout(seconds)
        if not self._heard.wait(seconds):
            problem = "no state from a Go2: check the cable, the address and that the robot is on"
        elif code := self._client.GetServerApiVersion()[0]:
            problem = f"the Go2's sport service does not answer ({_explain(code)}): switch it on"
        elif not self._outside_odometry and not self._located.wait(seconds):
            problem = "the Go2's state holds no usable pose"
        else:
            return
        self.close()
        raise InputError(f"on interface {self._interface}, {problem}")

    def read(self) -> Reading:
        now, reading, fault = self._clock(), self._reading, None
        # Move reports success over a dead link, so only the state's age can tell.
        if (age := now - self._heard_at) > self._settings.state_timeout:
            fault = f"the link to the Go2 is lost or late: its newest state is {age:.2f} s old"
        elif self._posture == "damping":
            fault = "the Go2 is in damping mode; stand it up with the remote control"
        elif reading.pose is not None and reading.pose[2, 2] < math.cos(_FALLEN_RAD):
            fault = None if self._posture == "sitting" else "the Go2 has tipped over"
        operator = self._remote if now - self._remote_at < _STICK_SECONDS else None
        if self._posture in ("lying down", "sitting"):
            operator = f"it is {self._posture}"
        operator = self._events.pop() if self._events else operator
        return reading._replace(fault=fault, operator=operator)

    def cautions(self) -> dict[str, str]:
        if math.isfinite(self._remote_at):
            return {}
        return {
            "remote": "it has not been heard: switch it on and nudge a stick, since only a remote"
            " that is heard stops the mission"
        }

    def battery(self) -> float | None:
        return self._charge

    def enable(self) -> None:
        # After StandUp the joints are locked, and Move is accepted but ignored.
        self._client.SetTimeout(_START_TIMEOUT)
        code = self._client.BalanceStand()
        self._client.SetTimeout(self._settings.state_timeout / 2)
        if code:
            raise MissionFault(f"the Go2 refused BalanceStand ({_explain(code)})")

    def begin(self, trajectory: Trajectory) -> None:
        self._tracker.begin()

    def join(self, passed: int) -> None:
        self._tracker.join(passed)

    def steer(self, trajectory: Trajectory, state: Array, seconds: float) -> bool:
        command = self._tracker.command(trajectory, state, self._reading.state, seconds)
        if command is None:
            return False
        # The SDK sends NaN as it is, and cannot encode numpy's numbers.
        if not np.isfinite(command).all():
            raise MissionFault(f"the velocity command {command} is not finite")
        if code := self._client.Move(*command.tolist()):
            raise MissionFault(f"the link to the Go2 is lost ({_explain(code)})")
        return True

    def halt(self) -> None:
        # The last Move stays in force for a second. A zero one goes first, as it awaits no reply.
        codes = self._client.Move(0.0, 0.0, 0.0), self._client.StopMove()
        if code := codes[0] or codes[1]:
            raise MissionFault(f"the Go2 did not take the stop, {_explain(code)}")

    def locate(self, pose: Array, stamp: float) -> None:
        if self._outside_odometry:
            self._take_pose(pose, stamp)

    def close(self) -> None:
        while self._subscribers:
            self._subscribers.pop().Close()

    def _take_pose(self, pose: Array, stamp: float) -> None:
        """Its height is ignored: the floor is level. Poses that are dropped make a stale state."""
        if not np.isfinite(pose).all():
            return
        rotation, yaw = pose[:3, :3], math.atan2(pose[1, 0], pose[0, 0])
        if self._located.is_set():
            yaw = self._reading.state[2] + poses.wrap(yaw - self._reading.state[2])
        centre = np.array([*pose[:2, 3], self._robot.settings.floor + BODY_HEIGHT])
        on_floor = poses.compose(rotation, centre - BODY_HEIGHT * rotation[:, 2])
        self._reading = Reading(np.array([*centre[:2], yaw]), stamp, pose=on_floor)
        self._located.set()

    def _hear_state(self, message: Any) -> None:
        self._heard_at = self._on_our_clock(message.stamp.sec + message.stamp.nanosec / 1e9)
        posture = _MOTION_STATES.get(message.error_code) or _MODES.get(message.mode)
        if posture == "locked" and self._posture is None:
            # It is also how a Go2 stands before a start, so only the change is the operator's.
            self._events.append("it was locked")
        self._posture = posture
        self._heard.set()
        quaternion = np.array(message.imu_state.quaternion)
        if not self._outside_odometry and 0.5 < np.linalg.norm(quaternion) < 2:
            rotation = Rotation.from_quat(quaternion, scalar_first=True).as_matrix()
            self._take_pose(poses.compose(rotation, np.array(message.position)), self._heard_at)

    def _on_our_clock(self, stamp: float) -> float:
        """A state's time, so that a stream that lags or repeats grows old. 0 is no stamp."""
        before, self._arrived_at = self._arrived_at, self._clock()
        if not stamp:
            return self._arrived_at
        drifted = self._offset + _CLOCK_DRIFT * (self._arrived_at - before)
        self._offset = min(drifted, self._arrived_at - stamp)
        return stamp + self._offset

    def _hear_battery(self, message: Any) -> None:
        """The state of charge is in per cent. A robot that walks is not at 0: that is no value."""
        if 0 < message.bms_state.soc <= 100:
            self._charge = message.bms_state.soc / 100

    def _hear_remote(self, message: Any) -> None:
        stick = max(map(abs, (message.lx, message.ly, message.rx, message.ry))) > _DEAD_ZONE
        used = "a stick" if stick else "a button" if message.keys else None
        self._remote, self._remote_at = used and f"{used} of the remote was used", self._clock()
        if self._remote:
            self._events.append(self._remote)


def open_sdk(interface: str, domain: int) -> None:
    """Open this process's one DDS domain for the SDK."""
    # Without a name the SDK would pick an interface by itself.
    known = [name for _, name in socket.if_nameindex()]
    if interface not in known:
        raise InputError(
            f"the Go2 needs the network interface that leads to it; {interface!r} is not one of"
            f" {', '.join(known)}"
        )
    if _opened and _opened[0] != (interface, domain):
        raise InputError(
            f"this process has opened the Go2's SDK on interface {_opened[0][0]}, domain"
            f" {_opened[0][1]}, which cannot be changed"
        )
    ros_domain = os.environ.get("ROS_DOMAIN_ID") or "0"
    if "cyclonedds" in os.environ.get("RMW_IMPLEMENTATION", "") and ros_domain == str(domain):
        raise InputError(
            f"ROS runs on Cyclone DDS in domain {domain}, which the Go2's SDK needs for itself. Set"
            " RMW_IMPLEMENTATION=rmw_fastrtps_cpp, or another ROS_DOMAIN_ID."
        )
    try:
        version = importlib.metadata.version("cyclonedds")
        from unitree_sdk2py.core import channel
    except ImportError as error:
        raise InputError(
            f"the Go2's SDK cannot be imported ({error}). Install it with: make setup"
        ) from error
    if version != _CYCLONE_VERSION:
        raise InputError(
            f"cyclonedds {version} cannot talk to a Go2, which runs {_CYCLONE_VERSION}."
            " Install that version with: make setup"
        )
    # The SDK has Cyclone log its configuration to a fixed file, which overflows a buffer in
    # versions up to 0.10.4 and aborts a hardened build.
    channel.ChannelConfigHasInterface = re.sub(
        "(?s)<Tracing>.*</Tracing>",
        "<Tracing><Verbosity>none</Verbosity></Tracing>",
        channel.ChannelConfigHasInterface,
    )
    try:
        channel.ChannelFactoryInitialize(domain, interface)
    except Exception as error:  # The SDK raises nothing more specific.
        raise InputError(
            f"the Go2's SDK cannot open DDS on {interface}. Check that the interface is up. If ROS"
            " uses rmw_cyclonedds, use rmw_fastrtps_cpp or another ROS_DOMAIN_ID."
        ) from error
    _opened[:] = [(interface, domain)]


def _explain(code: int) -> str:
    return f"code {code}: {_CODES[code]}" if code in _CODES else f"code {code}"
