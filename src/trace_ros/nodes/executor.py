"""What every node that moves the robot does: it mirrors known-free space and holds the gate."""

import time
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any

import numpy as np
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from trace_core.arrays import Array, State, nest, unnest
from trace_core.errors import MissionFault
from trace_core.trajectory import Plan, Trajectory
from trace_robots.gate import Gate
from trace_ros import topics
from trace_ros.node import BEAT, Fields, Latest
from trace_ros.wire import maps, messages, plans
from trace_ros.wire.body import body_markers
from trace_ros.worker import NodeContext, Preempted, Worker


class ExecutorNode(Worker, ABC):
    """Executes what arrives on /trace/trajectory, as far as the gate admits it."""

    here: Array  #: the robot's (D,) state in the map's frame
    stamp: int  #: the present, on the camera's clock

    def __init__(self, context: NodeContext, gate: Gate) -> None:
        super().__init__(context)
        self.gate = gate
        self.changes = Latest(self, PointCloud2, topics.SPACE_CHANGES)
        self._whole = Latest(self, PointCloud2, topics.SPACE)
        self._trajectories = Latest(self, plans.trajectory_type(self.robot), topics.TRAJECTORY)
        self._views = self.create_publisher(Header, topics.VIEWS, topics.EVERY)
        self._body = self.create_publisher(MarkerArray, topics.BODY, topics.LATEST)
        self._last_view = -1
        self._drawn_at = 0.0
        #: The reply to the present order to move, filled in as the motion goes.
        self.report: Fields = {}

    def on_open(self, fine: list[Any], slot: str | None) -> Fields:
        self.mirror = maps.SpaceReader(maps.grid_of(fine))
        if slot is not None:
            self.restore(self.saved(slot))
        self.expect(self._views.get_subscription_count, f"a subscriber to {topics.VIEWS}")
        return {"stamp": self.stamp}

    def on_locate(self, stamp: int) -> Fields:
        """Take in the map that bears `stamp`, and say where the robot is in it."""
        self.mirror.take_whole(self.arrival(self._whole, stamp))
        return {"state": self.here.tolist()}

    def on_recover(self) -> Fields:
        return plans.plan_fields(self.gate.recovery(self.mirror.space, self.here))

    def on_move(self, stamp: int, count: int, views: list[int]) -> Fields:
        """Follow the first `count` points of the trajectory that bears `stamp`.

        `views` are the points that give keyframes. The reply holds the track, also after a fault.
        """
        self.report = {"track": [], "seconds": 0.0, "gating": 0.0, "passed": 1, "blocked": None}
        with suppress(Preempted):
            try:
                message = self.arrival(self._trajectories, stamp)
                waypoints = plans.waypoints_of(message, self.robot, self.here)[:count]
                marked = np.isin(np.arange(len(waypoints)), views)
                self.execute(self.robot.trajectory(Plan(waypoints, marked)))
            except MissionFault as fault:
                self.fail(fault)
        return self.report | {"stamp": self.stamp, "last_view": self._last_view}

    @abstractmethod
    def execute(self, wanted: Trajectory) -> None:
        """Move, and fill in `report`."""

    def visit(self, seconds: float, state: Array) -> None:
        """Add a (D,) state to the track, so many seconds into the motion."""
        self.report["track"].append([seconds, *state.tolist()])

    def note_blocked(self, state: Array | None) -> None:
        if state is not None:
            self.report["blocked"] = state.tolist()

    def take_view(self, stamp: int) -> None:
        """Have the frame nearest to `stamp` made a keyframe."""
        self._last_view = stamp
        self._views.publish(messages.header(stamp))

    def draw(self) -> None:
        """Show the body in RViz."""
        if time.monotonic() > self._drawn_at + BEAT and self._body.get_subscription_count():
            self._drawn_at = time.monotonic()
            self._body.publish(body_markers(messages.header(self.stamp), self.robot, self.here))

    def state_dict(self) -> State:
        return nest("gate", self.gate.state_dict())

    def restore(self, state: State) -> None:
        self.gate.restore(unnest("gate", state))
