"""Plans as trajectory messages for the node that moves the robot."""

import numpy as np
from builtin_interfaces.msg import Duration
from nav_msgs.msg import Path
from rclpy.publisher import Publisher
from std_msgs.msg import Header
from trajectory_msgs.msg import (
    JointTrajectory,
    JointTrajectoryPoint,
    MultiDOFJointTrajectory,
    MultiDOFJointTrajectoryPoint,
)

from trace_core.arrays import Array
from trace_core.robot import Robot
from trace_core.trajectory import Plan, Trajectory
from trace_ros import topics
from trace_ros.node import TraceNode
from trace_ros.wire.messages import NANOSECONDS, header, path_message, pose_of, transform_message
from trace_ros.wire.states import BODY_FRAME, body_pose, body_state, joint_names


class PlanWriter:
    """Publishes a plan filled in and timed, so that no turn between two points is ambiguous."""

    def __init__(self, node: TraceNode, robot: Robot) -> None:
        self._robot = robot
        kind = trajectory_type(robot)
        self._trajectory: Publisher = node.create_publisher(kind, topics.TRAJECTORY, topics.LATEST)
        self._path = node.create_publisher(Path, topics.PATH, topics.LATEST)

    def send(self, stamp: int, plan: Plan) -> None:
        """`stamp` is that of the map on which the plan was made."""
        robot, head = self._robot, header(stamp)
        self._trajectory.publish(trajectory_message(head, robot, robot.trajectory(plan)))
        self._path.publish(path_message(head, robot.camera_poses(plan.waypoints)))


def trajectory_type(robot: Robot) -> type:
    return JointTrajectory if robot.fixed_base else MultiDOFJointTrajectory


def trajectory_message(
    head: Header, robot: Robot, trajectory: Trajectory
) -> JointTrajectory | MultiDOFJointTrajectory:
    points = []
    for state, time in zip(trajectory.states, trajectory.times, strict=True):
        if robot.fixed_base:
            point = JointTrajectoryPoint(positions=state.tolist())
        else:
            transforms = [transform_message(body_pose(robot, state))]
            point = MultiDOFJointTrajectoryPoint(transforms=transforms)
        sec, nanosec = divmod(round(time * NANOSECONDS), NANOSECONDS)
        point.time_from_start = Duration(sec=sec, nanosec=nanosec)
        points.append(point)
    names = joint_names(robot) if robot.fixed_base else [BODY_FRAME]
    return trajectory_type(robot)(header=head, joint_names=names, points=points)


def waypoints_of(
    message: JointTrajectory | MultiDOFJointTrajectory, robot: Robot, near: Array
) -> Array:
    """(N, D) states. Yaw takes the short way from the (D,) state `near`, and between points."""
    if robot.fixed_base:
        return np.array([point.positions for point in message.points])
    states = np.array([body_state(robot, pose_of(point.transforms[0])) for point in message.points])
    yaw = robot.state_names.index("yaw")
    states[:, yaw] = np.unwrap([near[yaw], *states[:, yaw]])[1:]
    return states
