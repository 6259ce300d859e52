"""Averaging the noise out of depth images without bending planes or crossing edges."""

import cv2
import numpy as np
from numba import prange

from trace_core.arrays import Array
from trace_core.jit import kernel, parallel_kernel

#: Relative depth by which a pair of neighbours may be out of line with the pixel between them.
_RAW_TOLERANCE, _SMOOTH_TOLERANCE = 0.035, 0.012
_MAX_SLOPE = 0.25  # relative depth by which the two may differ
_SMEAR = 3 / 424  #: of an image's width: how far to either side a stereo camera smears an edge
#: Pixels to a pair of neighbours, and how far out of line they may be as the noise dwindles.
_WIDENING = (1, 2.5), (2, 2.5), (4, 1.5), (8, 0.9)


def denoised(depth: Array, radius: int = 0) -> Array:
    """(H, W) depth averaged over 3 x 3 pixels, then over `radius` more. 0 and infinity stay."""
    depth = _smoothed(np.ascontiguousarray(depth, np.float32), 1, _RAW_TOLERANCE)
    return _smoothed(depth, radius, _SMOOTH_TOLERANCE) if radius else depth


def with_flat_planes(depth: Array, noise: float) -> Array:
    """(H, W) depth averaged over up to 31 x 31 pixels, wherever it is a plane but for the `noise`.

    That is the standard deviation of inverse depth, which for stereo is the same at any distance.
    0 and infinity stay.
    """
    measured = (depth > 0) & np.isfinite(depth)
    inverse = np.divide(1, depth, out=np.full(depth.shape, np.nan, np.float32), where=measured)
    for step, deviations in _WIDENING:
        for image in (inverse, inverse.T):
            before, middle, after = image[: -2 * step], image[step:-step], image[2 * step :]
            bend = (before + after) / 2 - middle
            in_line = np.abs(bend) < deviations * noise
            in_line &= np.abs(after - before) < _MAX_SLOPE * max(step / 3, 1) * middle
            middle += np.where(in_line, 2 / 3 * bend, 0)
    return np.where(measured, 1 / inverse, depth)


def without_ghosts(depth: Array, noise: float) -> Array:
    """(H, W) depth with 0 for the pixels at an edge that belong to neither of its sides.

    `noise` is the standard deviation of inverse depth. The nearest pixels of a thin leg stay.
    """
    radius = max(round(_SMEAR * depth.shape[1]), 1)
    window = np.ones((2 * radius + 1,) * 2, np.uint8)
    for_most, for_least = _inverses(depth)
    most, least = cv2.dilate(for_most, window), cv2.erode(for_least, window)
    wider = cv2.dilate(most, window) - cv2.erode(least, window)
    kept = _drop_ghosts(depth, most, least, wider, np.float32(noise))
    # An edge just outside the image smears into it, and neither of its sides shows there.
    kept[:, :radius] = kept[:, -radius:] = 0
    return kept


@kernel
def _inverses(depth: Array) -> tuple[Array, Array]:
    """Inverse depth, twice: with a low value, and with a high one, where there is no depth."""
    low, high = np.empty_like(depth), np.empty_like(depth)
    for y in range(len(depth)):
        for x in range(depth.shape[1]):
            inverse, valid = np.float32(1) / depth[y, x], depth[y, x] > 0
            low[y, x] = inverse if valid else np.float32(0)
            high[y, x] = inverse if valid else np.float32(1e3)
    return low, high


@kernel
def _drop_ghosts(depth: Array, most: Array, least: Array, wider: Array, noise: float) -> Array:
    """A slanted plane spans twice as much in the `wider` window, and an edge hardly more."""
    kept, tolerance = np.empty_like(depth), np.float32(2) * noise
    for y in range(len(depth)):
        for x in range(depth.shape[1]):
            inverse, span = np.float32(1) / depth[y, x], most[y, x] - least[y, x]
            kept[y, x] = depth[y, x]
            if span > 4 * tolerance and inverse < most[y, x] - tolerance:
                # Beside the sensor's shadow the far side is hidden, and a ghost seems farthest.
                beside = min(depth[y, max(x - 1, 0)], depth[y, min(x + 1, depth.shape[1] - 1)])
                if beside == 0 or (span > 0.75 * wider[y, x] and inverse > least[y, x] + tolerance):
                    kept[y, x] = 0
    return kept


def capped_at(depth: Array, far: float) -> tuple[Array, float]:
    """(H, W) depth with infinity beyond `far` and 0 where invalid, and how deep it sees."""
    depth = np.ascontiguousarray(depth, np.float32)
    usable, deepest = np.empty_like(depth), np.empty(len(depth), np.float32)
    _limit(depth, np.float32(far), usable, deepest)
    return usable, min(float(deepest.max()), far)


@kernel
def _limit_row(depth: Array, far: float, usable: Array) -> np.float32:
    for x in range(len(depth)):
        metres = depth[x] if depth[x] > 0 else np.float32(0)
        usable[x] = metres if metres <= far else np.float32(np.inf)
    # Floats that are not negative have the order of their bits, and those compare faster.
    return np.int32(usable.view(np.int32).max()).view(np.float32)


@parallel_kernel
def _limit(depth: Array, far: float, usable: Array, deepest: Array) -> None:
    for y in prange(len(depth)):
        deepest[y] = _limit_row(depth[y], far, usable[y])


@kernel
def _add_pair(mid: Array, a: Array, b: Array, total: Array, count: Array, tolerance: float) -> None:
    """Count two opposite neighbours where they lie in line with the pixel between them."""
    bend, slope, two = np.float32(2 * tolerance), np.float32(_MAX_SLOPE), np.float32(2)
    for i in range(len(mid)):
        both = a[i] + b[i]
        agree = (abs(both - two * mid[i]) < bend * mid[i]) & (abs(a[i] - b[i]) < slope * mid[i])
        total[i] += both if agree else np.float32(0)
        count[i] += two if agree else np.float32(0)


@kernel
def _smooth_across(depth: Array, across: Array, radius: int, tolerance: float) -> None:
    width = len(depth)
    inverse, count = np.empty(width, np.float32), np.ones(width, np.float32)
    for x in range(width):
        inverse[x] = across[x] = np.float32(1) / depth[x] if depth[x] > 0 else np.float32(0)
    for k in range(1, min(radius, width // 2) + 1):
        _add_pair(inverse[k:-k], inverse, inverse[2 * k :], across[k:], count[k:], tolerance)
    for x in range(width):
        across[x] /= count[x]


@kernel
def _smooth_down(
    across: Array, y: int, raw: Array, out: Array, radius: int, tolerance: float
) -> None:
    total, count = across[y].copy(), np.ones(len(raw), np.float32)
    for k in range(1, min(radius, y, len(across) - 1 - y) + 1):
        _add_pair(across[y], across[y - k], across[y + k], total, count, tolerance)
    for x in range(len(raw)):
        out[x] = count[x] / total[x] if total[x] > 0 else raw[x]


@parallel_kernel
def _smoothed(depth: Array, radius: int, tolerance: float) -> Array:
    """Rows, then columns, in inverse depth, where a plane is linear."""
    across, out = np.empty_like(depth), np.empty_like(depth)
    for y in prange(len(depth)):
        _smooth_across(depth[y], across[y], radius, tolerance)
    for y in prange(len(depth)):
        _smooth_down(across, np.int64(y), depth[y], out[y], radius, tolerance)
    return out
