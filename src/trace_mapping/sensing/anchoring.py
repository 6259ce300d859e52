"""Deciding, once a whole recording is tracked, how far to trust the tracker over the given poses.

A tracker makes neighbouring views agree, but wanders by centimetres on a real sensor's biased
depth. Poses from motion capture or SLAM do not wander, and the map should stay in their frame.
"""

from typing import Literal

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from trace_core import poses
from trace_core.arrays import Array
from trace_core.camera import Frame
from trace_mapping.sensing.depth import depth_at, sparse_points

#: The given poses stand; or their jitter is removed; or their drift is removed too.
Verdict = Literal["given", "steadied", "corrected"]

_MAX_VIEWS = 60


def judge(views: list[Frame], tracked: Array) -> Verdict:
    """Compare frames, in order and at their given poses, with the (N, 4, 4) `tracked` poses."""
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
        return "given"
    apart, before, after = np.array(rows).T
    if before.mean() < 1.5 * after.mean() + 0.001:
        return "given"
    # Drift shows as views that agree less the longer apart they were taken.
    ordered, third = before[np.argsort(apart, kind="stable")], len(rows) // 3 + 1
    return "corrected" if ordered[-third:].mean() > 1.5 * ordered[:third].mean() else "steadied"


def steady(given: Array, tracked: Array, span: float) -> Array:
    """(N, 4, 4) poses that follow `tracked` over about `span` poses, and `given` over more."""
    turns = Rotation.from_matrix((given @ poses.invert(tracked))[:, :3, :3])
    mean = turns.mean()
    slow = gaussian_filter1d((turns * mean.inv()).as_rotvec(), span, axis=0)
    rotations = (Rotation.from_rotvec(slow) * mean).as_matrix() @ tracked[:, :3, :3]
    positions = mean.apply(tracked[:, :3, 3])
    positions += gaussian_filter1d(given[:, :3, 3] - positions, span, axis=0)
    return poses.compose(rotations, positions)


def _gap(points: Array, other: Frame, motion: Array) -> float:
    """Median relative depth difference of (N, 3) points moved into a frame; infinite if few."""
    moved = poses.transform(motion, points)
    measured = depth_at(other, moved)
    seen = measured > 0
    if seen.sum() <= 0.3 * len(points):
        return np.inf
    return float(np.median(np.abs(moved[seen, 2] / measured[seen] - 1)))
