"""From the frame that a pose is given for to the camera's optical frame.

The nodes and `map` both follow this rule, which docs/cameras.md states.
"""

from collections.abc import Callable
from typing import Annotated, Literal, TypeAlias

import numpy as np
from pydantic import AfterValidator

from trace_core.arrays import Array
from trace_core.errors import InputError
from trace_io.stamps import OPTICAL_IN
from trace_io.text import valid_pose_rows
from trace_io.transform_tree import TransformTree

#: The frame of everything under /trace: the odometry frame, corrected for drift.
MAP_FRAME = "trace_map"

#: A link within this many radians of the turn from body axes to optical ones makes that turn.
_TURN_TOLERANCE = np.radians(20)


def _checked(row: tuple[float, ...]) -> tuple[float, ...]:
    if not valid_pose_rows(np.array(row)):
        raise ValueError("it must be x, y, z and a unit quaternion")
    return row


Axes: TypeAlias = Literal["auto", "optical", "body"]
Mounting: TypeAlias = Annotated[
    tuple[float, float, float, float, float, float, float], AfterValidator(_checked)
]


class CameraFrames:
    """Finds the optical frame in a `tree`. `group` is the group of settings that overrides it."""

    def __init__(
        self, tree: TransformTree, axes: Axes, group: str, warn: Callable[[str], object]
    ) -> None:
        self._tree, self._axes, self._group, self._warn = tree, axes, group, warn
        self._by_attitude: dict[str, str] = {}

    def carried(self, posed: str, frame: str) -> str:
        """The frame whose pose in `posed` stands for the camera's, if its images are in `frame`.

        InputError if nothing tells where on `posed` the camera is.
        """
        if self._tree.connects(posed, frame):
            return frame
        if _declared_optical(posed):
            return posed
        raise InputError(
            f"the poses are those of the frame {posed!r}, which /tf_static does not link to the "
            f"images' frame {frame!r}: give the camera's pose in it as {self._group}.mounting"
        )

    def optical(self, frame: str, pose: Array, default: str | None = None) -> Array:
        """The (4, 4) optical pose, from that of the images' `frame` in a world with z up.

        InputError if nothing tells the frame's axes and there is no `default`.
        """
        axes = self.stated_axes(frame) or self._by_attitude.get(frame)
        if axes is None:
            found, setting = _axes_by_attitude(pose), f"{self._group}.image_axes"
            axes = found or default
            if axes is None:
                raise InputError(
                    f"nothing tells the axes of the images' frame {frame!r}: set {setting} to "
                    "optical (z forward, y down) or body (x forward, z up)"
                )
            if axes != default:
                self._warn(
                    f"the images' frame {frame!r} is taken to have {axes} axes, because its "
                    f"{'z' if axes == 'body' else 'y'} axis is upright; {setting} overrides that"
                )
            self._by_attitude[frame] = axes
        return pose @ OPTICAL_IN[axes]

    def stated_axes(self, frame: str) -> str | None:
        """A frame's axes, if the setting, REP 103's suffix or its rigid links tell them."""
        if self._axes != "auto":
            return self._axes
        if _declared_optical(frame) or self.is_turned(frame):
            return "optical"
        turned = any(_turns(self._tree.rigid(child)) for child in self._tree.children(frame))
        return "body" if turned else None

    def is_turned(self, frame: str) -> bool:
        """Whether a link that rigidly carries `frame` turns body axes into optical ones."""
        below = np.eye(4)
        for child in self._tree.ancestry(frame):
            if (link := self._tree.rigid(child)) is None:
                break
            if _turns(below := link @ below):
                return True
        return False


def _declared_optical(frame: str) -> bool:
    """REP 103 keeps this word for optical frames. Its absence says nothing."""
    return "optical" in frame


def _turns(link: Array | None) -> bool:
    if link is None:
        return False
    cosine = (np.sum(link[:3, :3] * OPTICAL_IN["body"][:3, :3]) - 1) / 2
    return bool(cosine > np.cos(_TURN_TOLERANCE))


def _axes_by_attitude(pose: Array) -> str | None:
    """A camera may look up or down, but is seldom rolled: its sideways axis is level."""
    x, y, z = pose[2, :3]
    if abs(x) < 0.35 and abs(y) > 0.5:
        return "optical"
    return "body" if abs(y) < 0.35 and z > 0.25 else None
