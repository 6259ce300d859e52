"""The map's frames, on /trace/correction and on /tf."""

from geometry_msgs.msg import TransformStamped
from std_msgs.msg import Header

from trace_core import poses
from trace_core.arrays import Array
from trace_io.camera_frames import MAP_FRAME
from trace_ros import topics
from trace_ros.node import TraceNode
from trace_ros.wire.keyframes import CAMERA_FRAME
from trace_ros.wire.messages import stamp_of
from trace_ros.wire.tf import Placed, Tf, link_message


class FrameWriter:
    """The map is the odometry frame's parent, as in REP 105, where that frame is the stack's own.

    In somebody else's tree that frame has a parent or may get one, so the map hangs under it.
    """

    def __init__(self, node: TraceNode) -> None:
        self._node, self._tf = node, Tf.of(node)
        self._correction = node.create_publisher(TransformStamped, topics.CORRECTION, topics.LATEST)
        self._waiting: tuple[int, Array, Array] | None = None
        if node.ros.map_tf != "none":
            self._tf.advertise(static=False)
            node.watch(self._flush)

    def send(self, head: Header, camera: Array, correction: Array) -> None:
        """The (4, 4) poses of the camera and of the odometry frame, both in the map."""
        stamp, ros = stamp_of(head), self._node.ros
        self._correction.publish(link_message(stamp, MAP_FRAME, ros.odometry_frame, correction))
        if ros.map_tf != "none":
            self._waiting = stamp, camera, correction
            self._flush()

    def _flush(self) -> None:
        with self._node.locked():
            if self._waiting and self._tf.settled:
                (stamp, camera, correction), self._waiting = self._waiting, None
                self._tf.send(stamp, [self._link(correction), (MAP_FRAME, CAMERA_FRAME, camera)])

    def _link(self, correction: Array) -> Placed:
        odometry, place = self._node.ros.odometry_frame, self._node.ros.map_tf
        if place == "child" or (place == "auto" and odometry in self._tf.others.frames()):
            return odometry, MAP_FRAME, poses.invert(correction)
        return MAP_FRAME, odometry, correction
