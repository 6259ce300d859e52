"""The Go2, driven through unitree_sdk2py's sport service."""

import importlib.metadata
import math
import socket
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from trace_core import poses
from trace_core.arrays import Array
from trace_core.errors import InputError, MissionFault
from trace_core.trajectory import Trajectory
from trace_robots.driver import Driver, Reading
from trace_robots.gate import Gate
from trace_robots.platforms.go2.model import Go2
from trace_robots.platforms.go2.tracker import VelocityTracker
from trace_robots.progress import PathProgress
from trace_robots.settings import DriverSettings

#: The robot's own version. Later ones exchange no data with it, and can crash it.
_CYCLONE_VERSION = "0.10.2"
#: `error_code` holds the motion state, so most values other than zero are no fault.
_DAMPING = 1001
#: Metres from the floor to the point about which the body rolls and pitches.
_BODY_HEIGHT = 0.33
_FALLEN_RAD = 0.6
#: Seconds that a call may block while the robot is driven, and while it is made ready.
_CALL_TIMEOUT, _START_TIMEOUT = 0.15, 2.0
_CODES = {3102: "no sport service is reachable", 3104: "no reply in time", 3203: "not implemented"}

#: The SDK opens one DDS domain per process, and silently ignores later requests.
_opened: list[tuple[str, int]] = []


class Go2Driver(Driver):
    """Tracks trajectories with velocity commands.

    Args:
        interface: the network interface that leads to the robot.
        outside_odometry: take the pose from `feed_odometry` and not from the robot.
        domain: the DDS domain; a real Go2 is on 0.
    """

    robot: Go2

    def __init__(
        self,
        robot: Go2,
        gate: Gate,
        settings: DriverSettings,
        interface: str,
        clock: Callable[[], float] = time.monotonic,
        outside_odometry: bool = False,
        domain: int = 0,
    ) -> None:
        super().__init__(robot, gate, settings, clock)
        #: (4, 4) odometry-to-map, a turn about z and a shift.
        self.correction = np.eye(4)
        self._channel = interface, domain
        self._outside_odometry = outside_odometry
        self._heard, self._located = threading.Event(), threading.Event()
        self._heard_at = self._steered_at = -math.inf
        self._damping = False
        self._tracker = VelocityTracker(robot)

    @property
    def state(self) -> Array:
        x, y, yaw = self.reading.state
        turn = math.atan2(self.correction[1, 0], self.correction[0, 0])
        return np.array([*poses.transform(self.correction, np.array([x, y, 0]))[:2], yaw + turn])

    def feed_odometry(self, pose: Array) -> None:
        """Take a (4, 4) body-to-odometry pose. Its height is ignored: the floor is level.

        One that is not finite is dropped, so that a run of them counts as a stale state.
        """
        if not np.isfinite(pose).all():
            return
        rotation, yaw = pose[:3, :3], math.atan2(pose[1, 0], pose[0, 0])
        if self._located.is_set():
            yaw = self.reading.state[2] + poses.wrap(yaw - self.reading.state[2])
        centre = np.array([*pose[:2, 3], self.robot.settings.floor + _BODY_HEIGHT])
        on_floor = poses.compose(rotation, centre - _BODY_HEIGHT * rotation[:, 2])
        self.reading = Reading(np.array([*centre[:2], yaw]), self._clock(), on_floor)
        self._located.set()

    def _hear(self, message: Any) -> None:
        self._heard_at, self._damping = self._clock(), message.error_code == _DAMPING
        self._heard.set()
        quaternion = np.array(message.imu_state.quaternion)
        if not self._outside_odometry and 0.5 < np.linalg.norm(quaternion) < 2:
            rotation = Rotation.from_quat(quaternion, scalar_first=True).as_matrix()
            self.feed_odometry(poses.compose(rotation, np.array(message.position)))

    def _connect(self) -> None:
        self._client, self._subscriber = _open(*self._channel, self._hear)
        seconds = self.settings.connect_timeout
        self._client.SetTimeout(seconds)
        if not self._heard.wait(seconds):
            problem = "no state from a Go2: check the cable, the address and that the robot is on"
        elif code := self._client.GetServerApiVersion()[0]:
            problem = f"the Go2's sport service does not answer ({_explain(code)}): switch it on"
        elif not self._outside_odometry and not self._located.wait(seconds):
            problem = "the Go2's state holds no usable pose"
        else:
            if not self._located.is_set():
                self.reading = Reading(np.zeros(3), -math.inf, np.eye(4))
            return
        self._disconnect()
        raise InputError(f"on interface {self._channel[0]}, {problem}")

    def _read(self) -> None:
        # Move reports success over a dead link, so only the state's age can tell.
        age = self._clock() - self._heard_at
        if self._stopped is None and age > self.settings.state_timeout:
            raise MissionFault(f"the link to the Go2 is lost: it has been silent for {age:.2f} s")

    def _fault(self) -> str | None:
        if self._damping:
            return "it is in damping mode; stand it up with the remote control"
        if self.reading.pose is not None and self.reading.pose[2, 2] < math.cos(_FALLEN_RAD):
            return "it has tipped over"
        return None

    def _enable(self) -> None:
        # After StandUp the joints are locked, and Move is accepted but ignored.
        self._client.SetTimeout(_START_TIMEOUT)
        if code := self._client.BalanceStand():
            raise MissionFault(f"the Go2 refused BalanceStand ({_explain(code)})")
        self._client.SetTimeout(_CALL_TIMEOUT)

    def _begin(self, trajectory: Trajectory) -> None:
        self._tracker, self._steered_at = VelocityTracker(self.robot), self._clock()

    def _steer(self, motion: PathProgress) -> bool:
        before, self._steered_at = self._steered_at, self._clock()
        command = self._tracker.command(motion.trajectory, self.state, self._steered_at - before)
        if command is None:
            self._halt()
            return False
        # The SDK sends NaN as it is, and cannot encode numpy's numbers.
        if not np.isfinite(command).all():
            raise MissionFault(f"the velocity command {command} is not finite")
        if code := self._client.Move(*command.tolist()):
            raise MissionFault(f"the link to the Go2 is lost ({_explain(code)})")
        return True

    def _halt(self) -> None:
        # The last Move stays in force for a second. A zero one goes first, as it awaits no reply.
        self._client.Move(0.0, 0.0, 0.0)
        self._client.StopMove()

    def _disconnect(self) -> None:
        self._subscriber.Close()


