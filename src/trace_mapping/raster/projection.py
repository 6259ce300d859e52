"""From sixteen surfels to their splats, and from the splats' gradients back."""

from typing import Any, NamedTuple

from trace_core.arrays import Array
from trace_core.jit import lean_inlined
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import load
from trace_mapping.raster.algebra import (
    QUICK_SCALE,
    QUICK_SHIFT,
    Lanes,
    Vector,
    add,
    cross,
    dot,
    exp,
    inverse_length,
    load_vector,
    log,
    scaled,
    subtract,
)
from trace_mapping.raster.layout import View
from trace_mapping.raster.simd import full, maximum, minimum, sqrt, where


class Footprint(NamedTuple):
    """Sixteen surfels as one camera sees them. Vectors are in the camera frame."""

    centre: Vector
    first: Vector  #: the two in-plane axes, each one standard deviation long
    second: Vector
    normal: Vector  #: facing the camera
    first_px: tuple[Lanes, Lanes]  #: the axes in the image, in pixels
    second_px: tuple[Lanes, Lanes]
    covariance: Vector  #: xx, xy, yy in px²
    conic: Vector  #: its inverse
    opacity: Lanes
    u: Lanes
    v: Lanes
    shown: Any  #: the mask of those that are drawn


@lean_inlined
def turn_to_camera(view: View, a: Vector) -> Vector:
    r = view.pose
    return (
        a[0] * r[0, 0] + a[1] * r[1, 0] + a[2] * r[2, 0],
        a[0] * r[0, 1] + a[1] * r[1, 1] + a[2] * r[2, 1],
        a[0] * r[0, 2] + a[1] * r[1, 2] + a[2] * r[2, 2],
    )


@lean_inlined
def turn_to_world(view: View, a: Vector) -> Vector:
    r = view.pose
    return (
        a[0] * r[0, 0] + a[1] * r[0, 1] + a[2] * r[0, 2],
        a[0] * r[1, 0] + a[1] * r[1, 1] + a[2] * r[1, 2],
        a[0] * r[2, 0] + a[1] * r[2, 1] + a[2] * r[2, 2],
    )


@lean_inlined
def to_camera(view: View, point: Vector) -> Vector:
    eye = full(view.pose[0, 3]), full(view.pose[1, 3]), full(view.pose[2, 3])
    return turn_to_camera(view, subtract(point, eye))


@lean_inlined
def _in_image(view: View, centre: Vector, axis: Vector) -> tuple[Lanes, Lanes]:
    """A small displacement of the centre, in pixels."""
    nearness = 1.0 / centre[2]
    return (
        (axis[0] - centre[0] * nearness * axis[2]) * (view.fx * nearness),
        (axis[1] - centre[1] * nearness * axis[2]) * (view.fy * nearness),
    )


@lean_inlined
def footprint(view: View, params: Array, group: int) -> Footprint:
    w = load(params, (group, at.ROTATION))
    x, y, z = load_vector(params, group, at.ROTATION + 1)
    two = 2.0 / (w * w + x * x + y * y + z * z)
    first = turn_to_camera(
        view, (1.0 - two * (y * y + z * z), two * (x * y + w * z), two * (x * z - w * y))
    )
    second = turn_to_camera(
        view, (two * (x * y - w * z), 1.0 - two * (x * x + z * z), two * (y * z + w * x))
    )
    centre = to_camera(view, load_vector(params, group, at.CENTRE))
    normal = cross(first, second)
    facing = dot(normal, centre)
    normal = scaled(normal, where(facing > 0.0, -1.0, 1.0))
    first = scaled(first, exp(load(params, (group, at.SCALE))))
    second = scaled(second, exp(load(params, (group, at.SCALE + 1))))
    a, b = _in_image(view, centre, first), _in_image(view, centre, second)
    xx = a[0] * a[0] + b[0] * b[0] + view.low_pass
    xy = a[0] * a[1] + b[0] * b[1]
    yy = a[1] * a[1] + b[1] * b[1] + view.low_pass
    area = a[0] * b[1] - a[1] * b[0]  # xx yy - xy² would cancel badly for thin splats
    conic = scaled((yy, -xy, xx), 1.0 / (area * area + view.low_pass * (xx + yy - view.low_pass)))
    opacity = 1.0 / (1.0 + exp(-load(params, (group, at.OPACITY))))
    u = centre[0] / centre[2] * view.fx + view.cx
    v = centre[1] / centre[2] * view.fy + view.cy
    shown = (
        (centre[2] > view.near)
        & (opacity >= at.MIN_ALPHA)
        & (facing * facing > at.EDGE_ON**2 * dot(centre, centre))
        & (facing < (0.0 if view.front_only else at.ENDLESS))
        & (abs(u - (view.width - 1) / 2) <= view.width * (0.5 + at.GUARD_BAND))
        & (abs(v - (view.height - 1) / 2) <= view.height * (0.5 + at.GUARD_BAND))
    )
    return Footprint(centre, first, second, normal, a, b, (xx, xy, yy), conic, opacity, u, v, shown)


@lean_inlined
def _slopes(view: View, f: Footprint) -> tuple[Lanes, Lanes, Lanes]:
    """The plane's change of depth per pixel across and down, and its factor -z² / (n·c)."""
    factor = -f.centre[2] * f.centre[2] / dot(f.normal, f.centre)
    return factor * f.normal[0] * (1 / view.fx), factor * f.normal[1] * (1 / view.fy), factor


