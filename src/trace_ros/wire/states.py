"""Robot states as messages: joints for an arm, a body pose for the others."""

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry
from rclpy.publisher import Publisher
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import JointState

from trace_core import poses
from trace_core.arrays import Array
from trace_core.robot import Robot
from trace_ros import topics
from trace_ros.node import TraceNode
from trace_ros.settings import RosSettings
from trace_ros.wire.messages import header, pose_message

BODY_FRAME = "base_link"
_POSE_NAMES = ("x", "y", "z", "yaw", "pitch")


def joint_names(robot: Robot) -> list[str]:
    return [f"{robot.name}_joint{i + 1}" for i in range(len(robot.state_names))]


def body_pose(robot: Robot, state: Array) -> Array:
    """The (4, 4) pose of the body (x forward, z up) at a (D,) state; z is 0 if it has none."""
    named = dict(zip(robot.state_names, state, strict=True))
    x, y, z, yaw, pitch = (named.get(name, 0.0) for name in _POSE_NAMES)
    return poses.compose(Rotation.from_euler("ZY", [yaw, -pitch]).as_matrix(), np.array([x, y, z]))


def body_state(robot: Robot, pose: Array) -> Array:
    """The (D,) state nearest to a (4, 4) body pose."""
    named = dict(zip(_POSE_NAMES, [*pose[:3, 3], *poses.yaw_pitch(pose[:3, 0])], strict=True))
    return np.array([named[name] for name in robot.state_names])


def camera_pose(robot: Robot, body: Array) -> Array:
    """The (4, 4) optical pose on a (4, 4) body that may roll and pitch.

    A walker's camera keeps its height over the floor, wherever its odometry puts z.
    """
    mounting, height = _mounting(robot)
    if robot.planar:
        body = poses.compose(body[:3, :3], np.append(body[:2, 3], height))
    return body @ mounting


def carrier_state(robot: Robot, camera: Array) -> Array:
    """The (D,) state of the body that carries a camera with this (4, 4) optical pose."""
    return body_state(robot, camera @ poses.invert(_mounting(robot)[0]))


def _mounting(robot: Robot) -> tuple[Array, float]:
    """The (4, 4) optical pose on the body without its height, and that height."""
    pose = robot.camera_poses(np.zeros(len(robot.state_names)))
    return poses.compose(pose[:3, :3], np.append(pose[:2, 3], 0)), pose[2, 3]


def state_topic(robot: Robot, ros: RosSettings) -> str:
    return ros.pose_topic or (topics.JOINTS if robot.fixed_base else topics.ODOMETRY)


def state_type(robot: Robot, ros: RosSettings) -> type:
    return (
        JointState if robot.fixed_base else PoseStamped if ros.pose_source == "pose" else Odometry
    )


class StateWriter:
    """Publishes the robot's state where the mapper looks for it."""

    def __init__(self, node: TraceNode, robot: Robot) -> None:
        self._robot, self._frame = robot, node.ros.odometry_frame
        self._kind = state_type(robot, node.ros)
        self._out: Publisher = node.create_publisher(
            self._kind, state_topic(robot, node.ros), topics.EVERY
        )

    def send(self, stamp: int, state: Array, turn: Array | None = None) -> None:
        """A (D,) state, with the body's (3, 3) rotation if it tilts more than the state tells."""
        head, robot = header(stamp, self._frame), self._robot
        if self._kind is JointState:
            message = JointState(header=head, name=joint_names(robot), position=state.tolist())
        else:
            body = body_pose(robot, state)
            pose = pose_message(body if turn is None else poses.compose(turn, body[:3, 3]))
            message = PoseStamped(header=head, pose=pose)
            if self._kind is Odometry:
                message = Odometry(header=head, child_frame_id=BODY_FRAME)
                message.pose.pose = pose
        self._out.publish(message)


def joints_of(message: JointState, robot: Robot) -> Array:
    """The (D,) state in a message that may list more joints, in any order. ValueError if none."""
    positions = dict(zip(message.name, message.position, strict=True))
    state = np.array([positions.get(name, np.nan) for name in joint_names(robot)])
    if not np.isfinite(state).all():
        raise ValueError(f"it lacks finite positions of {', '.join(joint_names(robot))}")
    return state
