"""How a keyframe's points differ from a view, and the normal equations that would lessen that.

`points` are a level of a `Keyframe`, `image` and `lens` a `Level` of the view, and a `motion` is
(4, 4) from the keyframe's frame into the view's. Each kind of residual has Student weights and a
scale that is estimated as it goes.
"""

import math

import numpy as np

from trace_core.arrays import Array
from trace_core.jit import kernel, lean_inlined
from trace_mapping.tracking.views import (
    ACROSS,
    BRIGHTNESS,
    CONTRAST,
    DETAIL,
    DOWN,
    GRAY,
    INVERSE,
    NORMAL,
)

FEWEST = 12  #: residuals of a kind
_ALIKE = 15.0  #: neighbouring residuals are not independent: this many count as one
#: The least noise that is believed, in grey levels and in `_depth_unit`s.
_QUIETEST = 1.0, 0.0004
_TOLERANCE = 0.012  #: `_depth_unit`s within which two depths agree
_FREEDOM = 4.0  #: of the Student distribution

_Vector = tuple[float, float, float]


@kernel
def shade(points: Array, image: Array, lens: Array, motion: Array) -> Array:
    """The (6, 7) normal equations [H | b] for brightness, after a gain and an offset."""
    rows, count = np.empty((8, len(points))), 0
    for i in range(len(points)):
        if points[i, BRIGHTNESS] < 0:
            continue
        (x, y, z), _, u, v = _warp(points, i, image, lens, motion)
        if u < 0 or _is_hidden(z, _inverse_depth(image, u, v)):
            continue
        gray = _sample(image, u, v, GRAY)
        if gray < 252:
            a, b = _sample(image, u, v, ACROSS) * lens[0], _sample(image, u, v, DOWN) * lens[1]
            _set_slopes(rows, count, (x, y, z), (a / z, b / z, -(a * x + b * y) / (z * z)))
            rows[6, count], rows[7, count] = gray, points[i, BRIGHTNESS]
            count += 1
    _match_exposure(rows, count)
    return _accumulate(rows, count, _QUIETEST[0])


@kernel
def shape(points: Array, image: Array, lens: Array, motion: Array) -> tuple[Array, Array]:
    """The same for the distance from each point's plane, over the depth's noise.

    Also (6, 6): the mean square of how far a twist moves the points that took part.
    """
    rows, count = np.empty((8, len(points))), 0
    n = sx = sy = sz = xx = xy = xz = yy = yz = zz = 0.0
    for i in range(len(points)):
        (x, y, z), (a, b, c), u, v = _warp(points, i, image, lens, motion)
        slant = (x * a + y * b) / z + c
        if u < 0 or slant >= 0:
            continue
        inverse = _inverse_depth(image, u, v)
        if inverse == 0 or _is_hidden(z, inverse):
            continue
        # Midway between the two depths, whose noise is then not that of their difference.
        gap = z - 1 / inverse
        mid = z - gap / 2
        scale = 1 / (_depth_unit(mid) * max(-slant, 0.4))
        x, y, z, w = x * mid / z, y * mid / z, mid, scale * scale
        _set_slopes(rows, count, (x, y, z), (a * scale, b * scale, c * scale))
        rows[6, count] = slant * gap * scale
        count += 1
        n, sx, sy, sz = n + w, sx + w * x, sy + w * y, sz + w * z
        xx, xy, xz = xx + w * x * x, xy + w * x * y, xz + w * x * z
        yy, yz, zz = yy + w * y * y, yz + w * y * z, zz + w * z * z
    least = 1e-6 * n
    moved = (
        (n, 0.0, 0.0, 0.0, sz, -sy),
        (0.0, n, 0.0, -sz, 0.0, sx),
        (0.0, 0.0, n, sy, -sx, 0.0),
        (0.0, -sz, sy, yy + zz + least, -xy, -xz),
        (sz, 0.0, -sx, -xy, xx + zz + least, -yz),
        (-sy, sx, 0.0, -xz, -yz, xx + yy + least),
    )
    metric = np.empty((6, 6))
    for j in range(6):
        for k in range(6):
            metric[j, k] = moved[j][k] / n
    return _accumulate(rows, count, _QUIETEST[1]), metric


@kernel
def compare(
    points: Array, image: Array, lens: Array, to_color: Array, to_depth: Array
) -> tuple[float, float, float, float, float, Array]:
    """The overlap; how many depths agree, of how many; likeness; gap; the normals' scatter."""
    facing = np.zeros((3, 3))
    seen = agreeing = compared = textured = both = new = old = squares = 0.0
    for i in range(len(points)):
        at, normal, u, v = _warp(points, i, image, lens, to_depth)
        z = at[2]
        if u < 0:
            continue
        inverse = _inverse_depth(image, u, v)
        if inverse > 0:
            gap = 1 / inverse - z
            if abs(gap) > _TOLERANCE * _depth_unit(z) + 0.01:
                compared += 1.0 if gap > 0 else 0.5  # a point may well be hidden
                continue
            agreeing, compared = agreeing + 1, compared + 1
            squares += (gap / _depth_unit(z)) ** 2
            for j in range(3):
                for k in range(3):
                    facing[j, k] += normal[j] * normal[k]
        seen += 1
        u, v = _warp(points, i, image, lens, to_color)[2:]
        if points[i, BRIGHTNESS] >= 0 and u >= 0:
            # Square roots, so that a few strong edges do not speak for the whole view.
            a, b = _sample(image, u, v, DETAIL), points[i, CONTRAST]
            a, b = a / math.sqrt(abs(a) + 2), b / math.sqrt(abs(b) + 2)
            textured, both, new, old = textured + 1, both + a * b, new + a * a, old + b * b
    telling = textured >= max(2 * FEWEST, 0.05 * seen) and new > 0
    likeness = both / math.sqrt(new * old + 1e-9) if telling else np.nan
    gap = math.sqrt(squares / max(agreeing, 1))
    return seen / max(len(points), 1), agreeing, compared, likeness, gap, facing


