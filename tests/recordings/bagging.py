"""Frames written into bags by rosbags' writers, as a RealSense on a robot would publish them."""

import io
import struct

import numpy as np
from PIL import Image
from recordings.footage import units
from rosbags import rosbag1, rosbag2

from trace_core import poses
from trace_io.recordings.topics import typestore
from trace_io.stamps import OPTICAL_IN

COLOR, INFO = "/camera/color/image_raw", "/camera/color/camera_info"
DEPTH = "/camera/aligned_depth_to_color/image_raw"
OPTICAL = "camera_color_optical_frame"
#: The camera's body frame in the robot's.
MOUNTING = poses.from_tum([0.3, 0.02, 0.1, 0, 0.1, 0, 0.995])


def png(pixels, form="PNG"):
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, form)
    return buffer.getvalue()


class Messages:
    """Builds (topic, message) pairs for ROS 1 or ROS 2."""

    def __init__(self, ros1):
        self.ros1, self.store = ros1, typestore(ros1)

    def make(self, kind, *values, **fields):
        return self.store.types[kind.replace("/", "/msg/")](*values, **fields)

    def header(self, time, frame):
        stamp = self.make("builtin_interfaces/Time", *divmod(round(time * 1e9), 10**9))
        return self.make("std_msgs/Header", *[0][: self.ros1], stamp, frame)

    def image(self, time, pixels, encoding, frame=OPTICAL):
        data, (height, width) = np.frombuffer(pixels.tobytes(), np.uint8), pixels.shape[:2]
        fields = height, width, encoding, 0, len(data) // height, data
        return self.make("sensor_msgs/Image", self.header(time, frame), *fields)

    def compressed(self, time, form, data):
        fields = self.header(time, OPTICAL), form, np.frombuffer(data, np.uint8)
        return self.make("sensor_msgs/CompressedImage", *fields)

    def info(self, time, camera):
        k, roi = camera.matrix(), self.make("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False)
        matrices = np.zeros(5), k.ravel(), np.eye(3).ravel(), np.pad(k, ((0, 0), (0, 1))).ravel()
        start = self.header(time, OPTICAL), camera.height, camera.width, "plumb_bob"
        return self.make("sensor_msgs/CameraInfo", *start, *matrices, 0, 0, roi)

    def placement(self, kind, vector, pose):
        row = poses.to_tum(pose) if np.isfinite(pose).all() else np.full(7, np.nan)
        parts = self.make(vector, *row[:3]), self.make("geometry_msgs/Quaternion", *row[3:])
        return self.make(kind, *parts)

    def tf(self, time, *links):
        stamped = [
            self.make(
                "geometry_msgs/TransformStamped",
                self.header(time, parent),
                child,
                self.placement("geometry_msgs/Transform", "geometry_msgs/Vector3", pose),
            )
            for parent, child, pose in links
        ]
        return self.make("tf2_msgs/TFMessage", stamped)

    def pose(self, time, pose):
        placed = self.placement("geometry_msgs/Pose", "geometry_msgs/Point", pose)
        return self.make("geometry_msgs/PoseStamped", self.header(time, "odom"), placed)

    def odometry(self, time, pose):
        zero, spread = self.make("geometry_msgs/Vector3", 0.0, 0.0, 0.0), np.zeros(36)
        placed = self.make("geometry_msgs/PoseWithCovariance", self.pose(time, pose).pose, spread)
        twist = self.make("geometry_msgs/Twist", zero, zero)
        moving = self.make("geometry_msgs/TwistWithCovariance", twist, spread)
        return self.make("nav_msgs/Odometry", self.header(time, "odom"), "base", placed, moving)

    def stream(self, frames, source="tf", compressed=False):
        """Poses come on `source`: tf, odometry or pose."""
        links = ("base", "camera_link", MOUNTING), ("camera_link", OPTICAL, OPTICAL_IN["body"])
        yield "/tf_static", self.tf(0, *links)
        for frame in frames:
            time, base = frame.time, frame.pose @ poses.invert(MOUNTING @ OPTICAL_IN["body"])
            yield {
                "tf": ("/tf", self.tf(time, ("odom", "base", base))),
                "odometry": ("/odom", self.odometry(time, base)),
                "pose": ("/pose", self.pose(time, frame.pose)),
            }[source]
            yield INFO, self.info(time, frame.camera)
            if compressed:
                color, depth = png(frame.color), struct.pack("<iff", 0, 7, 7) + png(units(frame))
                yield (
                    f"{COLOR}/compressed",
                    self.compressed(time, "rgb8; png compressed bgr8", color),
                )
                form = "16UC1; compressedDepth png"
                yield f"{DEPTH}/compressedDepth", self.compressed(time, form, depth)
            else:
                yield COLOR, self.image(time, frame.color, "rgb8")
                yield DEPTH, self.image(time, units(frame), "16UC1")


def write_bag(folder, container, frames, compression=None, edit=None, **options):
    """The path of a `bag`, `db3` or `mcap` file. `edit(messages, stream)` may change the stream."""
    messages = Messages(container == "bag")
    stream = list(messages.stream(frames, **options))
    if messages.ros1:
        writer = rosbag1.Writer(folder / "run.bag")
        writer.chunk_threshold = 50_000
        if compression:
            writer.set_compression(writer.CompressionFormat[compression])
    else:
        plugin = rosbag2.StoragePlugin["MCAP" if container == "mcap" else "SQLITE3"]
        writer = rosbag2.Writer(folder / "run", version=9, storage_plugin=plugin)
        if compression:
            writer.set_compression(
                rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD
            )
    store, connections = messages.store, {}
    serialise = store.serialize_ros1 if messages.ros1 else store.serialize_cdr
    with writer:
        for count, (topic, message) in enumerate(edit(messages, stream) if edit else stream):
            kind = message.__msgtype__
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=store)
            writer.write(connections[topic], 10**9 + count, serialise(message, kind))
    return next(path for path in folder.rglob(f"*.{container}*"))
