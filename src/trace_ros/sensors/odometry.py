"""What the poses on a pose topic say about the camera and the body, given the frame they are of."""

from typing import Any

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.errors import InputError
from trace_core.robot import Robot
from trace_io.camera_frames import CameraFrames
from trace_io.stamps import seconds
from trace_ros.node import TraceNode
from trace_ros.wire import states
from trace_ros.wire.messages import pose_of
from trace_ros.wire.tf import Tf

#: What REP 105 and REP 120 call a robot's body. A pose that names no frame is the body's too.
_BODY_FRAMES = ("", "base_link", "base_footprint")


class OdometryFrames:
    """Call it under the node's lock."""

    def __init__(self, node: TraceNode, robot: Robot) -> None:
        self._node, self._ros, self._robot, self._tf = node, node.ros, robot, Tf.of(node)
        warn = node.get_logger().warning
        self._rule = CameraFrames(self._tf.others, node.ros.image_axes, "ros", warn)
        self._mounting = robot.camera_poses(np.zeros(len(robot.state_names)))

    def posed_frame(self, message: Any) -> str:
        """The frame that an Odometry or a PoseStamped poses. Names an unexpected fixed frame."""
        fixed, expected = message.header.frame_id.lstrip("/"), self._ros.odometry_frame
        if fixed not in ("", expected):
            self._node.notice(
                "odometry frame",
                f"the poses are in the frame {fixed!r}, and so are the box and the map: set "
                f"ros.odometry_frame to it, or /tf will link the map to {expected!r}",
            )
        return str(getattr(message, "child_frame_id", "")).lstrip("/")

    def camera(self, pose: Array, posed: str, frame: str, time: float) -> Array | None:
        """The (4, 4) optical pose for images in `frame`, from the (4, 4) pose of the frame `posed`.

        None while /tf may yet bring a link; InputError if nothing tells the mounting.
        """
        ros, robot, tree = self._ros, self._robot, self._tf.others
        if ros.mounting:
            return states.levelled(robot, pose @ poses.from_tum(np.array(ros.mounting)))
        if not self._tf.settled:
            return None  # A link that is still on its way would change the answer.
        linked = bool(posed) and tree.connects(posed, frame)
        if self._is_body(posed) and (self._tf.own_body or not linked):
            if ros.pose_topic and not self._tf.own_body:
                return states.camera_pose(robot, pose)
            return states.levelled(robot, pose @ self._mounting)  # Its origin is on the floor.
        try:
            frame = self._rule.carried(posed, frame)
        except InputError as error:
            raise InputError(f"{error}, or name it as ros.base_frame if it is the body") from error
        # A link that has never changed holds, though its last message may be older than the image.
        link = tree.lookup(posed, frame, time)
        if link is None and self._is_rigid(posed, frame):
            link = tree.latest(posed, frame)
        if link is None:
            return None
        return states.levelled(robot, self._rule.optical(frame, pose @ link))

    def body(self, message: Any) -> Array | None:
        """The (4, 4) pose of the body, for a driver that steers by an Odometry or a PoseStamped.

        Its height means nothing. None, with the cause on /diagnostics, if it cannot be told.
        """
        posed, frame, camera = self.posed_frame(message), self._tf.camera_frame, None
        try:
            pose = pose_of(message)
            if self._is_body(posed) and not self._ros.mounting:
                return pose
            camera = self.camera(pose, posed, frame, seconds(message.header.stamp))
        except (InputError, ValueError) as error:
            self._node.notice("state", f"a message on {self._ros.pose_topic} is unusable: {error}")
        return None if camera is None else states.carrier_pose(self._robot, camera)

    def _is_body(self, frame: str) -> bool:
        return frame == self._ros.base_frame or frame.rpartition("/")[2] in _BODY_FRAMES

    def _is_rigid(self, posed: str, frame: str) -> bool:
        tree = self._tf.others
        between = set(tree.ancestry(posed)) ^ set(tree.ancestry(frame))
        return all(tree.rigid(child) is not None for child in between)
