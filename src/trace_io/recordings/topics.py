"""What a bag holds, and which of its topics and frames make up the camera."""

import struct
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

from rosbags.serde import SerdeError
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from trace_core.arrays import Array
from trace_core.errors import InputError
from trace_io import images
from trace_io.recordings.containers import BagMessage
from trace_io.recordings.settings import RecordingSettings
from trace_io.recordings.source import describe_span
from trace_io.stamps import PoseTrack, pose_row, seconds
from trace_io.transform_tree import TransformTree

_IMAGES = ("sensor_msgs/Image", "sensor_msgs/CompressedImage")
_INFO, _TF = "sensor_msgs/CameraInfo", "tf2_msgs/TFMessage"
_POSES = (
    "nav_msgs/Odometry",
    "geometry_msgs/PoseStamped",
    "geometry_msgs/PoseWithCovarianceStamped",
    "geometry_msgs/TransformStamped",
)


@cache
def typestore(ros1: bool) -> Typestore:
    """The standard messages, which have not changed within ROS 1 or within ROS 2."""
    if not ros1:
        return get_typestore(Stores.ROS2_HUMBLE)
    store = get_typestore(Stores.ROS1_NOETIC)
    definition = "geometry_msgs/TransformStamped[] transforms"
    store.register(get_types_from_msg(definition, "tf2_msgs/msg/TFMessage"))
    return store


def decode(record: BagMessage) -> Any | None:
    """The message in a record; None if it is corrupt."""
    kind = _kind(record).replace("/", "/msg/")
    try:
        if record.ros1:
            return typestore(True).deserialize_ros1(record.data, kind)
        return typestore(False).deserialize_cdr(record.data, kind)
    except (SerdeError, struct.error, ValueError, IndexError, AssertionError):
        return None


def is_image(record: BagMessage) -> bool:
    return _kind(record) in _IMAGES


class Topics:
    """One pass over a bag: the first message of each camera topic, and all the poses."""

    def __init__(self, records: Iterable[BagMessage], settings: RecordingSettings) -> None:
        self.images: dict[str, Any] = {}
        self.infos: dict[str, Any] = {}
        self.corrupt: Counter[str] = Counter()
        self._settings = settings
        self._tree = TransformTree(settings.pose_gap)
        self._tf_span: list[float] = []
        self._tracks: dict[str, PoseTrack] = {}
        self._posed_frames: dict[str, str] = {}
        for record in records:
            self._take(record)

    def camera(self) -> tuple[str, str, str | None]:
        """The topics of colour, of depth and, if there is one, of camera_info."""
        depths = [topic for topic, image in self.images.items() if images.is_depth(image)]
        colors = [topic for topic in self.images if topic not in depths]
        color = self._choose("color_topic", colors, self.images, self._has_color, self._is_original)

        def in_color_frame(messages: dict[str, Any]) -> Callable[[str], bool]:
            frame = self.images[color].header.frame_id
            return lambda topic: messages[topic].header.frame_id == frame

        depth = self._choose(
            "depth_topic", depths, self.images, in_color_frame(self.images), self._is_original
        )
        if (self._settings.intrinsics and not self._settings.info_topic) or not self.infos:
            return color, depth, None
        sibling = color.removesuffix("/compressed").rpartition("/")[0] + "/camera_info"
        info = self._choose(
            "info_topic", list(self.infos), self.infos, sibling.__eq__, in_color_frame(self.infos)
        )
        return color, depth, info

    def poses(self, frame: str) -> tuple[Callable[[float], Array | None], str]:
        """The pose of the images' frame at any time, and the times that are covered, in words."""
        settings, tree = self._settings, self._tree
        on_tf = tree.moves(frame) or (not self._tracks and len(tree.ancestry(frame)) > 1)
        if settings.pose_topic or not (on_tf or settings.world_frame):
            return self._poses_on_topic(frame)
        world = settings.world_frame or tree.ancestry(frame)[-1]
        if not tree.connects(world, frame):
            raise InputError(f"/tf does not link {frame!r} to {world!r}; it has {tree.frames()}")
        lookup = partial(tree.lookup, world, frame, slack=settings.pair_tolerance)
        return lookup, describe_span(self._tf_span)

    def _poses_on_topic(self, frame: str) -> tuple[Callable[[float], Array | None], str]:
        settings, tree = self._settings, self._tree
        if not self._tracks:
            raise InputError(
                f"the bag has no poses: no pose or odometry topic, and /tf does not hold the "
                f"images' frame {frame!r} (it has {tree.frames()})"
            )
        topic = self._choose("pose_topic", list(self._tracks), self._tracks)
        track, posed = self._tracks[topic], self._posed_frames[topic]
        if not posed or settings.mounting or settings.pose_axes != "optical":
            posed = frame
        if not tree.connects(posed, frame):
            raise InputError(
                f"{topic} poses the frame {posed!r}, which /tf_static does not link to the "
                f"images' frame {frame!r}: give the camera's pose in it as recording.mounting"
            )

        def lookup(time: float) -> Array | None:
            carrier = track.at(time, settings.pair_tolerance)
            mounting = tree.lookup(posed, frame, time, settings.pair_tolerance)
            return None if carrier is None or mounting is None else carrier @ mounting

        return lookup, describe_span(track.times)

    def _take(self, record: BagMessage) -> None:
        kind, topic = _kind(record), record.topic
        if (
            kind not in (*_IMAGES, _INFO, _TF, *_POSES)
            or topic in self.images
            or topic in self.infos
        ):
            return
        message = decode(record)
        if message is None:
            self.corrupt[topic] += kind not in _IMAGES
        elif kind == _TF:
            static = topic.endswith("tf_static")
            for transform in message.transforms:
                self._tree.add(transform, static)
                if not static:
                    times = [*self._tf_span, seconds(transform.header.stamp)]
                    self._tf_span = [min(times), max(times)]
        elif kind in _POSES:
            track = self._tracks.setdefault(topic, PoseTrack(self._settings.pose_gap))
            track.add(seconds(message.header.stamp), pose_row(message))
            self._posed_frames[topic] = getattr(message, "child_frame_id", "")
        else:
            (self.infos if kind == _INFO else self.images)[topic] = message

    def _has_color(self, topic: str) -> bool:
        image = self.images[topic]
        form = image.format if hasattr(image, "format") else image.encoding
        return not form.startswith(("mono", "8UC1"))

    def _is_original(self, topic: str) -> bool:
        """False for the compressed copy of a raw topic that the bag also has."""
        return topic.rpartition("/")[0] not in self.images

    def _choose(
        self,
        setting: str,
        candidates: list[str],
        known: Iterable[str],
        *hints: Callable[[str], bool],
    ) -> str:
        """The topic that `setting` names, or the one candidate that the hints leave."""
        names = {topic.strip("/"): topic for topic in known}
        listing = ", ".join(sorted(names.values())) or "none"
        if wanted := getattr(self._settings, setting):
            if wanted.strip("/") not in names:
                raise InputError(f"recording.{setting}: no topic {wanted!r}; the bag has {listing}")
            return names[wanted.strip("/")]
        for hint in hints:
            candidates = [topic for topic in candidates if hint(topic)] or candidates
        if not candidates:
            what = setting.removesuffix("_topic")
            raise InputError(f"the bag has no {what} images; its image topics are: {listing}")
        if len(candidates) > 1:
            raise InputError(
                f"choose among {', '.join(sorted(candidates))} with --set recording.{setting}=TOPIC"
            )
        return candidates[0]


def _kind(record: BagMessage) -> str:
    return _TF if record.type == "tf/tfMessage" else record.type.replace("/msg/", "/")
