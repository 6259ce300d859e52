"""A real camera's calibration, and the removal of its distortion."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cv2
import numpy as np

from trace_core.arrays import Array
from trace_core.camera import Camera
from trace_core.errors import InputError

#: Distortion model: the numbers of coefficients that it can have.
_MODELS = {"plumb_bob": (4, 5, 8), "rational_polynomial": (8, 12, 14), "equidistant": (4,)}


def is_rectified(setting: bool | None, *topics: str) -> bool:
    """Whether images are already undistorted, which no field of a message tells.

    Unless a `setting` says, it is by image_pipeline's convention: the first of the names of their
    topic that has the word rect or raw decides.
    """
    if setting is not None:
        return setting
    for topic in topics:
        if words := {"rect", "raw"}.intersection(re.split("[/_]", topic)):
            return "rect" in words
    return False


@dataclass(frozen=True)
class Lens:
    """The pinhole `camera` that images fit once undistorted. Models are named as in ROS."""

    camera: Camera
    distortion: tuple[float, ...] = ()
    model: str = "plumb_bob"

    def __post_init__(self) -> None:
        if not self._distorts:
            return
        if self.model not in _MODELS:
            raise InputError(f"distortion model {self.model!r} is not one of {', '.join(_MODELS)}")
        if (
            len(self.distortion) not in _MODELS[self.model]
            or not np.isfinite(self.distortion).all()
        ):
            counts = " or ".join(map(str, _MODELS[self.model]))
            raise InputError(
                f"distortion {self.distortion}: {self.model} takes {counts} finite coefficients"
            )

    @classmethod
    def from_info(cls, info: Any, near: float, far: float, rectified: bool = False) -> Lens:
        """From a ROS 1 or ROS 2 CameraInfo; `rectified` for images that are undistorted."""
        k, d, p = (getattr(info, name if hasattr(info, "k") else name.upper()) for name in "kdp")
        if rectified and p[0]:
            k, d = np.reshape(p, (3, 4))[:, :3].ravel(), ()
        if not k[0]:
            raise InputError("camera_info holds no calibration: its focal length is zero")
        if not np.isfinite([*k, *d]).all():
            raise InputError("camera_info holds no calibration: its numbers are not finite")
        fx, fy, cx, cy = (float(k[i]) for i in (0, 4, 2, 5))
        camera = Camera(int(info.width), int(info.height), fx, fy, cx, cy, near, far)
        return cls(camera, tuple(map(float, d)), info.distortion_model or "plumb_bob")

    def undistort_color(self, color: Array) -> Array:
        """(H, W, 3) colour as `camera` would have seen it."""
        return self._remap(color, cv2.INTER_LINEAR, cv2.BORDER_REPLICATE)

    def undistort_depth(self, depth: Array) -> Array:
        """(H, W) depth as `camera` would have seen it. No value is blended with another."""
        return self._remap(depth, cv2.INTER_NEAREST, cv2.BORDER_CONSTANT)

    def _remap(self, image: Array, interpolation: int, border: int) -> Array:
        if image.shape[:2] != (self.camera.height, self.camera.width):
            raise InputError(
                f"the image is {image.shape[1]}x{image.shape[0]} but the calibration is for "
                f"{self.camera.width}x{self.camera.height}"
            )
        if not self._distorts:
            return image
        return cv2.remap(image, *self._sources, interpolation, borderMode=border)

    @property
    def _distorts(self) -> bool:
        return self.model == "equidistant" or any(self.distortion)

    @cached_property
    def _sources(self) -> tuple[Array, Array]:
        """For each undistorted pixel, the column and the row that it comes from."""
        module: Any = cv2.fisheye if self.model == "equidistant" else cv2
        matrix, size = self.camera.matrix(), (self.camera.width, self.camera.height)
        return module.initUndistortRectifyMap(
            matrix, np.array(self.distortion), np.eye(3), matrix, size, cv2.CV_32FC1
        )
