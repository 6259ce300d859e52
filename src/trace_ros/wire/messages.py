"""Stamps, poses, images and point clouds, to and from standard messages."""

import array
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Pose, PoseStamped, Quaternion, Transform, Vector3
from nav_msgs.msg import Path
from sensor_msgs.msg import CameraInfo, Image, PointCloud2, PointField
from std_msgs.msg import Header

from trace_core import poses
from trace_core.arrays import Array
from trace_core.camera import Camera
from trace_io.camera_frames import MAP_FRAME
from trace_io.stamps import pose_row

NANOSECONDS = 10**9

_ENCODINGS = {"uint8": "rgb8", "uint16": "16UC1", "float32": "32FC1"}
_FIELD_TYPES = {"u1": PointField.UINT8, "u4": PointField.UINT32, "f4": PointField.FLOAT32}


def header(stamp: int, frame: str = MAP_FRAME) -> Header:
    """A header at `stamp`. Stamps are whole nanoseconds, so that they compare exactly."""
    sec, nanosec = divmod(stamp, NANOSECONDS)
    return Header(stamp=Time(sec=sec, nanosec=nanosec), frame_id=frame)


def stamp_of(head: Header) -> int:
    return head.stamp.sec * NANOSECONDS + head.stamp.nanosec


def pose_message(pose: Array) -> Pose:
    x, y, z, qx, qy, qz, qw = poses.to_tum(pose).tolist()
    return Pose(position=Point(x=x, y=y, z=z), orientation=Quaternion(x=qx, y=qy, z=qz, w=qw))


def transform_message(pose: Array) -> Transform:
    message = pose_message(pose)
    at = message.position
    return Transform(translation=Vector3(x=at.x, y=at.y, z=at.z), rotation=message.orientation)


def pose_of(message: Any) -> Array:
    """The (4, 4) matrix of a pose or a transform, or of a message that wraps one."""
    return poses.from_tum(pose_row(message))


def path_message(head: Header, camera_poses: Array) -> Path:
    """A path through (N, 4, 4) poses."""
    stops = [PoseStamped(header=head, pose=pose_message(pose)) for pose in camera_poses]
    return Path(header=head, poses=stops)


def image_message(head: Header, pixels: Array) -> Image:
    """From (H, W, 3) uint8 RGB, (H, W) uint16 millimetres or (H, W) float32 metres."""
    height, width = pixels.shape[:2]
    return Image(
        header=head,
        height=height,
        width=width,
        encoding=_ENCODINGS[pixels.dtype.name],
        step=pixels.nbytes // height,
        data=array.array("B", pixels.tobytes()),
    )


def info_message(head: Header, camera: Camera) -> CameraInfo:
    return CameraInfo(
        header=head,
        height=camera.height,
        width=camera.width,
        distortion_model="plumb_bob",
        d=[0.0] * 5,
        k=camera.matrix().ravel(),
        r=np.eye(3).ravel(),
        p=(camera.matrix() @ np.eye(3, 4)).ravel(),
    )


def cloud_message(head: Header, points: Array | None = None, **columns: Array) -> PointCloud2:
    """A cloud of (N, 3) points, if any, and (N,) columns of uint8, uint32 or float32."""
    if points is not None:
        columns = dict(zip("xyz", points.astype(np.float32).T, strict=True)) | columns
    rows = np.rec.fromarrays(
        list(columns.values()), [(name, x.dtype) for name, x in columns.items()]
    )
    fields = [
        PointField(name=name, offset=offset, datatype=_FIELD_TYPES[kind.str[1:]], count=1)
        for name, (kind, offset, *_) in (rows.dtype.fields or {}).items()
    ]
    return PointCloud2(
        header=head,
        height=1,
        width=len(rows),
        fields=fields,
        point_step=rows.itemsize,
        row_step=rows.nbytes,
        data=array.array("B", rows.tobytes()),
        is_dense=True,
    )


def rows_of(cloud: PointCloud2) -> Array:
    """(N,) structured rows of a cloud that `cloud_message` made."""
    kinds = {code: kind for kind, code in _FIELD_TYPES.items()}
    return np.frombuffer(
        cloud.data, [(field.name, kinds[field.datatype]) for field in cloud.fields]
    )


def packed_rgb(colors: Array) -> Array:
    """(N,) float32 that hold (N, 3) colours in [0, 1] the way RViz reads an `rgb` field."""
    red, green, blue = np.rint(np.clip(colors, 0, 1) * 255).astype(np.uint32).T
    return (red << 16 | green << 8 | blue).view(np.float32)
