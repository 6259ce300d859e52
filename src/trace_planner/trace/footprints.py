"""A kernel for the dwell that planned views add to targets, and for its gradient.

A view at range r and incidence theta dwells on a target by

    inside * cos(theta) * k / ((1 + (r / closest)^2) * (1 + (r / sharp)^2)).

The first factor of the denominator makes it a density of pixels, and the second discounts distant
ones. k = cos^4 of half the angle between the view's direction and the target's.
"""

from typing import NamedTuple

import numpy as np

from trace_core.arrays import Array
from trace_core.jit import kernel

#: The rows of a table of targets: point, normal, half the direction from which it is to be seen,
#: what is added to the cosine and to k's root, the dwell so far, and the weight.
POINT, NORMAL, SIDE, ANY_NORMAL, ANY_SIDE, DWELL, WEIGHT, ROWS = 0, 3, 6, 9, 10, 11, 12, 13
#: The columns of a view: its centre, its x, y and z axes, and a factor on its dwell.
CENTRE, AXES, FACTOR, COLUMNS = 0, 3, 12, 13

_0, _1, _2, _3, _6 = (np.float32(number) for number in (0, 1, 2, 3, 6))
_TINY = np.float32(1e-6)


class Lens(NamedTuple):
    """float32 constants of a camera's footprint."""

    sin_x: np.float32  #: of half the view's angle across
    cos_x: np.float32
    sin_y: np.float32
    cos_y: np.float32
    margin: np.float32  #: radians outside the view at which `inside` begins to rise
    steepness: np.float32  #: one over the radians in which it rises
    closest: np.float32  #: one over that range squared
    sharp: np.float32  #: likewise


@kernel
def spread(
    views: Array, visible: Array, table: Array, lens: Lens, pull: Array
) -> tuple[Array, Array]:
    """The (B, T) dwell of (B, K, COLUMNS) views with (B, K, T) sight lines, all float32.

    Also the (B, K, COLUMNS) gradient of the sum of that dwell times a (B, T) `pull`.
    """
    dwell, gradient = np.zeros(pull.shape, np.float32), np.empty_like(views)
    for b in range(views.shape[0]):
        total, wanted = dwell[b], pull[b]
        for k in range(views.shape[1]):
            px, py, pz, xx, xy, xz, yx, yy, yz, zx, zy, zz, factor = views[b, k]
            sight = visible[b, k]
            dpx = dpy = dpz = dxx = dxy = dxz = dyx = dyy = dyz = dzx = dzy = dzz = df = _0
            for t in range(table.shape[1]):
                ex, ey, ez = (
                    table[POINT, t] - px,
                    table[POINT + 1, t] - py,
                    table[POINT + 2, t] - pz,
                )
                squared = ex * ex + ey * ey + ez * ez + _TINY
                inverse = _1 / np.sqrt(squared)
                ex, ey, ez = ex * inverse, ey * inverse, ez * inverse
                x, y = ex * xx + ey * xy + ez * xz, ex * yx + ey * yy + ez * yz
                z = ex * zx + ey * zy + ez * zz
                u = (z * lens.sin_x - abs(x) * lens.cos_x + lens.margin) * lens.steepness
                v = (z * lens.sin_y - abs(y) * lens.cos_y + lens.margin) * lens.steepness
                u, v = min(max(u, _0), _1), min(max(v, _0), _1)
                across, down = u * u * (_3 - _2 * u), v * v * (_3 - _2 * v)
                nx, ny, nz = table[NORMAL, t], table[NORMAL + 1, t], table[NORMAL + 2, t]
                sx, sy, sz = table[SIDE, t], table[SIDE + 1, t], table[SIDE + 2, t]
                cosine = max(table[ANY_NORMAL, t] - ex * nx - ey * ny - ez * nz, _0)
                root = table[ANY_SIDE, t] + ex * sx + ey * sy + ez * sz
                near, far = _1 + squared * lens.closest, _1 + squared * lens.sharp
                fall = _1 / (near * far)
                inside, facing, scale = across * down, cosine * root * root, sight[t] * fall
                total[t] += factor * scale * inside * facing

                scale *= wanted[t]
                du = scale * facing * down * _6 * u * (_1 - u) * lens.steepness
                dv = scale * facing * across * _6 * v * (_1 - v) * lens.steepness
                dx = du * (lens.cos_x if x < 0 else -lens.cos_x)
                dy = dv * (lens.cos_y if y < 0 else -lens.cos_y)
                dz = du * lens.sin_x + dv * lens.sin_y
                dn = scale * inside * root * root if cosine > 0 else _0
                ds = scale * inside * cosine * _2 * root
                gx = dx * xx + dy * yx + dz * zx - dn * nx + ds * sx
                gy = dx * xy + dy * yy + dz * zy - dn * ny + ds * sy
                gz = dx * xz + dy * yz + dz * zz - dn * nz + ds * sz
                value = scale * inside * facing
                fading = _2 * squared * (lens.closest * far + lens.sharp * near) * fall
                along = gx * ex + gy * ey + gz * ez + value * fading
                dpx += (along * ex - gx) * inverse
                dpy += (along * ey - gy) * inverse
                dpz += (along * ez - gz) * inverse
                dxx, dxy, dxz = dxx + dx * ex, dxy + dx * ey, dxz + dx * ez
                dyx, dyy, dyz = dyx + dy * ex, dyy + dy * ey, dyz + dy * ez
                dzx, dzy, dzz = dzx + dz * ex, dzy + dz * ey, dzz + dz * ez
                df += value
            for column, slope in enumerate(
                (dpx, dpy, dpz, dxx, dxy, dxz, dyx, dyy, dyz, dzx, dzy, dzz)
            ):
                gradient[b, k, column] = factor * slope
            gradient[b, k, FACTOR] = df
    return dwell, gradient
