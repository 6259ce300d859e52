"""Where the camera was at an image's stamp: from /tf, or the robot's state and the mounting."""

from collections import deque
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from rclpy.qos import DurabilityPolicy, QoSProfile

from trace_core.arrays import Array
from trace_core.errors import InputError
from trace_core.robot import Robot
from trace_io.stamps import OPTICAL_IN, PoseTrack, pose_row, seconds
from trace_io.transform_tree import TransformTree
from trace_ros.node import TraceNode
from trace_ros.sensors.subscriber import Subscriber
from trace_ros.wire import states

try:
    from tf2_msgs.msg import TFMessage
except ImportError:
    TFMessage = None

_MAX_GAP = 0.5  #: seconds without a pose across which none is interpolated
_KEEP = 5.0  #: seconds of poses that are remembered
_QUEUE = 100


class StampedPose(NamedTuple):
    """Camera and robot at one instant, in the odometry frame."""

    pose: Array  #: (4, 4) optical pose
    state: Array  #: (D,)


class PoseLookup:
    """Follows the pose source that the settings name. Call it under the node's lock."""

    def __init__(self, node: TraceNode, robot: Robot, live: bool) -> None:
        self._node, self._robot, self._source = node, robot, node.ros.pose_source
        self._arm = robot.fixed_base
        if self._source in (("odometry", "pose") if self._arm else ("joints",)):
            raise InputError(f"ros.pose_source {self._source} does not suit the robot {robot.name}")
        self._track = PoseTrack(_MAX_GAP, _KEEP)
        self._joints: deque[tuple[float, Array]] = deque()
        self._tree = TransformTree(_MAX_GAP, _KEEP)
        self._optical = False  # whether the topic gives the optical frame rather than the body
        self.newest: float | None = None  #: the latest pose's stamp, in seconds
        self.by_tf = self._source == "tf"

        kind = states.state_type(robot, node.ros)
        self.subscriber = Subscriber(
            node, kind, states.state_topic(robot, node.ros), _QUEUE, self._take_state, timely=live
        )
        if self.by_tf and TFMessage is None:
            raise InputError("ros.pose_source tf needs tf2_msgs, which comes with a ROS install")
        unnamed = self._source == "auto" and not self._arm and node.ros.pose_topic is None
        if TFMessage and (self.by_tf or unnamed):
            latched = QoSProfile(depth=_QUEUE, durability=DurabilityPolicy.TRANSIENT_LOCAL)
            tf = node.ros.tf_topic
            node.listen(TFMessage, tf, QoSProfile(depth=_QUEUE), partial(self._take_tf, False))
            node.listen(TFMessage, f"{tf}_static", latched, partial(self._take_tf, True))

    @property
    def needs_topic(self) -> bool:
        return self._arm or not self.by_tf

    @property
    def source(self) -> str:
        return "/tf" if self.by_tf else self.subscriber.topic

    def at(self, time: float, frame: str) -> StampedPose | None:
        """The fix for an image of the camera frame `frame`; None if no pose covers its time."""
        fixed = self._node.ros.odometry_frame
        self.by_tf |= bool(frame) and self._tree.connects(fixed, frame) and self._tree.moves(frame)
        state = self._joints_at(time) if self._arm else None
        if self._arm and state is None:
            return None
        if self.by_tf:
            pose = self._tree.lookup(fixed, frame, time)
            if pose is not None and "optical" not in frame:
                pose = pose @ OPTICAL_IN["body"]
        elif state is not None:
            pose = self._robot.camera_poses(state)
        elif (pose := self._track.at(time)) is not None and not self._optical:
            pose = states.camera_pose(self._robot, pose)
        if pose is None:
            return None
        return StampedPose(
            pose, states.carrier_state(self._robot, pose) if state is None else state
        )

    def forget_after(self, time: float) -> None:
        """A clock has jumped back to `time`: drop the poses from before the jump."""
        if self.newest is not None and time < self.newest - _MAX_GAP:
            self._track.clear()
            self._joints.clear()
            self._tree.clear()
            self.newest = None

    def _take_state(self, message: Any) -> None:
        time = seconds(message.header.stamp)
        if self.needs_topic:
            self.forget_after(time)
        try:
            if self._arm:
                self._take_joints(time, states.joints_of(message, self._robot))
            elif not self._track.add(time, pose_row(message)):
                raise ValueError("its pose is not finite, or its quaternion is no rotation")
        except ValueError as error:
            self._node.notice("state", f"a message on {self.subscriber.topic} is unusable: {error}")
            return
        self._optical = "optical" in getattr(message, "child_frame_id", "")
        self.newest = time

    def _take_joints(self, time: float, state: Array) -> None:
        if not self._joints or time > self._joints[-1][0]:
            self._joints.append((time, state))
        while self._joints[0][0] < time - _KEEP and len(self._joints) > 1:
            self._joints.popleft()

    def _joints_at(self, time: float) -> Array | None:
        later = None
        for earlier in reversed(self._joints):
            if earlier[0] == time:
                return earlier[1]
            if earlier[0] < time:
                if later is None or later[0] - earlier[0] > _MAX_GAP:
                    return None
                share = (time - earlier[0]) / (later[0] - earlier[0])
                return np.asarray(earlier[1] + share * (later[1] - earlier[1]))
            later = earlier
        return None

    def _take_tf(self, static: bool, message: Any) -> None:
        for transform in message.transforms:
            if transform.child_frame_id.startswith("trace_"):
                continue
            self._tree.add(transform, static)
            if self.by_tf and not static:
                self.newest = seconds(transform.header.stamp)
