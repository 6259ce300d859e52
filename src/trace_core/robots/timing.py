"""Timing a path of closely spaced states within limits on speed and acceleration."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from trace_core.arrays import Array

#: The most of the acceleration limit that a corner may use. The rest changes the speed.
_CORNER_SHARE = 0.7


class Limit(NamedTuple):
    """Bounds on the Euclidean norm of the first and second derivatives of some coordinates."""

    axes: slice
    speed: float
    acceleration: float


def path_times(states: Array, limits: Sequence[Limit]) -> Array:
    """(N,) seconds at which (N, D) states are passed, from rest to rest.

    The path slows down at a corner as much as its sharpness demands and does not stop. The limits
    hold for finite differences: between the states, and between the middles of the segments.
    """
    if len(states) < 2:
        return np.zeros(len(states))
    speeds, accelerations = np.array([(limit.speed, limit.acceleration) for limit in limits]).T

    def load(vectors: Array, bounds: Array) -> Array:
        norms = np.stack([np.linalg.norm(vectors[:, limit.axes], axis=1) for limit in limits], 1)
        return np.maximum((norms / bounds).max(1), 1e-9)

    # A segment's length is the time that it takes at top speed, and pace is a share of that speed.
    steps = np.diff(states, axis=0)
    length = load(steps, speeds)
    velocity = steps / length[:, None]
    bend = load(np.diff(velocity, axis=0), accelerations) / np.minimum(length[1:], length[:-1])
    corner_load = np.pad(np.minimum(bend, _CORNER_SHARE), 1)
    spare = 1 - np.maximum(corner_load[1:], corner_load[:-1])
    gain = 2 * length * spare / load(velocity, accelerations)

    # Squared pace changes by at most `gain` over a segment, forwards and backwards.
    cap = np.pad(np.minimum(_CORNER_SHARE / bend, 1), 1)
    total = np.concatenate([[0.0], np.cumsum(gain)])
    forward = np.minimum.accumulate(cap - total) + total
    backward = np.minimum.accumulate((cap + total)[::-1])[::-1] - total
    pace = np.sqrt(np.maximum(np.minimum(forward, backward), 0))
    mean_pace = (pace[1:] + pace[:-1]) / 2
    if len(steps) == 1:
        mean_pace = np.minimum(np.sqrt(gain / 8), 0.5)
    return np.concatenate([[0.0], np.cumsum(length / mean_pace)])
