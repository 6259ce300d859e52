"""The training losses over one tile, and their gradients at its pixels.

Losses are sums here; the caller divides by the number of pixels.
"""

import numpy as np

from trace_core.arrays import Array
from trace_core.jit import lean, lean_inlined
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import load, store, store_quads
from trace_mapping.raster.algebra import (
    QUICK_SCALE,
    QUICK_SHIFT,
    Lanes,
    Vector,
    add,
    clip,
    dot,
    inverse_length,
    quick_exp,
    rejected,
    scaled,
    subtract,
)
from trace_mapping.raster.blending import BLOCK_STRIDE, ROW_X, row_in_blocks
from trace_mapping.raster.layout import Scratch, Target, View
from trace_mapping.raster.simd import LANES, full, maximum, minimum, total, where

# Columns of a tile's scores.
COLOR_L1, DEPTH_L1, CONSISTENCY, SMOOTHNESS, COLOR_SQUARED, SCORES = range(6)

# The halo covers a tile and one pixel around it. Its planes: the normal of the rendered depth (3),
# and the consistency loss's gradient for the depth of the pixel to the left, right, above, below.
_TO_LEFT, _TO_RIGHT, _TO_ABOVE, _TO_BELOW = 3, 4, 5, 6
HALO_SHAPE = (7, at.TILE + 2, 3 * LANES)


@lean_inlined
def _vector(planes: Array, first: int, down: int, across: int) -> Vector:
    return (
        load(planes, (first, down, across)),
        load(planes, (first + 1, down, across)),
        load(planes, (first + 2, down, across)),
    )


@lean
def _depth_normals(view: View, image: Array, x: int, y: int, halo: Array) -> None:
    """Fill the halo. Where a neighbour is empty, a pixel has no depth normal."""
    for row in range(at.TILE + 2):
        v = full((y + row - 1 - view.cy) / view.fy)
        for column in range(0, at.TILE + 2, LANES):
            down, across = y + row - 1 + at.BORDER_Y, x + column - 1 + at.BORDER_X
            u = (load(ROW_X, 0) + (x + column - 1 - view.cx)) * (1 / view.fx)
            left = load(image, (at.IMAGE_DEPTH, down, across - 1))
            right = load(image, (at.IMAGE_DEPTH, down, across + 1))
            above = load(image, (at.IMAGE_DEPTH, down - 1, across))
            below = load(image, (at.IMAGE_DEPTH, down + 1, across))
            whole = minimum(minimum(left, right), minimum(above, below)) > 0.0
            both = where(whole, 1.0 / ((left + right) * (above + below)), 0.0)
            per_x, per_y = both * (above + below), both * (left + right)
            # The cross product of the points' central differences is parallel to `normal`.
            p, q = (right - left) * per_x * view.fx, (below - above) * per_y * view.fy
            normal = p, q, -1.0 - u * p - v * q
            shrink = where(whole, inverse_length(normal), 0.0)
            normal = scaled(normal, shrink)
            pull = rejected(_vector(image, at.IMAGE_NORMAL, down, across), normal)
            g_p = (u * pull[2] - pull[0]) * (shrink * per_x)
            g_q = (v * pull[2] - pull[1]) * (shrink * per_y)
            for i in range(3):
                store(halo, (i, row, column), normal[i])
            store(halo, (_TO_LEFT, row, column), g_p * (-view.fx - p))
            store(halo, (_TO_RIGHT, row, column), g_p * (view.fx - p))
            store(halo, (_TO_ABOVE, row, column), g_q * (-view.fy - q))
            store(halo, (_TO_BELOW, row, column), g_q * (view.fy - q))


@lean_inlined
def _unevenness(
    image: Array, target: Target, here: tuple[Vector, Lanes, Lanes], down: int, across: int
) -> tuple[Lanes, Vector]:
    """Against one neighbour: the loss, and the gradient at `here` of both pixels' terms.

    `here` is the normal, the depth, and a quarter where depth was measured.
    """
    normal, depth, counted = here
    step = subtract(normal, _vector(image, at.IMAGE_NORMAL, down, across))
    close = abs(depth - load(image, (at.IMAGE_DEPTH, down, across))) <= at.SMOOTH_DEPTH
    delta = dot(step, step)
    fade = quick_exp(delta * (-0.5 / at.SMOOTH_SIGMA**2 * QUICK_SCALE) + QUICK_SHIFT)
    fade = where(close, fade, 0.0)
    both = counted + where(load(target.depth, (down, across)) > 0.0, 0.25, 0.0)
    return counted * delta * fade, scaled(step, both * fade * (2.0 - delta * at.SMOOTH_SIGMA**-2))


@lean_inlined
def _smoothness(image: Array, target: Target, down: int, across: int) -> tuple[Lanes, Vector]:
    """The loss at sixteen pixels, and its gradient at their normals."""
    here = (
        _vector(image, at.IMAGE_NORMAL, down, across),
        load(image, (at.IMAGE_DEPTH, down, across)),
        where(load(target.depth, (down, across)) > 0.0, 0.25, 0.0),
    )
    left, to_left = _unevenness(image, target, here, down, across - 1)
    right, to_right = _unevenness(image, target, here, down, across + 1)
    above, to_above = _unevenness(image, target, here, down - 1, across)
    below, to_below = _unevenness(image, target, here, down + 1, across)
    return left + right + above + below, add(add(to_left, to_right), add(to_above, to_below))


