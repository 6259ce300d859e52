"""Many axis-aligned boxes at once, each as its (2, 3) lower and upper corners in metres."""

import numpy as np

from trace_core.arrays import Array


def grown(boxes: Array, margin: float) -> Array:
    return boxes + np.array([[-margin], [margin]])


def in_world(extents: Array, poses: Array) -> Array:
    """(K, 2, 3) boxes around (K, 2, 3) boxes in the frames of (K, 4, 4) cameras."""
    turns = poses[:, :3, :3]
    middles = np.einsum("kij,kj->ki", turns, extents.mean(1)) + poses[:, :3, 3]
    halves = np.einsum("kij,kj->ki", np.abs(turns), (extents[:, 1] - extents[:, 0]) / 2)
    return np.stack([middles - halves, middles + halves], axis=1)


def overlap_any(boxes: Array, others: Array) -> Array:
    """(N,) bool: which of (N, 2, 3) boxes overlap any of (M, 2, 3) others."""
    found = np.ones((len(boxes), len(others)), bool)
    for axis in range(3):
        (low, high), (other_low, other_high) = boxes[..., axis].T, others[..., axis].T
        found &= (low[:, None] <= other_high) & (other_low <= high[:, None])
    return np.asarray(found.any(1))
