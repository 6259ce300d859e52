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
    turn = load(np.diff(steps / length[:, None], axis=0), accelerations)
    bend = turn / np.minimum(length[1:], length[:-1])
    corner_load = np.pad(np.minimum(bend, _CORNER_SHARE), 1)
    braking = (speeds / accelerations).max()
    gain = 2 * length * (1 - np.maximum(corner_load[1:], corner_load[:-1])) / braking

    # The segments beside a corner are passed faster than the corner itself, which uses some more.
    allowed = _CORNER_SHARE - (1 - _CORNER_SHARE) * turn / (2 * braking)
    cap = np.pad(np.where(bend > _CORNER_SHARE, allowed / bend, 1), 1)
    # Squared pace is at most `cap` at a state, and changes by at most `gain` over a segment.
    total = np.concatenate([[0.0], np.cumsum(gain)])
    forward = np.minimum.accumulate(cap - total) + total
    backward = np.minimum.accumulate((cap + total)[::-1])[::-1] - total
    pace = np.sqrt(np.maximum(np.minimum(forward, backward), 0))
    mean_pace = (pace[1:] + pace[:-1]) / 2
    if len(steps) == 1:
        mean_pace = np.minimum(np.sqrt(gain / 8), 0.5)
    return np.concatenate([[0.0], np.cumsum(length / mean_pace)])