@lean_inlined
def _depth_unit(z: float) -> float:
    """How depth noise grows with depth: with its square for stereo, more slowly close up."""
    return z * (z + 0.7)


@lean_inlined
def _warp(
    points: Array, i: int, image: Array, lens: Array, motion: Array
) -> tuple[_Vector, _Vector, float, float]:
    """A point's position and normal in the view, and its column and row there.

    The column is negative for a point that is out of view or seen from behind.
    """
    x, y, z = _turned(motion, points[i, 0], points[i, 1], points[i, 2])
    x, y, z = x + motion[0, 3], y + motion[1, 3], z + motion[2, 3]
    a, b, c = _turned(motion, points[i, NORMAL], points[i, NORMAL + 1], points[i, NORMAL + 2])
    u, v = x / z * lens[0] + lens[2], y / z * lens[1] + lens[3]
    inside = z > 0.02 and 1 <= u < image.shape[1] - 2 and 1 <= v < image.shape[0] - 2
    return (x, y, z), (a, b, c), u if inside and x * a + y * b + z * c <= 0 else -1.0, v


@lean_inlined
def _turned(m: Array, x: float, y: float, z: float) -> _Vector:
    return (
        m[0, 0] * x + m[0, 1] * y + m[0, 2] * z,
        m[1, 0] * x + m[1, 1] * y + m[1, 2] * z,
        m[2, 0] * x + m[2, 1] * y + m[2, 2] * z,
    )


@lean_inlined
def _around(image: Array, u: float, v: float, channel: int) -> tuple[float, float, float, float]:
    """A channel's two pixels above a position, and the two below."""
    left, top, one = np.uint32(u), np.uint32(v), np.uint32(1)  # Unsigned indices need no wrapping.
    return (
        image[top, left, channel],
        image[top, left + one, channel],
        image[top + one, left, channel],
        image[top + one, left + one, channel],
    )


@lean_inlined
def _sample(image: Array, u: float, v: float, channel: int) -> float:
    a, b, c, d = _around(image, u, v, channel)
    across, down = np.float32(u - np.uint32(u)), np.float32(v - np.uint32(v))
    upper, lower = a + across * (b - a), c + across * (d - c)
    return np.float64(upper + down * (lower - upper))


@lean_inlined
def _inverse_depth(image: Array, u: float, v: float) -> float:
    """0 at a hole or an edge."""
    a, b, c, d = _around(image, u, v, INVERSE)
    inverse = _sample(image, u, v, INVERSE)
    return inverse if min(min(a, b), min(c, d)) >= 0.88 * inverse else 0.0


@lean_inlined
def _is_hidden(z: float, inverse: float) -> bool:
    """Whether the view shows quite another surface where a point falls."""
    return inverse > 0 and abs(1 - z * inverse) > (0.1 + 0.15 * z) * inverse


@lean_inlined
def _set_slopes(rows: Array, i: int, at: _Vector, gradient: _Vector) -> None:
    """The derivative by a twist of a residual that has this gradient at a point."""
    (x, y, z), (a, b, c) = at, gradient
    rows[0, i], rows[1, i], rows[2, i] = a, b, c
    rows[3, i], rows[4, i], rows[5, i] = y * c - z * b, z * a - x * c, x * b - y * a


@kernel
def _match_exposure(rows: Array, count: int) -> None:
    """Subtract row 7 from row 6, after giving it the same mean and contrast."""
    gain, offset, scale = 1.0, 0.0, 1e6
    for _ in range(2):
        n = new = old = new2 = old2 = 1e-9
        for i in range(count):
            a, b = rows[6, i], rows[7, i]
            w = 1 / (1 + (a - gain * b - offset) ** 2 / scale)
            n, new, old = n + w, new + w * a, old + w * b
            new2, old2 = new2 + w * a * a, old2 + w * b * b
        new, old = new / n, old / n
        gain = math.sqrt((abs(new2 / n - new * new) + 4) / (abs(old2 / n - old * old) + 4))
        offset, error = new - gain * old, 0.0
        for i in range(count):
            error += abs(rows[6, i] - gain * rows[7, i] - offset)
        scale = (2 * error / max(count, 1) + 1) ** 2
    residuals, known = rows[6], rows[7]
    for i in range(count):
        residuals[i] -= gain * known[i] + offset


@kernel
def _accumulate(rows: Array, count: int, quietest: float) -> Array:
    """(6, 7) weighted normal equations from six rows of derivatives and one of residuals."""
    system = np.zeros((6, 7))
    if count < FEWEST:
        return system
    residuals, weights, total = rows[6], np.empty(count), 0.0
    for i in range(count):
        total += abs(residuals[i])
    variance = (total / count) ** 2 + quietest**2
    for _ in range(3):
        total = 0.0
        for i in range(count):
            total += residuals[i] ** 2 / (_FREEDOM + residuals[i] ** 2 / variance)
        variance = max((_FREEDOM + 1) * total / count, quietest**2)
    for i in range(count):
        weights[i] = (_FREEDOM + 1) / _ALIKE / (_FREEDOM * variance + residuals[i] ** 2)
    for j in range(6):
        for k in range(j, 7):
            total = 0.0
            for i in range(count):
                total += weights[i] * rows[j, i] * rows[k, i]
            system[j, k] = total
            if k < 6:
                system[k, j] = total
    return system
