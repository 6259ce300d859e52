"""A platform's driver node: trajectories and obstacles in; motion and the robot's state out."""

import math
import re
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from rclpy.qos import qos_profile_sensor_data

from trace_core.arrays import Array
from trace_core.errors import InputError, MissionFault, TraceError
from trace_core.link import LinkedDriver
from trace_core.robot import Robot
from trace_core.states import corrected
from trace_core.trajectory import Plan, Trajectory
from trace_robots.executor import Executor
from trace_ros import requests
from trace_ros.node import BEAT
from trace_ros.nodes.executor import ExecutorNode
from trace_ros.peer import Peer
from trace_ros.preflight import Finding, check_robot
from trace_ros.sensors.odometry import OdometryFrames
from trace_ros.wire import maps, states
from trace_ros.wire.link import NodeLink, RehearsalLink
from trace_ros.wire.messages import NANOSECONDS, pose_of, stamp_of
from trace_ros.worker import NodeContext

_TRACK_STEP = 0.01  #: metres that the body moves between the states of the recorded track
_WATCH_PERIOD = 0.05
_FRAME_STOPS = "stops for frames"


class DriverNode(ExecutorNode):
    """Steps its executor on a thread of its own, whatever the requests wait for, and watches that
    thread from another.

    `make` builds the executor for a robot's address. An `address` of None is the simulator's.
    A `linked` robot is driven over ROS topics, and publishes its own state.
    """

    def __init__(
        self,
        context: NodeContext,
        make: Callable[[str], Executor],
        address: str | None,
        linked: bool = False,
    ) -> None:
        super().__init__(context)
        self._make, self._address = make, address
        self._simulator = Peer(self, "sim_bridge") if address is None else None
        self._link = (RehearsalLink if self._simulator else NodeLink)(self, self.stamp)
        outside = linked or self.ros.pose_topic
        self._states = None if outside else states.StateWriter(self, self.robot)
        self._published, self._pose_stamp = -math.inf, -1
        self._closing = threading.Event()
        self._connected = self._started = self._opened = self._halting = False
        self._failure: str | None = None  # for the control thread to act on
        self._restarted = False  # since the mission last asked where the robot is
        self._visited: Array | None = None  # the last state of the recorded track
        self._recording = threading.RLock()  # of `moved`, which another thread fills in
        self._accompanies, self._views_taken = False, 0  # of the motion under way
        self._replied_at = time.monotonic()
        # While the map may be moving under a robot that goes on, the whole one from before that.
        self._unmoved: Any = None
        self.figures[_FRAME_STOPS] = 0

    def serve(self) -> None:
        address = self._address
        while address is None:
            if self.dismissed():
                return
            address = self.wait(self._simulated_address, BEAT)
        executor = self.robot_executor = self._make(address)
        if isinstance(executor.driver, LinkedDriver):
            executor.driver.attach(self._link)
        if not (self._states or self.robot.fixed_base):
            kind = states.state_type(self.robot, self.ros)
            take = partial(self._take_pose, OdometryFrames(self, self.robot))
            topic = states.state_topic(self.robot, self.ros)
            self.listen(kind, topic, qos_profile_sensor_data, take)
        executor.connect()
        self._connected = True
        self.watch(self._report_fault)
        control = self._repeat(self._control, 1 / executor.settings.rate)
        self._repeat(self._accompany, 1 / executor.settings.rate)
        self._repeat(executor.watch, _WATCH_PERIOD)
        self._repeat(self._name_problems, BEAT)
        try:
            super().serve()
        finally:
            self._closing.set()
            control.join(executor.settings.stop_timeout)
            if not control.is_alive():
                executor.close()
        if not executor.stopped:
            executor.check()

    def stamp(self) -> int:
        return time.time_ns() if self._simulator else int(self.get_clock().now().nanoseconds)

    def fail(self, error: TraceError) -> None:
        """The robot stops first. The mission hears of it once it is known whether it has."""
        if not self._connected or isinstance(error, InputError):
            super().fail(error)
        elif self.robot_executor.fault:
            self._report_fault()
        else:
            self._failure = self._failure or str(error)

    def on_check(self, _: requests.Check) -> list[Finding]:
        return check_robot(self.robot_executor.driver, self.robot_executor.reading)

    def on_start(self, _: requests.Start) -> requests.Site:
        try:
            self.robot_executor.start()
        except MissionFault as refusal:
            super().fail(refusal)
            raise
        self._started = True
        return requests.Site(self.robot_executor.reading.state)

    def on_open_motion(self, request: requests.OpenMotion) -> int:
        stamp, self._opened = super().on_open_motion(request), True
        return stamp

    def on_locate(self, request: requests.Locate) -> requests.Located:
        self._restarted = False
        with self._recording:
            if request.moved is not None and self._visited is not None:
                self._visited = corrected(self.robot, self._visited, request.moved)
            located, self._unmoved = super().on_locate(request), None
        return located

    def on_move(self, request: requests.Move) -> requests.Moved:
        moved = super().on_move(request)
        self._accompanies = self.motion is not None
        return moved

    def on_proceed(self, request: requests.Proceed) -> requests.Moved:
        moved = super().on_proceed(request)
        self._unmoved = self.whole.message if moved.ahead else None
        return moved

    def take_correction(self) -> None:
        if message := self.correction.message:
            taken_at = self._link.steady(stamp_of(message.header))
            self.robot_executor.correct(pose_of(message), taken_at)

    def set_off(self, wanted: Trajectory, extends: bool) -> None:
        """After a stop that needed a start, the plan is dropped: the robot may be elsewhere."""
        executor = self.robot_executor
        with self._recording:
            if extends:
                self.motion = executor.extend(wanted)
            elif executor.may_follow and not self._restarted:
                self.motion, self._views_taken = executor.follow(self.mirror.space, wanted), 0
            else:
                self.motion = None
            self._visited = executor.state if self._visited is None else self._visited

    def proceed(self, until: Callable[[], bool]) -> None:
        executor = self.robot_executor
        while self._accompanies and not until():
            time.sleep(1 / executor.settings.rate)
            self._halting |= self.halted()
            self.idle()
        # During a pause it is the mission that waits.
        while executor.needs_start and not (
            self.moved.ahead or self.halted() or executor.fault or self.mission.status.pause
        ):
            self.wait(self.halted, BEAT)
            self.idle()

    def reply(self) -> requests.Moved:
        with self._recording:
            self._accompany()
            moved, before, self._replied_at = super().reply(), self._replied_at, time.monotonic()
            moved.stood = 0.0 if self._accompanies else self._replied_at - before - moved.seconds
        return moved

    def _accompany(self) -> None:
        """Record the track and ask for the keyframes, until the robot is at rest."""
        executor = self.robot_executor
        with self._recording:
            if not (self._accompanies and self.motion):
                return
            with executor.lock:
                left_to_operator = self._halting and executor.reading.operator
                self._accompanies = executor.busy and not (executor.fault or left_to_operator)
                views = self.motion.views
            if views > self._views_taken:
                self._views_taken = views
                self.take_view()
            self._record(time.monotonic() - self._replied_at, _TRACK_STEP * self._accompanies)

    def _record(self, seconds: float, spacing: float) -> None:
        """Add the way from the last recorded state to the track, if it is `spacing` metres off."""
        last, here, track = self._visited, self.robot_executor.state, self.moved.track
        self.moved.seconds = seconds
        if last is not None and np.isfinite(here).all():
            # The straight way, even where the robot's own trajectories would take another.
            way = Robot.trajectory(self.robot, Plan(np.stack([last, here]))).states[1:]
            if len(way) > 1 or self.robot.displacement(here, last) > spacing:
                times = np.linspace(track[-1][0] if track else 0.0, seconds, len(way) + 1)
                for at, state in zip(times[1:], way, strict=True):
                    self.visit(at, state)
                self._visited = here

    def _repeat(self, work: Callable[[], None], period: float) -> threading.Thread:
        def run() -> None:
            while not self._closing.wait(period - time.monotonic() % period):
                try:
                    work()
                except Exception as error:  # The robot needs this thread to stop.
                    self.robot_executor.fail(f"{type(error).__name__}: {error}")

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        return thread

    def _control(self) -> None:
        """One period: tell the executor what has arrived, step it, and say how it stands."""
        executor, halt = self.robot_executor, self._halting or self.told_to_halt()
        with executor.lock:
            if self._failure:
                executor.fail(self._failure)
            if halt:
                executor.stop("the mission has ended")
            executor.hold(self.held_since())
            self.heed_operator()
            self._take_map()
            executor.step()
            if not halt:
                self._answer_start_call()
        paused = self._started and not (halt or executor.busy or executor.fault)
        reason = executor.needs_start if paused else None
        self.announce(needs_start=reason, halted=halt and executor.stopped)
        self._publish_state()

    def _name_problems(self) -> None:
        """On a thread of its own, since writing to the log may block."""
        executor, reason = self.robot_executor, self.status.needs_start
        self.complain("paused", reason and f"stopped, as {reason}. To go on, call trace/start")
        self.complain("hindered", executor.reading.hindered)
        self.complain("remark", executor.driver.remark)
        if executor.frame_stops > self.figures[_FRAME_STOPS]:
            self.figures[_FRAME_STOPS] = executor.frame_stops
            self.notice("frames", "it has stopped for a late or blind frame (driver.frame_timeout)")

    def _take_map(self) -> None:
        """What is said of a map that has moved waits for `Locate`, which moves the path with it."""
        changes, unmoved = self.changes.message, self._unmoved
        if unmoved is not None and unmoved is not self.whole.message:
            return
        self.take_correction()
        if self._opened and self.mirror.take_changes(changes):
            self.robot_executor.saw(
                self.mirror.space, self._link.steady(self.mirror.stamp), maps.is_blind(changes)
            )

    def _answer_start_call(self) -> None:
        call, answer = self.mission.status.start_call, self.status.start_answer
        if call is not None and not (answer and answer[0] == call) and not self.mission.late:
            try:
                self._restarted = True
                self.robot_executor.start()
                self.announce(start_answer=(call, None), needs_start=None)
            except MissionFault as refusal:
                self.announce(start_answer=(call, str(refusal)))

    def _publish_state(self) -> None:
        reading = self.robot_executor.reading
        if self._states and reading.stamp > self._published and np.isfinite(reading.state).all():
            self._published = reading.stamp
            stamp = self.stamp() - round((time.monotonic() - reading.stamp) * NANOSECONDS)
            turn = None if reading.pose is None else reading.pose[:3, :3]
            self._states.send(stamp, reading.state, turn)

    def _report_fault(self) -> None:
        if fault := self.robot_executor.fault:
            super().fail(MissionFault(fault))

    def _simulated_address(self) -> str | None:
        """A simulated mission never reaches beyond this machine, whatever it is told."""
        address = self._simulator.status.address if self._simulator else ""
        return address if re.fullmatch(r"(lo|127(\.\d+){3})(:\d+)?", address) else None

    def _take_pose(self, frames: OdometryFrames, message: Any) -> None:
        """Outside odometry. A stamp that repeats is no news."""
        if (stamp := stamp_of(message.header)) != self._pose_stamp:
            self._pose_stamp = stamp
            if (body := frames.body(message)) is not None:
                self.robot_executor.driver.locate(body, self._link.steady(stamp))
