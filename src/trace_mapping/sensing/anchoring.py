"""Deciding, once a whole recording is tracked, whether to trust the tracker over the given poses.

A tracker makes neighbouring views agree, but wanders by centimetres on a real sensor's biased
depth. Poses from motion capture or SLAM do not wander, and the map should stay in their frame.
"""

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.camera import Frame
from trace_mapping.sensing.depth import depth_at, sparse_points

_MAX_VIEWS = 60


def drifts(views: list[Frame], tracked: Array, suspect: bool = False) -> bool:
    """Whether consecutive frames' poses drift in a way that (N, 4, 4) `tracked` ones do not.

    Poses that are `suspect` already, as after a jump, need only make depth agree less well.
    """
    step = len(views) // _MAX_VIEWS + 1
    views, tracked = views[::step], tracked[::step]
    rows = []
    for first, view in enumerate(views):
        points = sparse_points(view, 24)
        for second in range(first + 1, len(views)):
            other = views[second]
            after = _gap(points, other, poses.invert(tracked[second]) @ tracked[first])
            if after < np.inf:
                before = _gap(points, other, poses.invert(other.pose) @ view.pose)
                rows.append((second - first, min(before, 0.1), min(after, 0.1)))
    if not rows:
        return False
    apart, before, after = np.array(rows).T
    if suspect:
        return bool(before.mean() > after.mean())
    # Drift shows as views that agree less the longer apart they were taken.
    ordered, third = before[np.argsort(apart, kind="stable")], len(rows) // 3 + 1
    grows = ordered[-third:].mean() > 1.5 * ordered[:third].mean()
    return bool(grows and before.mean() > 1.5 * after.mean() + 0.001)


def _gap(points: Array, other: Frame, motion: Array) -> float:
    """Median relative depth difference of (N, 3) points moved into a frame; infinite if few."""
    moved = poses.transform(motion, points)
    measured = depth_at(other, moved)
    seen = measured > 0
    if seen.sum() <= 0.3 * len(points):
        return np.inf
    return float(np.median(np.abs(moved[seen, 2] / measured[seen] - 1)))
