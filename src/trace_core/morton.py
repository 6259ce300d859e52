"""An order of points that keeps neighbours together."""

import numpy as np

from trace_core.arrays import Array
from trace_core.jit import kernel


def spatial_order(points: Array) -> Array:
    """The order of (N, 3) points in metres along a Morton curve."""
    return np.argsort(_morton_codes(np.ascontiguousarray(points, np.float32)))


@kernel
def _morton_codes(points: Array) -> Array:
    codes = np.zeros(len(points), np.int64)
    for i in range(len(points)):
        for axis in range(3):
            # 21 bits an axis, in cells of 2 mm, repeating every 4 km.
            spread = np.int64(points[i, axis] * 512 + 2**20) & 0x1FFFFF
            spread = (spread | spread << 32) & 0x1F00000000FFFF
            spread = (spread | spread << 16) & 0x1F0000FF0000FF
            spread = (spread | spread << 8) & 0x100F00F00F00F00F
            spread = (spread | spread << 4) & 0x10C30C30C30C30C3
            codes[i] |= ((spread | spread << 2) & 0x1249249249249249) << axis
    return codes
