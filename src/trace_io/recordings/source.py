"""What every layout of recording has in common."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from trace_core import poses
from trace_core.arrays import Array
from trace_core.errors import InputError
from trace_io.text import MAX_POSITION

#: A kind of loss that stamped layouts share.
UNPAIRED = "colour images with no depth within recording.pair_tolerance"


class Calibration(NamedTuple):
    """What a recording says about its camera."""

    intrinsics: tuple[float, ...] | None = None  #: fx, fy, cx, cy
    size: tuple[int, int] | None = None  #: width and height that they are for; else depth's
    distortion: tuple[float, ...] = ()
    model: str = "plumb_bob"


class LazyFrame(NamedTuple):
    """One frame before it is decoded. Either function raises InputError if its part is bad."""

    time: float
    #: (4, 4) poses as the recording gives them, when colour and when depth were taken.
    poses: Callable[[], tuple[Array, Array]]
    #: (H, W, 3) uint8 colour and (h, w) float32 depth in metres, both still distorted.
    images: Callable[[], tuple[Array, Array]]
    calibration: Calibration


@dataclass(frozen=True)
class Source:
    """A recording whose layout is known. `lazy_frames` starts from the beginning at each call."""

    layout: str
    lazy_frames: Callable[[], Iterable[LazyFrame]]
    #: What went missing before it could become a frame, counted by its description.
    losses: Counter[str] = field(default_factory=Counter)
    posed: bool = True  #: whether it gives poses at all


def no_poses() -> tuple[Array, Array]:
    """What stands for a frame's poses in a recording that has none."""
    return np.eye(4), np.eye(4)


def rigid(numbers: Array, origin: str) -> Array:
    """The (4, 4) pose nearest to a row-major matrix of 12 or 16 numbers from `origin`."""
    rows = np.reshape(numbers, (-1, 4))
    if not (np.abs(rows) < MAX_POSITION).all():
        raise InputError(f"{origin}: the pose is not finite")
    turn = rows[:3, :3]
    if np.abs(turn.T @ turn - np.eye(3)).max() > 0.02 or np.linalg.det(turn) < 0:
        raise InputError(f"{origin}: the pose is scaled or mirrored, not a rigid transform")
    if not np.allclose(rows[3:], (0, 0, 0, 1), atol=1e-3):
        raise InputError(f"{origin}: the pose's last row is not 0 0 0 1; is it transposed?")
    return poses.compose(Rotation.from_matrix(turn).as_matrix(), rows[:3, 3])


def poses_at(
    lookup: Callable[[float], Array | None], color_time: float, depth_time: float, span: str
) -> tuple[Array, Array]:
    """A frame's two poses from a track of them. `span` says which times the track covers."""
    color, depth = lookup(color_time), lookup(depth_time)
    if color is None:
        raise InputError(f"no valid pose at the image's stamp, {color_time:.3f} s; {span}")
    return color, color if depth is None else depth


def describe_span(times: list[float]) -> str:
    if not times:
        return "there are no stamped poses"
    return f"the poses run from {times[0]:.3f} to {times[-1]:.3f} s"
