"""Frames on the topics of a RealSense, in its encodings."""

import posixpath
import time
from typing import Any

import numpy as np
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, Image

from trace_core.arrays import Array
from trace_core.camera import Frame
from trace_core.errors import InputError
from trace_ros import topics
from trace_ros.node import TraceNode
from trace_ros.wire import messages
from trace_ros.wire.states import StateWriter

OPTICAL_FRAME = "camera_color_optical_frame"

#: An empty ray is sent as a depth this many metres beyond the camera's range.
_BEYOND = 0.1
_MIN_STEP = 2_000_000  #: nanoseconds between frames, so that each has a pose of its own
_REPEAT_PERIOD = 0.5


class CameraTopics:
    """Colour, aligned depth, camera_info and /clock."""

    def __init__(self, node: TraceNode) -> None:
        ros = node.ros
        if ros.color_topic.endswith("/compressed") or ros.depth_topic.endswith("/compressedDepth"):
            raise InputError("simulation and replay publish raw images: name no compressed topic")
        aligned_info = posixpath.join(posixpath.dirname(ros.depth_topic), "camera_info")
        kinds = [(CameraInfo, ros.info_topic), (CameraInfo, aligned_info)]
        kinds += [(Image, ros.color_topic), (Image, ros.depth_topic), (Clock, "clock")]
        self._publishers = [node.create_publisher(*kind, topics.IMAGES) for kind in kinds]
        self._messages: tuple[Any, ...] = ()

    def send(self, stamp: int, frame: Frame) -> None:
        assert frame.color is not None
        head = messages.header(stamp, OPTICAL_FRAME)
        millimetres = np.rint(1000 * np.minimum(frame.depth, frame.camera.far + _BEYOND))
        info = messages.info_message(head, frame.camera)
        color, depth = (
            messages.image_message(head, image)
            for image in (frame.color, millimetres.astype(np.uint16))
        )
        self._messages = info, info, color, depth, Clock(clock=head.stamp)
        self.repeat()

    def repeat(self) -> None:
        for publisher, message in zip(self._publishers, self._messages, strict=False):
            publisher.publish(message)


class SteppedCamera:
    """A camera whose time moves only with its frames, and the state of the robot under it.

    While time stands still it repeats its last frame, for subscribers that come late.
    """

    def __init__(self, node: TraceNode, states: StateWriter) -> None:
        self._node, self._states, self._topics = node, states, CameraTopics(node)
        self._stamp = messages.NANOSECONDS  # To ROS, zero means no time.
        self._state: tuple[Array, Array | None] | None = None
        self._sent_at = 0.0
        node.watch(self._repeat)

    def send(self, frame: Frame, seconds: float, state: Array, turn: Array | None = None) -> int:
        """Publish a frame, `seconds` after the last, and return its stamp."""
        with self._node.locked():
            self._stamp += max(round(seconds * messages.NANOSECONDS), _MIN_STEP)
            self._state, self._sent_at = (state, turn), time.monotonic()
            self._states.send(self._stamp, state, turn)
            self._topics.send(self._stamp, frame)
        return self._stamp

    @property
    def seconds(self) -> float:
        return self._stamp / messages.NANOSECONDS

    def _repeat(self) -> None:
        with self._node.locked():
            if self._state and time.monotonic() > self._sent_at + _REPEAT_PERIOD:
                self._sent_at = time.monotonic()
                self._states.send(self._stamp, *self._state)
                self._topics.repeat()
