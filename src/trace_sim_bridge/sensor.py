"""The depth sensor's range and noise."""

import hashlib
from functools import cache

import numpy as np
from scipy.special import ndtri

from trace_core.arrays import Array
from trace_core.camera import Camera
from trace_core.jit import kernel

_QUANTILE_BITS = 13


def noise_key(seed: int, pose: Array, time: float) -> int:
    """What decides a frame's noise. It does not depend on which frames came before."""
    numbers = np.append(np.asarray(pose, np.float64), time)
    return int.from_bytes(hashlib.sha256(b"%d" % seed + numbers.tobytes()).digest()[:8], "little")


def measure(depth: Array, camera: Camera, miss: float, noise: float = 0.0, key: int = 0) -> Array:
    """A `Frame`'s depth from true (H, W) z-depth, which is infinite where a ray hit nothing.

    Such a ray reads `miss`. `noise` is the Gaussian error's standard deviation per metre of depth.
    """
    measured = np.empty(depth.shape, np.float32)
    limits = np.float32(camera.near), np.float32(camera.far), np.float32(miss)
    _measure(depth.ravel(), _gains(noise), np.uint64(key), limits, measured.reshape(-1))
    return measured


@cache
def _gains(noise: float) -> Array:
    """Equally likely ratios of measured to true depth."""
    count = 1 << _QUANTILE_BITS
    return (1 + noise * ndtri((np.arange(count) + 0.5) / count)).astype(np.float32)


@kernel
def _measure(
    depth: Array, gains: Array, key: int, limits: tuple[float, float, float], measured: Array
) -> None:
    near, far, miss = limits
    for i in range(len(depth)):
        # SplitMix64 of the pixel's number.
        bits = key + np.uint64(i) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        value = depth[i] * gains[bits >> np.uint64(64 - _QUANTILE_BITS)]
        if value > far:
            value = miss if depth[i] == np.inf else np.float32(np.inf)
        measured[i] = value if value >= near else np.float32(0)
