"""Posed keyframes on four topics with one stamp: colour, float depth, camera_info and pose."""

import math
from functools import partial
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from sensor_msgs.msg import CameraInfo, Image

from trace_core.camera import Frame
from trace_core.settings import CameraSettings
from trace_io import images
from trace_io.lens import Lens
from trace_mapping.anchors import Moves
from trace_mapping.pipeline import MappingPipeline, Observation
from trace_ros import requests, topics
from trace_ros.node import TraceNode
from trace_ros.wire import messages

_PARTS = {"color": Image, "depth": Image, "camera_info": CameraInfo, "pose": PoseStamped}
_CAPACITY = 256
CAMERA_FRAME = "trace_camera"


class KeyframeWriter:
    def __init__(self, node: TraceNode) -> None:
        self.anchors: dict[int, int] = {}  #: of this horizon's keyframes, by their stamps
        self._publishers = [
            node.create_publisher(kind, f"{topics.KEYFRAME}/{part}", topics.EVERY)
            for part, kind in _PARTS.items()
        ]

    def connected(self) -> bool:
        return all(publisher.get_subscription_count() for publisher in self._publishers)

    def keep(self, stamp: int, seen: Observation, pipeline: MappingPipeline) -> None:
        """Make a keyframe of an observation, unless it is lost or no later than the last."""
        if not seen.lost and stamp > max(self.anchors, default=-1):
            frame, self.anchors[stamp] = pipeline.keep(seen)
            self.send(stamp, frame)

    def settle(
        self, pipeline: MappingPipeline, last: bool = False
    ) -> tuple[requests.Keyframes, requests.Tracking]:
        """End the pipeline's horizon, and say what the other nodes must do to follow."""
        shift, sent, self.anchors = pipeline.settle(last), self.anchors, {}
        keyframes = requests.Keyframes(
            [*sent], [*sent.values()], shift.keyframes if shift else Moves.none()
        )
        moved = (shift.ends, shift.robot, shift.far) if shift else ()
        tracking = requests.Tracking(pipeline.frontend.report(), len(pipeline.ends.poses), *moved)
        return keyframes, tracking

    def send(self, stamp: int, frame: Frame) -> None:
        assert frame.color is not None
        head = messages.header(stamp, CAMERA_FRAME)
        parts = (
            messages.image_message(head, frame.color),
            messages.image_message(head, frame.depth),
            messages.info_message(head, frame.camera),
            PoseStamped(header=messages.header(stamp), pose=messages.pose_message(frame.pose)),
        )
        for publisher, part in zip(self._publishers, parts, strict=True):
            publisher.publish(part)


class KeyframeReader:
    """Holds the newest keyframes until they are taken."""

    def __init__(self, node: TraceNode, camera: CameraSettings) -> None:
        self._node, self._camera = node, camera
        self._parts: dict[int, dict[str, Any]] = {}
        self._newest = dict.fromkeys(_PARTS, -1)
        for part, kind in _PARTS.items():
            node.listen(kind, f"{topics.KEYFRAME}/{part}", topics.EVERY, partial(self._store, part))

    def reached(self, stamp: int) -> bool:
        """Whether nothing up to `stamp` is still on its way."""
        return min(self._newest.values()) >= stamp

    def take(self, until: float = math.inf) -> dict[int, Frame]:
        """The whole keyframes up to a stamp, by their stamps, oldest first."""
        with self._node.locked():
            held = {
                stamp: self._parts.pop(stamp) for stamp in sorted(self._parts) if stamp <= until
            }
        whole = {stamp: parts for stamp, parts in held.items() if len(parts) == len(_PARTS)}
        return {stamp: self._frame(**parts) for stamp, parts in whole.items()}

    def _frame(self, color: Image, depth: Image, camera_info: Any, pose: PoseStamped) -> Frame:
        camera = Lens.from_info(camera_info, self._camera.near, self._camera.far).camera
        # Not through `decode_depth`, since here infinity has a meaning.
        metres = np.frombuffer(depth.data, np.float32).reshape(depth.height, depth.width)
        time = messages.stamp_of(pose.header) / messages.NANOSECONDS
        return Frame(images.decode_color(color), metres, messages.pose_of(pose), camera, time)

    def _store(self, part: str, message: Any) -> None:
        stamp = self._newest[part] = messages.stamp_of(message.header)
        self._parts.setdefault(stamp, {})[part] = message
        if len(self._parts) > _CAPACITY:
            del self._parts[min(self._parts)]