def _open(interface: str, domain: int, on_state: Callable[[Any], None]) -> tuple[Any, Any]:
    """The SDK's sport client, and its subscription to the robot's state."""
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
    try:
        version = importlib.metadata.version("cyclonedds")
        from unitree_sdk2py.core.channel import ChannelFactoryInitialize, ChannelSubscriber
        from unitree_sdk2py.go2.sport.sport_client import SportClient
        from unitree_sdk2py.idl.unitree_go.msg.dds_ import SportModeState_
    except ImportError as error:
        raise InputError(
            f"the Go2's SDK cannot be imported ({error}). Install it with: make setup"
        ) from error
    if version != _CYCLONE_VERSION:
        raise InputError(
            f"cyclonedds {version} cannot talk to a Go2, which runs {_CYCLONE_VERSION}."
            " Install that version with: make setup"
        )
    try:
        ChannelFactoryInitialize(domain, interface)
    except Exception as error:  # The SDK raises nothing more specific.
        raise InputError(
            f"the Go2's SDK cannot open DDS on {interface}. Check that the interface is up. If ROS"
            " uses rmw_cyclonedds, use rmw_fastrtps_cpp or another ROS_DOMAIN_ID."
        ) from error
    _opened[:] = [(interface, domain)]
    subscriber = ChannelSubscriber("rt/sportmodestate", SportModeState_)
    subscriber.Init(on_state)
    client = SportClient()
    client.Init()
    return client, subscriber


def _explain(code: int) -> str:
    return f"code {code}: {_CODES[code]}" if code in _CODES else f"code {code}"