@lean_inlined
def _score(scores: Array, column: int, value: Lanes) -> None:
    store(scores, column, load(scores, column) + value)


@lean_inlined
def _heeded(target: Target, down: int, across: int) -> Lanes:
    """1 at the pixels that have a loss on colour, depth and opacity, else 0."""
    return 1.0 - load(target.ignored, (down, across)) if len(target.ignored) else full(1)


@lean_inlined
def _color_loss(
    image: Array,
    target: Target,
    in_image: tuple[int, int],
    in_tile: tuple[int, int],
    pixels: Array,
    scores: Array,
) -> Lanes:
    """Score sixteen pixels' colours and store their gradients. Returns their part of REST."""
    (down, across), (row, column) = in_image, in_tile
    opacity = load(image, (at.IMAGE_OPACITY, down, across))
    rest = l1 = squared = full(0)
    counted = where(opacity > at.DRAWN, _heeded(target, down, across), 0.0)
    for i in range(3):
        color = load(image, (at.IMAGE_RGB + i, down, across))
        wanted = load(target.color, (i, down, across)) * (1 / 255)
        exposed = color * target.gain[i] + target.offset[i]
        # A white pixel says only that the scene is at least that bright.
        error = where(minimum(exposed, wanted) > at.WHITE, 0.0, exposed - wanted) * counted
        slope = clip(error * target.color_steepness, -1.0, 1.0) * (target.gain[i] / np.float32(3))
        store_quads(pixels, row_in_blocks(row, column, i), BLOCK_STRIDE, slope)
        rest, l1, squared = rest + slope * color, l1 + abs(error), squared + error * error
    _score(scores, COLOR_L1, l1 * (1 / 3))
    _score(scores, COLOR_SQUARED, squared * (1 / 3))
    return rest


@lean
def _losses_at(
    image: Array, target: Target, x: int, y: int, halo: Array, pixels: Array, scores: Array
) -> None:
    for row in range(at.TILE):
        for column in range(0, at.TILE, LANES):
            down, across = y + row + at.BORDER_Y, x + column + at.BORDER_X
            opacity = load(image, (at.IMAGE_OPACITY, down, across))
            drawn = opacity > at.DRAWN

            rest = _color_loss(image, target, (down, across), (row, column), pixels, scores)

            depth = load(image, (at.IMAGE_DEPTH, down, across))
            measured = load(target.depth, (down, across)) * target.depth_unit
            heeded = _heeded(target, down, across)
            error = where(measured > 0.0, (depth - measured) * heeded, 0.0)
            _score(scores, DEPTH_L1, abs(error))
            noise = measured * measured * target.depth_noise + at.LEAST_NOISE
            g_depth = clip(error / noise, -1.0, 1.0) * target.depth_weight

            normal = _vector(image, at.IMAGE_NORMAL, down, across)
            g_normal = full(0), full(0), full(0)
            if target.consistency_weight > 0:
                of_depth = _vector(halo, 0, row + 1, column + 1)
                _score(scores, CONSISTENCY, where(drawn, 1.0 - dot(normal, of_depth), 0.0))
                g_normal = scaled(of_depth, full(-target.consistency_weight))
                g_depth += target.consistency_weight * (
                    load(halo, (_TO_LEFT, row + 1, column + 2))
                    + load(halo, (_TO_RIGHT, row + 1, column))
                    + load(halo, (_TO_ABOVE, row + 2, column + 1))
                    + load(halo, (_TO_BELOW, row, column + 1))
                )
            if target.smoothness_weight > 0:
                loss, gradient = _smoothness(image, target, down, across)
                _score(scores, SMOOTHNESS, loss)
                g_normal = add(g_normal, scaled(gradient, full(target.smoothness_weight)))

            # Back through the two normalisations, to the blended sums. Both are indifferent to
            # scale, so neither adds to `rest`.
            inverse_norm = load(image, (at.INVERSE_NORM, down, across))
            g_normal = scaled(rejected(g_normal, normal), inverse_norm)
            g_depth = where(drawn, g_depth / maximum(opacity, at.DRAWN), 0.0)
            g_opacity = -g_depth * depth - heeded * target.opacity_weight
            rest -= opacity * heeded * target.opacity_weight
            store_quads(pixels, row_in_blocks(row, column, at.REST), BLOCK_STRIDE, rest)
            for i, value in enumerate((g_depth,) + g_normal + (g_opacity,)):  # noqa: RUF005
                where_to = row_in_blocks(row, column, at.IMAGE_DEPTH + i)
                store_quads(pixels, where_to, BLOCK_STRIDE, value)


@lean
def score_tile(
    view: View,
    image: Array,
    target: Target,
    corner: tuple[int, int],
    scratch: Scratch,
    scores: Array,
) -> None:
    """Write a tile's (SCORES,) `scores`, and prepare its blocks for the backward pass.

    Each block gets the gradients of its colour, depth, normal and opacity sums, and in REST the
    gradient dotted with all that the pixel blends.
    """
    pixels, halo, lanes = scratch.pixels, scratch.halo, scratch.square
    for column in range(SCORES):
        store(lanes, column, 0.0)
    if target.consistency_weight > 0:
        _depth_normals(view, image, corner[0], corner[1], halo)
    _losses_at(image, target, corner[0], corner[1], halo, pixels, lanes)
    for column in range(SCORES):
        scores[column] = total(load(lanes, column))
