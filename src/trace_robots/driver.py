"""What every driver does: the order of starting and stopping, the gate, and the watchdogs."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from trace_core.arrays import Array
from trace_core.errors import InputError, MissionFault
from trace_core.occupancy import OccupancyGrid
from trace_core.robot import Robot
from trace_core.trajectory import Trajectory
from trace_robots.gate import CheckResult, Gate
from trace_robots.progress import PathProgress
from trace_robots.settings import DriverSettings


class Reading(NamedTuple):
    """The latest that a robot has said of itself."""

    state: Array  #: (D,) in the odometry frame
    stamp: float  #: when it arrived, on the driver's clock
    pose: Array | None = None  #: (4, 4) body-to-odometry with roll and pitch, if the base moves


class Progress(NamedTuple):
    """How the latest trajectory stands."""

    index: int  # type: ignore[assignment]  #: the last of its states that the robot has reached
    moving: bool
    blocked: Array | None  #: the (D,) state at which the gate cut it short, if it did


class Driver(ABC):
    """Executes trajectories that pass the gate, and stops the robot when anything is amiss.

    Call `connect`, then `start`, then `follow` for each trajectory, and `step` throughout at the
    settings' rate. Any error stops the robot before it is raised, and nothing moves again until
    the next `start`. All methods may be called from any thread.
    """

    reading: Reading  #: set by `connect`

    def __init__(
        self,
        robot: Robot,
        gate: Gate,
        settings: DriverSettings,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        if not gate.enabled:
            raise InputError(
                "the safety gate cannot be off when a driver moves the robot:"
                " gate.enabled=false and the paper preset are for the simulator only"
            )
        self.robot, self.gate, self.settings = robot, gate, settings
        self._clock = clock
        self._lock = threading.RLock()
        self._connected = False
        self._stopped: str | None = "it has not been started"
        self._motion: PathProgress | None = None
        self._progress = Progress(0, False, None)
        self._unchecked: OccupancyGrid | None = None
        self._frame_time = -np.inf

    @property
    def state(self) -> Array:
        """The robot's (D,) state in the map's frame."""
        return self.reading.state

    def connect(self) -> None:
        """Reach the robot and read its state. Nothing is commanded."""
        with self._lock:
            self._connect()
            self._connected = True

    def start(self) -> None:
        """Allow motion, if the robot is well."""
        with self._guarded():
            if not self._connected:
                raise MissionFault("the driver is not connected to its robot")
            self._check_robot()
            if self._stopped is not None:
                self._enable()
                self._stopped = None

    def saw(self, space: OccupancyGrid) -> None:
        """Note that a frame has just entered `space`. The next step rechecks the motion in it."""
        self._unchecked, self._frame_time = space, self._clock()

    def follow(
        self, space: OccupancyGrid, trajectory: Trajectory
    ) -> tuple[Trajectory, CheckResult]:
        """Begin the part of a trajectory that the gate admits, and return that part."""
        with self._guarded():
            if self._stopped is not None:
                raise MissionFault(f"the robot may not move: {self._stopped}")
            if self._motion is not None:
                raise MissionFault("a trajectory arrived before the last one had ended")
            if not (np.isfinite(trajectory.states).all() and np.isfinite(trajectory.times).all()):
                raise MissionFault("the commanded trajectory is not finite")
            # The sender's timing is not trusted to keep the robot's limits.
            times = self.robot.times(trajectory.states)
            timed = Trajectory(trajectory.states, times, trajectory.keyframes)
            admitted, result = self.gate.admit(space, timed)
            self._progress = Progress(0, len(admitted) > 1, result.blocked)
            if len(admitted) > 1:
                self._check_robot()
                self._motion = PathProgress(self.robot, admitted, space, self._clock())
                self._check_motion(self._motion)
                self._begin(admitted)
            return admitted, result

    def step(self) -> Progress:
        """Read the robot, check everything, and steer."""
        with self._guarded():
            if self._stopped is not None:
                self._read()
            else:
                self._check_robot()
                if self._motion is not None:
                    self._progress = self._advance(self._motion)
            return self._progress

    def stop(self, reason: str) -> None:
        """Stop the robot now. It refuses to move, giving `reason`, until the next `start`."""
        with self._lock:
            if self._stopped is None:
                self._stopped, self._motion = reason, None
                self._progress = self._progress._replace(moving=False)
                self._halt()

    def close(self) -> None:
        """Stop the robot, then let go of it."""
        with self._lock:
            self.stop("the driver was closed")
            if self._connected:
                self._connected = False
                self._disconnect()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Hold the lock. Whatever is raised, a signal's exception too, first stops the robot."""
        with self._lock:
            try:
                yield
            except BaseException as error:
                self.stop(str(error) or type(error).__name__)
                raise

    def _advance(self, motion: PathProgress) -> Progress:
        reached, blocked = motion.index, self._progress.blocked
        self._check_motion(motion)
        if self._unchecked is not None:
            motion.space, self._unchecked = self._unchecked, None
            motion.trajectory, result = self.gate.recheck(
                motion.space, motion.trajectory, motion.index
            )
            blocked = blocked if result.blocked is None else result.blocked
        if motion.index > reached:
            self.gate.passed(motion.space, motion.trajectory.states[motion.index])
        if self._steer(motion):
            return Progress(motion.index, True, blocked)
        self._motion = None
        return Progress(motion.final_index(), False, blocked)

    def _check_robot(self) -> None:
        self._read()
        if fault := self._fault():
            raise MissionFault(f"the robot reports a fault: {fault}")
        age = self._clock() - self.reading.stamp
        if age > self.settings.state_timeout:
            raise MissionFault(f"the robot's state is stale: none has arrived for {age:.2f} s")
        if not np.isfinite(self.state).all():
            raise MissionFault(f"the robot's state is not finite: {self.state}")

    def _check_motion(self, motion: PathProgress) -> None:
        now, settings = self._clock(), self.settings
        if now - max(self._frame_time, motion.began) > settings.frame_timeout:
            raise MissionFault(
                f"camera frames are stale: none has been mapped for {settings.frame_timeout} s"
                " (driver.frame_timeout)"
            )
        error = motion.locate(self.state, now)
        if error > settings.tracking_error:
            raise MissionFault(
                f"tracking error: the robot is {error:.3f} m from its path, over the"
                f" {settings.tracking_error} m allowed (driver.tracking_error)"
            )
        # Within its clearance of the path the body is known to be clear. Beyond that, look.
        clearance = self.robot.clearance
        if error > clearance and self.robot.map_margins(motion.space, self.state[None]) < 0:
            raise MissionFault(
                f"tracking error: the robot is {error:.3f} m from its path, and near an obstacle"
            )
        if now - motion.advanced > settings.progress_timeout:
            raise MissionFault(
                f"no progress for {settings.progress_timeout} s: the robot is held up or does not"
                " obey (driver.progress_timeout)"
            )

    @abstractmethod
    def _connect(self) -> None:
        """Open the link and set `reading`, or raise InputError."""

    @abstractmethod
    def _read(self) -> None:
        """Bring `reading` up to date."""

    @abstractmethod
    def _fault(self) -> str | None:
        """What the robot says is wrong with it."""

    @abstractmethod
    def _enable(self) -> None:
        """Make the robot ready to move."""

    @abstractmethod
    def _begin(self, trajectory: Trajectory) -> None:
        """Set off along a trajectory of at least two states."""

    @abstractmethod
    def _steer(self, motion: PathProgress) -> bool:
        """One control step; False once the motion is over. The gate may have cut it meanwhile."""

    @abstractmethod
    def _halt(self) -> None:
        """Command a stop. It must not raise, even over a dead link."""

    @abstractmethod
    def _disconnect(self) -> None:
        """Close the link."""
