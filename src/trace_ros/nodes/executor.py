"""What every node that moves the robot does: it mirrors known-free space, and holds an executor."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np
from geometry_msgs.msg import TransformStamped
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from trace_core.arrays import Array, State, nest, unnest
from trace_core.errors import MissionFault
from trace_core.trajectory import Plan, Trajectory
from trace_robots.executor import Executor
from trace_robots.motion import Motion
from trace_ros import requests, topics
from trace_ros.node import BEAT, Latest
from trace_ros.wire import maps, messages, plans
from trace_ros.wire.body import body_markers
from trace_ros.worker import NodeContext, Preempted, Worker


class ExecutorNode(Worker, ABC):
    """Hands what arrives on trace/trajectory to its executor."""

    robot_executor: Executor  #: `executor` is rclpy's
    mirror: maps.SpaceReader

    def __init__(self, context: NodeContext) -> None:
        super().__init__(context)
        self.changes = Latest(self, PointCloud2, topics.SPACE_CHANGES)
        self.whole = Latest(self, PointCloud2, topics.SPACE)
        self.correction = Latest(self, TransformStamped, topics.CORRECTION)
        self._trajectories = Latest(self, plans.trajectory_type(self.robot), topics.TRAJECTORY)
        self._views = self.create_publisher(Header, topics.VIEWS, topics.EVERY)
        self._body = self.create_publisher(MarkerArray, topics.BODY, topics.LATEST)
        self._last_view = -1
        self._drawn_at = 0.0
        self.moved = requests.Moved()  #: the next reply, filled in as the robot goes
        self.motion: Motion | None = None  #: of the last `Move`, unless that was dropped

    @abstractmethod
    def stamp(self) -> int:
        """The present, on the camera's clock."""

    @abstractmethod
    def take_correction(self) -> None:
        """Give the executor the newest `correction`, which is that of the whole map or later."""

    @abstractmethod
    def set_off(self, wanted: Trajectory, extends: bool) -> None:
        """Give the executor a trajectory, and set `motion`."""

    @abstractmethod
    def proceed(self, until: Callable[[], bool]) -> None:
        """Fill in `moved`, until the robot is at rest or `until()`."""

    def on_open_motion(self, request: requests.OpenMotion) -> int:
        self.mirror = maps.SpaceReader(request.fine)
        self.robot_executor.gate.check_cells(self.mirror.space)
        # This compiles the gate's kernels, which must not hold up a control step.
        self.robot.map_margins(self.mirror.space, self.robot_executor.state[None])
        if request.slot is not None:
            self.restore(self.saved(request.slot))
        self.expect(self._views.get_subscription_count, f"a subscriber to {topics.VIEWS}")
        return self.stamp()

    def on_now(self, _: requests.Now) -> int:
        return self.stamp()

    def on_locate(self, request: requests.Locate) -> requests.Located:
        """Take in the whole map, and say where the robot is in it. Its path moves with the map."""
        whole, executor = self.arrival(self.whole, request.stamp), self.robot_executor
        self.expect(lambda: self.correction.reached(request.stamp), topics.CORRECTION)
        with executor.lock:
            self.mirror.take_whole(whole)
            self.take_correction()
            executor.carry(np.eye(4) if request.moved is None else request.moved)
            executor.gate.keep_out = request.keep_out
            standing = executor.needs_start is None
            return requests.Located(executor.state, standing, executor.driver.battery())

    def on_recover(self, _: requests.Recover) -> requests.Proposal:
        executor = self.robot_executor
        with executor.lock:
            return requests.Proposal(executor.gate.recovery(self.mirror.space, executor.state))

    def on_move(self, request: requests.Move) -> requests.Moved:
        with self._faults_reported():
            message, executor = self.arrival(self._trajectories, request.stamp), self.robot_executor
            last = self.motion if request.extends else None
            start = last.trajectory.states[-1] if last else executor.state
            states = plans.waypoints_of(message, self.robot, start)[: request.count]
            views = np.isin(np.arange(request.count), request.views)
            self.set_off(self.robot.trajectory(Plan(states, views)), request.extends)
        return self.reply()

    def on_proceed(self, request: requests.Proceed) -> requests.Moved:
        """The reply holds the track, also after a fault."""
        executor, lead = self.robot_executor, -math.inf if request.lead is None else request.lead

        def is_due() -> bool:
            if self.moved.seconds >= request.earliest:
                self.moved.ahead = executor.ahead(lead)
            return self.moved.ahead is not None

        with self._faults_reported():
            self.proceed(is_due)
            if (motion := self.motion) and self.moved.ahead is None:
                self.moved.undone, self.moved.blocked = motion.undone, motion.blocked
                self.moved.left = executor.left
            executor.check()
        return self.reply()

    def reply(self) -> requests.Moved:
        """Hand over `moved`, and begin the next."""
        moved, self.moved = self.moved, requests.Moved()
        moved.stamp, moved.last_view = self.stamp(), self._last_view
        return moved

    def heed_operator(self) -> None:
        """Pass a pause and the speed limit on to the executor. Call it before each step."""
        status, executor = self.mission.status, self.robot_executor
        executor.limit_speed(status.speed_scale)
        if status.pause is not None:
            executor.pause()
        self.announce(paused=status.pause if executor.stopped else None)

    def visit(self, seconds: float, state: Array) -> None:
        """Add a (D,) state to the track, so many seconds into the motion."""
        self.moved.track.append([float(seconds), *state.tolist()])

    def take_view(self) -> None:
        """Have the frame nearest to the present made a keyframe."""
        self._last_view = self.stamp()
        self._views.publish(messages.header(self._last_view))

    def idle(self) -> None:
        """Show the body in RViz."""
        if time.monotonic() > self._drawn_at + BEAT and self._body.get_subscription_count():
            self._drawn_at, head = time.monotonic(), messages.header(self.stamp())
            self._body.publish(body_markers(head, self.robot, self.robot_executor.state))

    def state_dict(self) -> State:
        return nest("gate", self.robot_executor.gate.state_dict())

    def restore(self, state: State) -> None:
        self.robot_executor.gate.restore(unnest("gate", state))

    @contextmanager
    def _faults_reported(self) -> Iterator[None]:
        """The request is answered all the same."""
        with suppress(Preempted):
            try:
                yield
            except MissionFault as fault:
                self.fail(fault)