@lean_inlined
def viewing_direction(view: View, f: Footprint) -> Vector:
    """The unit vector from the camera to each surfel, in the world frame."""
    return turn_to_world(view, scaled(f.centre, inverse_length(f.centre)))


@lean_inlined
def splat_fields(
    view: View, params: Array, harmonics: Array, group: int, f: Footprint
) -> tuple[Lanes, ...]:
    """The sixteen numbers of each splat, in the layout's order."""
    xx, xy, yy = scaled(f.conic, full(-0.5 * QUICK_SCALE))
    slope_x, slope_y, _ = _slopes(view, f)
    r, g, b = load_vector(params, group, at.COLOR)
    if harmonics.shape[1]:
        direction = viewing_direction(view, f)
        r = maximum(r + dot(load_vector(harmonics, group, 0), direction), 0.0)
        g = maximum(g + dot(load_vector(harmonics, group, 3), direction), 0.0)
        b = maximum(b + dot(load_vector(harmonics, group, 6), direction), 0.0)
    nx, ny, nz = f.normal
    trust, depth = load(params, (group, at.CONFIDENCE)), f.centre[2]
    peak = log(minimum(f.opacity, at.MAX_ALPHA)) * QUICK_SCALE + QUICK_SHIFT
    return f.u, f.v, xx, xy + xy, yy, peak, depth, slope_x, slope_y, r, g, b, nx, ny, nz, trust


@lean_inlined
def half_extent(view: View, f: Footprint) -> tuple[Lanes, Lanes]:
    """Half the width and height of the ellipse in which a splat is drawn, in pixels."""
    spread = minimum(2.0 * log(f.opacity * (1 / at.MIN_ALPHA)), view.sigmas * view.sigmas)
    return sqrt(spread * f.covariance[0]), sqrt(spread * f.covariance[2])


@lean_inlined
def _axis_gradient(
    view: View, f: Footprint, axis: Vector, px: tuple[Lanes, Lanes], covariance: Vector
) -> tuple[Vector, Vector]:
    """From the covariance's gradient, through one axis: that axis's gradient and the centre's."""
    gx = covariance[0] * px[0] + covariance[1] * px[1]
    gy = covariance[1] * px[0] + covariance[2] * px[1]
    nearness = 1.0 / f.centre[2]
    ax, ay = gx * view.fx * nearness, gy * view.fy * nearness
    along = (ax * f.centre[0] + ay * f.centre[1]) * nearness
    tilt = axis[2] * nearness
    return (ax, ay, -along), (
        -ax * tilt,
        -ay * tilt,
        along * tilt - (gx * px[0] + gy * px[1]) * nearness,
    )


@lean_inlined
def surfel_gradient(
    view: View, params: Array, group: int, f: Footprint, sums: tuple[Lanes, ...]
) -> tuple[Lanes, ...]:
    """The TRAINED gradients, from the sums that the backward pass took over each splat's pixels.

    With q the gradient of log alpha, and d that of the splat's depth at the pixel, `sums` are:
    q, q dx, q dy, q dx², q dx dy, q dy², d, d dx, d dy, colour (3), normal (3), and the weight.
    """
    q, qx, qy, qxx, qxy, qyy, d, d_x, d_y, red, green, blue, nx, ny, nz, _ = sums
    a, b, c = f.conic
    slope_x, slope_y, factor = _slopes(view, f)
    nearness = 1.0 / f.centre[2]

    g_u = (a * qx + b * qy - d * slope_x) * view.fx * nearness
    g_v = (b * qx + c * qy - d * slope_y) * view.fy * nearness
    centre = g_u, g_v, d - (g_u * f.centre[0] + g_v * f.centre[1]) * nearness

    # Twice the covariance's gradient: conic · moments · conic.
    covariance = (
        a * a * qxx + 2.0 * a * b * qxy + b * b * qyy,
        a * b * qxx + (a * c + b * b) * qxy + b * c * qyy,
        b * b * qxx + 2.0 * b * c * qxy + c * c * qyy,
    )
    first, through_first = _axis_gradient(view, f, f.first, f.first_px, covariance)
    second, through_second = _axis_gradient(view, f, f.second, f.second_px, covariance)
    centre = add(centre, add(through_first, through_second))

    sloping = d_x * slope_x + d_y * slope_y
    g_facing = sloping * factor * nearness * nearness
    centre = add(centre, scaled(f.normal, g_facing))
    centre = centre[0], centre[1], centre[2] + 2.0 * sloping * nearness
    normal = nx + d_x * factor * (1 / view.fx), ny + d_y * factor * (1 / view.fy), nz
    normal = add(normal, scaled(f.centre, g_facing))

    # A rotation's gradient is a torque; times the quaternion, it is the quaternion's.
    torque = add(add(cross(f.first, first), cross(f.second, second)), cross(f.normal, normal))
    w, axis = load(params, (group, at.ROTATION)), load_vector(params, group, at.ROTATION + 1)
    torque = scaled(turn_to_world(view, torque), 2.0 / (w * w + dot(axis, axis)))
    turn = add(scaled(torque, w), cross(torque, axis))

    shape = dot(first, f.first), dot(second, f.second), q * (1.0 - f.opacity)
    return turn_to_world(view, centre) + (-dot(torque, axis),) + turn + shape + (red, green, blue)  # noqa: RUF005
