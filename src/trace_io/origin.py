"""Local origins. Maps are single precision, whose step at a UTM northing is half a metre."""

import numpy as np

from trace_core import poses
from trace_core.arrays import Array

#: From this many metres on, a coordinate is too large for single precision: its step is 0.06 mm.
FAR = 1000.0


def is_far(points: Array) -> bool:
    """Whether any coordinate of (..., 3) points needs double precision."""
    return bool(np.size(points) and max(np.max(points), -np.min(points)) >= FAR)


def local_origin(points: Array) -> Array:
    """(3,) metres: the median of (..., 3) points to the nearest 100 m, or zero if it is not far."""
    middle = np.median(np.reshape(points, (-1, 3)), axis=0) if np.size(points) else np.zeros(3)
    return np.round(middle.astype(np.float64), -2) * is_far(middle) + 0.0


def shift(offset: Array) -> Array:
    """The (4, 4) translation by a (3,) offset."""
    return poses.compose(np.eye(3), offset)


def describe(origin: Array) -> str:
    return " ".join(f"{value:.0f}" for value in origin)
