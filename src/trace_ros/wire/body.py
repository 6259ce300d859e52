"""The robot's body as the safety gate sees it, and its camera, as markers for RViz."""

import numpy as np
from geometry_msgs.msg import Vector3
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from trace_core import poses
from trace_core.arrays import Array
from trace_core.robot import Robot
from trace_ros.wire.messages import pose_message
from trace_ros.wire.states import body_pose

_CAMERA_SIZE = (0.09, 0.025, 0.025)  #: a RealSense D435, in metres
_BODY = ColorRGBA(r=0.85, g=0.85, b=0.9, a=0.8)
_CAMERA = ColorRGBA(r=1.0, g=0.5, b=0.0, a=1.0)


def body_markers(head: Header, robot: Robot, state: Array) -> MarkerArray:
    """The body's box, or else its spheres with their clearance, at a (D,) state."""
    shapes = [(Marker.CUBE, robot.camera_poses(state), _CAMERA_SIZE, _CAMERA)]
    if box := robot.body_box():
        pose = body_pose(robot, state) @ poses.compose(np.eye(3), (box.lower + box.upper) / 2)
        shapes.append((Marker.CUBE, pose, box.extent.tolist(), _BODY))
    else:
        for centre, radius in zip(robot.place(state).spheres, robot.radii, strict=True):
            across = 2 * float(radius + robot.clearance)
            shapes.append((Marker.SPHERE, poses.compose(np.eye(3), centre), (across,) * 3, _BODY))
    return MarkerArray(
        markers=[
            Marker(
                header=head,
                id=number,
                type=kind,
                pose=pose_message(pose),
                scale=Vector3(x=x, y=y, z=z),
                color=color,
            )
            for number, (kind, pose, (x, y, z), color) in enumerate(shapes)
        ]
    )
