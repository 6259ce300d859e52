"""The robot's part of the TF tree: odom -> base_link -> camera, as REP 105 has it."""

from collections import deque

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.robot import Robot
from trace_io.camera_frames import CameraFrames
from trace_io.stamps import OPTICAL_IN
from trace_ros.node import TraceNode
from trace_ros.wire.tf import MOUNT_FRAME, Placed, Tf

_BACKLOG = 100  #: poses that may wait while the node listens to the others


class RobotLinks:
    """Publishes only the links that nobody else does, and withdraws one when somebody begins to.

    A frame that has a parent is attached by the root of its tree. So a RealSense, whose driver
    publishes everything below camera_link, gets base_link -> camera_link.
    """

    def __init__(self, node: TraceNode, robot: Robot) -> None:
        self._node, self._ros, self._arm = node, node.ros, robot.fixed_base
        self._mounting = robot.camera_poses(np.zeros(len(robot.state_names)))
        if node.ros.mounting:
            self._mounting = poses.from_tum(np.array(node.ros.mounting))
        self._waiting: deque[tuple[int, Array]] = deque(maxlen=_BACKLOG)
        self._static: list[Placed] = []
        self._tf = Tf.of(node)
        warn = node.get_logger().warning
        self._rule = CameraFrames(self._tf.others, node.ros.image_axes, "ros", warn)
        self._tf.advertise(static=False)
        self._tf.advertise(static=True)
        node.watch(self._refresh)

    def send(self, stamp: int, pose: Array) -> None:
        """The (4, 4) pose that moves: a body's in the odometry frame, or an arm's camera's."""
        with self._node.locked():
            self._waiting.append((stamp, pose))
            self._flush()

    def _flush(self) -> None:
        base = self._ros.base_frame
        while self._waiting and self._tf.settled:
            stamp, pose = self._waiting.popleft()
            if self._arm:
                if self._ros.camera_tf:
                    self._tf.send(stamp, [(base, MOUNT_FRAME, pose)])
            elif body := self._body_link(pose):
                self._tf.send(stamp, [*body, (base, MOUNT_FRAME, self._mounting)])

    def _refresh(self) -> None:
        with self._node.locked():
            if not self._tf.settled:
                return
            links = (self._body_link(np.eye(4)) if self._arm else []) + self._camera_link()
            if len(links) != len(self._static) or not all(map(_same, links, self._static)):
                self._static = links
                self._tf.send(None, links)
            self._flush()

    def _body_link(self, pose: Array) -> list[Placed]:
        ros = self._ros
        if not ros.body_tf or self._tf.others.tracks(ros.base_frame):
            return []
        return self._attach(ros.odometry_frame, ros.base_frame, pose)

    def _camera_link(self) -> list[Placed]:
        ros, others, frame = self._ros, self._tf.others, self._tf.camera_frame
        placed = any(others.connects(f, frame) for f in (ros.base_frame, ros.odometry_frame))
        if not (ros.camera_tf and frame) or placed:
            return []
        if self._arm:
            # Joints that stand still now may move later.
            carrier, pose, taken = MOUNT_FRAME, np.eye(4), bool(others.tracks(frame))
        else:
            # Where another node poses the body, its origin need not be the one in our settings.
            carrier, pose = ros.base_frame, self._mounting
            taken = others.moves(frame) or bool(others.tracks(carrier))
        axes = self._rule.stated_axes(frame) or "optical"
        return [] if taken else self._attach(carrier, frame, pose @ poses.invert(OPTICAL_IN[axes]))

    def _attach(self, parent: str, frame: str, pose: Array) -> list[Placed]:
        """The link that puts `frame` at the (4, 4) `pose` in `parent`, unless they are linked."""
        others = self._tf.others
        root = others.ancestry(frame)[-1]
        if others.connects(parent, frame) or (within := others.latest(root, frame)) is None:
            return []
        return [(parent, root, pose @ poses.invert(within))]


def _same(first: Placed, second: Placed) -> bool:
    return first[:2] == second[:2] and np.allclose(first[2], second[2])
