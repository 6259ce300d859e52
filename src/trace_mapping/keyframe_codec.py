"""A keyframe's images in about a fifth of their bytes, without loss.

Each pixel is predicted from the three before it, and the small remainders are compressed. Lossless
WebP saves a tenth more of the colour, in ten times the time, and has no 16-bit images.
"""

from typing import Any, NamedTuple

import numpy as np

from trace_core.arrays import Array
from trace_io.packing import compress, expand


class Images(NamedTuple):
    color: Array  #: (3, H, W) uint8
    depth: Array  #: (H, W) uint16
    ignored: Array  #: (H, W) uint8, or empty


def encode(images: Images) -> bytes:
    # Rounded depth ends in zero bits.
    used = int(np.bitwise_or.reduce(images.depth, axis=None)) or 1
    zeros = (used & -used).bit_length() - 1
    depth = _remainders(images.depth >> zeros) + np.uint16(128)
    red, green, blue = _remainders(images.color)
    # Both differences from green mostly fit in one byte.
    red, blue = red - green + 8, blue - green + 8
    color = green, (red & 15) | (blue << 4), (red >> 4) | (blue & 240)
    depth_bytes = depth.astype(np.uint8), (depth >> 8).astype(np.uint8)
    return compress([np.array([zeros], np.uint8), *color, *depth_bytes, images.ignored])


def decode(content: bytes, height: int, width: int) -> Images:
    plain = expand(content, 1 + 6 * height * width)
    green, low, high, fine, coarse, *ignored = plain[1:].reshape(-1, height, width)
    red, blue = (low & 15) | (high << 4), (low >> 4) | (high & 240)
    color = _summed(np.stack([red - 8 + green, green, blue - 8 + green]))
    depth = _summed((fine | (coarse.astype(np.uint16) << 8)) - np.uint16(128)) << plain[0]
    return Images(color, depth, ignored[0] if ignored else np.zeros((0, 0), np.uint8))


def _remainders(image: Array) -> Array:
    """(..., H, W) pixels less their left and upper neighbours, plus the one between. They wrap."""
    zero: Any = image.dtype.type(0)
    return np.diff(np.diff(image, axis=-1, prepend=zero), axis=-2, prepend=zero)


def _summed(remainders: Array) -> Array:
    return remainders.cumsum(-1, remainders.dtype).cumsum(-2, remainders.dtype)
