"""The map's frames, on /trace/correction and on /tf."""

from geometry_msgs.msg import TransformStamped
from std_msgs.msg import Header

from trace_core import poses
from trace_core.arrays import Array
from trace_ros import topics
from trace_ros.node import TraceNode
from trace_ros.sensors.pose_lookup import TFMessage
from trace_ros.wire import messages
from trace_ros.wire.keyframes import CAMERA_FRAME


class FrameWriter:
    def __init__(self, node: TraceNode) -> None:
        self._odometry = node.ros.odometry_frame
        self._correction = node.create_publisher(TransformStamped, topics.CORRECTION, topics.LATEST)
        self._tf = TFMessage and node.create_publisher(TFMessage, node.ros.tf_topic, topics.EVERY)

    def send(self, head: Header, camera: Array, correction: Array) -> None:
        """The drift correction, and for RViz the map's frame and the camera's.

        On /tf the map hangs under the odometry frame, which may already have a parent.
        """
        odometry = self._odometry

        def link(parent: str, child: str, pose: Array) -> TransformStamped:
            return TransformStamped(
                header=Header(stamp=head.stamp, frame_id=parent),
                child_frame_id=child,
                transform=messages.transform_message(pose),
            )

        self._correction.publish(link(messages.MAP_FRAME, odometry, correction))
        if self._tf:
            links = [
                link(odometry, messages.MAP_FRAME, poses.invert(correction)),
                link(messages.MAP_FRAME, CAMERA_FRAME, camera),
            ]
            self._tf.publish(TFMessage(transforms=links))
