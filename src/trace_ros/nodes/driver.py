"""The `go2_driver` and `fr3_driver` nodes: trajectories and obstacles in; motion and state out."""

import math
import re
import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np
from geometry_msgs.msg import TransformStamped
from rclpy.qos import qos_profile_sensor_data

from trace_core.arrays import Array
from trace_core.errors import MissionFault
from trace_core.trajectory import Plan, Trajectory
from trace_robots.driver import Driver, Progress
from trace_robots.gate import Gate
from trace_robots.platforms.go2.driver import Go2Driver
from trace_ros import topics
from trace_ros.node import BEAT, Fields, Latest, Peer
from trace_ros.nodes.executor import ExecutorNode
from trace_ros.wire import states
from trace_ros.wire.messages import NANOSECONDS, pose_of
from trace_ros.worker import NodeContext

_TRACK_STEP = 0.01  #: metres that the body moves between the states of the recorded track
#: A robot is at rest when it has stayed within so many metres for so many seconds.
_STILL_METRES, _STILL_SECONDS = 0.0005, 0.5


class DriverNode(ExecutorNode):
    """Steps a `Driver` at its rate, on the main thread, moving or not.

    `make` builds the driver for an address. Without `address`, it is the simulator's.
    """

    def __init__(
        self, context: NodeContext, gate: Gate, make: Callable[[str], Driver], address: str | None
    ) -> None:
        super().__init__(context, gate)
        self._make, self._address = make, address
        self._simulator = None if address else Peer(self, "sim_bridge")
        self._correction = Latest(self, TransformStamped, topics.CORRECTION)
        self._states = None if self.ros.pose_topic else states.StateWriter(self, self.robot)
        self._published = -math.inf

    def serve(self) -> None:
        while not (address := self.wait(self._find_address, BEAT)):
            if self.dismissed():
                return
        self._driver = self._make(address)
        self.pace = 1 / self._driver.settings.rate
        with closing(self._driver):
            self._driver.connect()
            if self.ros.pose_topic and isinstance(self._driver, Go2Driver):
                kind = states.state_type(self.robot, self.ros)
                self.listen(kind, self.ros.pose_topic, qos_profile_sensor_data, self._take_odometry)
            super().serve()

    @property
    def here(self) -> Array:  # type: ignore[override]
        return self._driver.state

    @property
    def stamp(self) -> int:  # type: ignore[override]
        return int(self.get_clock().now().nanoseconds)

    def on_start(self) -> Fields:
        self._driver.start()
        return {"start": self._driver.reading.state.tolist()}

    def on_locate(self, stamp: int) -> Fields:
        self.expect(lambda: self._correction.reached(stamp), topics.CORRECTION)
        self.idle()
        return super().on_locate(stamp)

    def idle(self) -> None:
        if self.mission.status.get("halt"):
            self._driver.stop("the mission has ended")
        self._step()

    def execute(self, wanted: Trajectory) -> None:
        """Follow `wanted`. When a heartbeat is late, stop, and go on from there if it returns."""
        self._began, self._visited = time.monotonic(), (0.0, self.here)
        rest = wanted
        try:
            while self._await_clearance():
                self._driver.start()
                skipped = len(wanted) - len(rest)
                admitted, progress = self._follow(rest)
                self.note_blocked(progress.blocked)
                reached = progress.index if progress.blocked is not None else len(admitted) - 1
                self.report["passed"] = max(skipped + reached + 1, 1)
                if not progress.moving:
                    break
                self._driver.stop("the mission paused it")
                self._come_to_rest()
                ahead = slice(progress.index + 1, None)
                waypoints = np.vstack([self.here, rest.states[ahead]])
                rest = self.robot.trajectory(Plan(waypoints, np.pad(rest.keyframes[ahead], (1, 0))))
        except BaseException as error:
            self._driver.stop(str(error))
            raise
        finally:
            self._record(0.0)

    def _follow(self, trajectory: Trajectory) -> tuple[Trajectory, Progress]:
        """Drive until the motion ends, or until it must pause or halt."""
        admitted, result = self._driver.follow(self.mirror.space, trajectory)
        progress, viewed = Progress(0, len(admitted) > 1, result.blocked), 0
        while True:
            cut_short = not progress.moving and progress.blocked is not None and progress.index > 0
            if admitted.keyframes[viewed : progress.index + 1].any() or cut_short:
                self.take_view(self.stamp)
            viewed = progress.index + 1
            if not progress.moving or self.held() or self.halted():
                return admitted, progress
            progress = self._tick()

    def _await_clearance(self) -> bool:
        """Stand until every node is heard and a fresh frame is mapped; False if halted first."""
        timeout, since = self._driver.settings.frame_timeout, time.monotonic()
        while not self.halted():
            self._tick()
            if self.held():
                since = time.monotonic()
            elif self._is_fresh():
                return True
            elif time.monotonic() > since + 2 * timeout:
                raise MissionFault(
                    f"camera frames are stale: none newer than {timeout} s (driver.frame_timeout)"
                )
        return False

    def _come_to_rest(self) -> None:
        """Keep reading a robot that was told to stop, until it has, or should have."""
        anchor, moved_at = self.here, time.monotonic()
        deadline = moved_at + self._driver.settings.progress_timeout
        while time.monotonic() < min(moved_at + _STILL_SECONDS, deadline):
            self._tick()
            if self.robot.displacement(self.here, anchor) > _STILL_METRES:
                anchor, moved_at = self.here, time.monotonic()

    def _tick(self) -> Progress:
        """One control period within a motion."""
        time.sleep(self.pace - time.monotonic() % self.pace)
        if self.mirror.take_changes(self.changes.message) and self._is_fresh():
            self._driver.saw(self.mirror.space)
        progress = self._step()
        self._record(_TRACK_STEP)
        return progress

    def _step(self) -> Progress:
        if self._correction.message and isinstance(self._driver, Go2Driver):
            self._driver.correction = pose_of(self._correction.message)
        progress, reading = self._driver.step(), self._driver.reading
        if self._states and reading.stamp > self._published:
            self._published = reading.stamp
            stamp = self.stamp - round((time.monotonic() - reading.stamp) * NANOSECONDS)
            turn = None if reading.pose is None else reading.pose[:3, :3]
            self._states.send(stamp, reading.state, turn)
        self.draw()
        return progress

    def _is_fresh(self) -> bool:
        """Whether the last mapped frame was taken lately. Frames that flow but lag do not count."""
        return self.stamp - self.mirror.stamp < self._driver.settings.frame_timeout * NANOSECONDS

    def _record(self, spacing: float) -> None:
        """Add the way from the last recorded state to the track, if it is `spacing` metres off."""
        (before, last), here = self._visited, self.here
        now = self.report["seconds"] = time.monotonic() - self._began
        if self.robot.displacement(here, last) > spacing:
            way = self.robot.trajectory(Plan(np.stack([last, here]))).states[1:]
            for seconds, state in zip(np.linspace(before, now, len(way) + 1)[1:], way, strict=True):
                self.visit(seconds, state)
            self._visited = now, here

    def _find_address(self) -> str | None:
        """A simulated mission never reaches beyond this machine, whatever it is told."""
        if self._simulator is None:
            return self._address
        address = self._simulator.status.get("address", "")
        return address if re.fullmatch(r"lo|127(\.\d+){3}", address) else None

    def _take_odometry(self, message: Any) -> None:
        assert isinstance(self._driver, Go2Driver)
        try:
            self._driver.feed_odometry(pose_of(message))
        except ValueError:
            self.notice("state", f"a message on {self.ros.pose_topic} holds no valid pose")
