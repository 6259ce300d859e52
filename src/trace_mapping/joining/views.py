"""Keyframes as they are compared between recordings: small, and alike whatever took them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.camera import Camera, Frame
from trace_mapping.revisit.surface import shrunk
from trace_mapping.sensing.depth import sparse_points
from trace_mapping.tracking import twists
from trace_mapping.tracking.alignment import share_in_view
from trace_mapping.tracking.views import Keyframe, View

_WIDTH = 320  #: pixels, at most
_NEARBY = 12  #: views whose overlap with another is worked out
_FACING = 0.7  #: cosine between the axes of two views that can be aligned
_OVERLAP = 0.3


class Format(NamedTuple):
    """What every camera's images are shrunk and cropped to. Corners match only within one."""

    focal: float  #: pixels
    width: int

    @classmethod
    def common(cls, cameras: Sequence[Camera]) -> Format:
        narrowest = min(camera.width / camera.fx for camera in cameras)
        focal = min(_WIDTH / narrowest, *(camera.fx for camera in cameras))
        return cls(focal, max(round(focal * narrowest), 1))

    def apply(self, frame: Frame) -> Frame:
        """A frame in colour, in this format."""
        camera = frame.camera
        small = shrunk(frame, max(round(camera.width * self.focal / camera.fx), self.width))
        assert small.color is not None
        width = min(self.width, small.camera.width)
        left = (small.camera.width - width) // 2
        color, depth = (x[:, left : left + width].copy() for x in (small.color, small.depth))
        cropped = replace(small.camera, width=width, cx=small.camera.cx - left)
        return Frame(color, depth, frame.pose, cropped, frame.time)


class PosedView(NamedTuple):
    """A small frame, and what the tracker keeps of it."""

    frame: Frame
    keyframe: Keyframe
    points: Array  #: (N, 3) a few of its points, in the camera's frame
    depth: float  #: their median, in metres

    @classmethod
    def of(cls, frame: Frame) -> PosedView | None:
        """None if the frame has too little depth."""
        view, points = tracker_view(frame), sparse_points(frame, 16)
        usable = view.usable and len(points)
        return cls(frame, view.keyframe(), points, view.depth) if usable else None

    @property
    def pose(self) -> Array:
        return self.frame.pose

    def at(self, pose: Array) -> PosedView:
        return self._replace(frame=replace(self.frame, pose=pose))

    def apart(self, first: Array, second: Array) -> float:
        """How two (4, 4) poses of it differ: the turn in radians plus the shift over its depth."""
        metres, radians = twists.sizes(twists.between(first, second))
        return float(metres / self.depth + radians)

    def overlap(self, other: PosedView) -> float:
        """The lesser of the shares of each one's points that lie in the other's field of view."""
        return min(self._share_within(other), other._share_within(self))

    def _share_within(self, other: PosedView) -> float:
        c, motion = other.frame.camera, poses.invert(other.pose) @ self.pose
        return share_in_view(self.points, motion, np.array(c.intrinsics), (c.width, c.height))


class Views(tuple[PosedView, ...]):
    """Views in one world."""

    def __init__(self, views: Iterable[PosedView]) -> None:
        self.poses = np.reshape([view.pose for view in self], (-1, 4, 4))
        depths = np.array([view.depth for view in self])
        self._targets = self.poses[:, :3, 3] + self.poses[:, :3, 2] * depths[:, None]

    def overlapping(self, view: PosedView) -> list[int]:
        """The numbers of those that a view in this world should be aligned to, the best first."""
        axis = view.pose[:3, 2]
        facing = np.flatnonzero(self.poses[:, :3, 2] @ axis > _FACING)
        target = view.pose[:3, 3] + axis * view.depth
        apart = np.linalg.norm(self._targets[facing] - target, axis=1)
        apart += np.linalg.norm(self.poses[facing, :3, 3] - view.pose[:3, 3], axis=1)
        near = facing[np.argsort(apart, kind="stable")[:_NEARBY]].tolist()
        return [number for number in near if self[number].overlap(view) > _OVERLAP]


def tracker_view(frame: Frame) -> View:
    """At the frame's own size."""
    return View.of(frame, frame.depth.size)
