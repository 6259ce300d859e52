"""The training losses over one blended tile, and their gradients at its pixels.

A pixel has no neighbours beyond its tile, so a tile can be trained on as soon as it is blended.
Losses are sums here; the caller divides by the number of pixels.
"""

import numpy as np

from trace_core.arrays import Array
from trace_core.jit import lean, lean_inlined
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import load, load_quads, store
from trace_mapping.raster.algebra import (
    QUICK_SCALE,
    QUICK_SHIFT,
    Lanes,
    add,
    clip,
    dot,
    inverse_length,
    load_vector,
    quick_exp,
    rejected,
    scaled,
    store_vector,
    subtract,
)
from trace_mapping.raster.blending import assume_shapes, pixels_of, surface_of
from trace_mapping.raster.layout import Scratch, Target, View
from trace_mapping.raster.simd import (
    LANES,
    assume,
    from_above,
    from_below,
    from_left,
    from_right,
    full,
    maximum,
    minimum,
    total,
    where,
)

# Columns of a tile's scores.
COLOR_L1, DEPTH_L1, CONSISTENCY, SMOOTHNESS, COLOR_SQUARED, SCORES = range(6)

# Rows of a block's notes. First what was drawn, and a quarter where depth was measured. Then the
# consistency loss's gradient for the depth of the pixel to the left, right, above and below. Last
# the smoothness loss's gradient for the normal, against the pixel to the right and the one below.
_DEPTH, _NORMAL, _COUNTED = 0, 1, 4
_TO_LEFT, _TO_RIGHT, _TO_ABOVE, _TO_BELOW = range(5, 9)
_ACROSS, _DOWN, _NOTES = 9, 12, 15
_PITCH = 9  # rows of eight blocks lie between blocks that stay empty
NOTES_SHAPE = (10 * _PITCH, _NOTES, LANES)


@lean_inlined
def _place(block: int) -> int:
    """A block's index in the notes."""
    return (block // 8 + 1) * _PITCH + block % 8


@lean_inlined
def _left(notes: Array, place: int, row: int) -> Lanes:
    """One row of the notes at each pixel's neighbour to the left."""
    return from_left(load(notes, (place, row)), load(notes, (place - 1, row)))


@lean_inlined
def _right(notes: Array, place: int, row: int) -> Lanes:
    return from_right(load(notes, (place, row)), load(notes, (place + 1, row)))


@lean_inlined
def _above(notes: Array, place: int, row: int) -> Lanes:
    return from_above(load(notes, (place, row)), load(notes, (place - _PITCH, row)))


@lean_inlined
def _below(notes: Array, place: int, row: int) -> Lanes:
    return from_below(load(notes, (place, row)), load(notes, (place + _PITCH, row)))


@lean_inlined
def _score(scratch: Scratch, column: int, value: Lanes) -> None:
    store(scratch.square, column, load(scratch.square, column) + value)


@lean_inlined
def _in_target(corner: tuple[int, int], block: int) -> tuple[int, int]:
    """The row and column at which a block starts in the padded planes."""
    return corner[1] + block // 8 * 4 + at.BORDER_Y, corner[0] + block % 8 * 4 + at.BORDER_X


@lean_inlined
def _heeded(target: Target, start: tuple[int, int]) -> Lanes:
    """1 at the pixels that have a loss on colour, depth and opacity, else 0."""
    if not len(target.ignored):
        return full(1)
    return 1.0 - load_quads(target.ignored, start, target.ignored.shape[1])


@lean_inlined
def _color_loss(target: Target, start: tuple[int, int], scratch: Scratch, block: int) -> None:
    """Put the colours' gradients in their place, and start REST and the opacity's gradient."""
    pixels, heeded = scratch.pixels, _heeded(target, start)
    opacity, g_opacity = 1.0 - load(pixels, (block, at.CLEAR)), -heeded * target.opacity_weight
    rest, l1, squared = opacity * g_opacity, full(0), full(0)
    counted = where(opacity > at.DRAWN, heeded, 0.0)
    for i in range(3):
        color = load(pixels, (block, at.IMAGE_RGB + i))
        wanted = load_quads(target.color, (i, *start), target.color.shape[2]) * (1 / 255)
        exposed = color * target.gain[i] + target.offset[i]
        # A white pixel says only that the scene is at least that bright.
        error = where(minimum(exposed, wanted) > at.WHITE, 0.0, exposed - wanted) * counted
        slope = clip(error * target.color_steepness, -1.0, 1.0) * (target.gain[i] / np.float32(3))
        store(pixels, (block, at.IMAGE_RGB + i), slope)
        rest, l1, squared = rest + slope * color, l1 + abs(error), squared + error * error
    store(pixels, (block, at.REST), rest)
    store(pixels, (block, at.OF_OPACITY), g_opacity)
    _score(scratch, COLOR_L1, l1 * (1 / 3))
    _score(scratch, COLOR_SQUARED, squared * (1 / 3))


@lean_inlined
def _depth_loss(target: Target, start: tuple[int, int], scratch: Scratch, block: int) -> None:
    """Note a block's depth and normal, and put their gradients in the place of their sums."""
    pixels, notes, place = scratch.pixels, scratch.notes, _place(block)
    depth, normal, inverse_norm = surface_of(pixels, block)
    measured = load_quads(target.depth, start, target.depth.shape[1]) * target.depth_unit
    store(notes, (place, _DEPTH), depth)
    store_vector(notes, place, _NORMAL, normal)
    store(notes, (place, _COUNTED), where(measured > 0.0, 0.25, 0.0))
    error = where(measured > 0.0, (depth - measured) * _heeded(target, start), 0.0)
    _score(scratch, DEPTH_L1, abs(error))
    noise = measured * measured * target.depth_noise + at.LEAST_NOISE
    store(pixels, (block, at.IMAGE_DEPTH), clip(error / noise, -1.0, 1.0) * target.depth_weight)
    store(pixels, (block, at.INVERSE_NORM), inverse_norm)


@lean_inlined
def _consistency(
    view: View, weight: float, corner: tuple[int, int], scratch: Scratch, block: int
) -> None:
    """Against the normal of the rendered depth, which a pixel has if its neighbours are drawn."""
    notes, place, (columns, rows) = scratch.notes, _place(block), pixels_of(block)
    u = (columns + (corner[0] - view.cx)) * (1 / view.fx)
    v = (rows + (corner[1] - view.cy)) * (1 / view.fy)
    left, right = _left(notes, place, _DEPTH), _right(notes, place, _DEPTH)
    above, below = _above(notes, place, _DEPTH), _below(notes, place, _DEPTH)
    whole = minimum(minimum(left, right), minimum(above, below)) > 0.0
    both = where(whole, 1.0 / ((left + right) * (above + below)), 0.0)
    per_x, per_y = both * (above + below), both * (left + right)
    # The cross product of the points' central differences is parallel to `across`.
    p, q = (right - left) * per_x * view.fx, (below - above) * per_y * view.fy
    across = p, q, -1.0 - u * p - v * q
    shrink = where(whole, inverse_length(across), 0.0)
    of_depth, normal = scaled(across, shrink), load_vector(notes, place, _NORMAL)
    drawn = load(scratch.pixels, (block, at.CLEAR)) < 1 - at.DRAWN
    _score(scratch, CONSISTENCY, where(drawn, 1.0 - dot(normal, of_depth), 0.0))
    store_vector(scratch.pixels, block, at.IMAGE_NORMAL, scaled(of_depth, full(-weight)))
    pull = scaled(rejected(normal, of_depth), shrink * weight)
    g_p, g_q = (u * pull[2] - pull[0]) * per_x, (v * pull[2] - pull[1]) * per_y
    store(notes, (place, _TO_LEFT), g_p * (-view.fx - p))
    store(notes, (place, _TO_RIGHT), g_p * (view.fx - p))
    store(notes, (place, _TO_ABOVE), g_q * (-view.fy - q))
    store(notes, (place, _TO_BELOW), g_q * (view.fy - q))


@lean_inlined
def _next(notes: Array, place: int, row: int, way: int) -> Lanes:
    return _right(notes, place, row) if way == _ACROSS else _below(notes, place, row)


@lean_inlined
def _smoothness(weight: float, scratch: Scratch, block: int, way: int) -> None:
    """Both pixels' terms, between each and the next one _ACROSS or _DOWN."""
    notes, place = scratch.notes, _place(block)
    beside = (
        _next(notes, place, _NORMAL, way),
        _next(notes, place, _NORMAL + 1, way),
        _next(notes, place, _NORMAL + 2, way),
    )
    step = subtract(load_vector(notes, place, _NORMAL), beside)
    close = abs(load(notes, (place, _DEPTH)) - _next(notes, place, _DEPTH, way)) <= at.SMOOTH_DEPTH
    counted = load(notes, (place, _COUNTED)) + _next(notes, place, _COUNTED, way)
    delta = dot(step, step)
    fade = quick_exp(delta * (-0.5 / at.SMOOTH_SIGMA**2 * QUICK_SCALE) + QUICK_SHIFT)
    fade *= where(close, counted, 0.0)
    _score(scratch, SMOOTHNESS, delta * fade)
    slope = (2.0 - delta * at.SMOOTH_SIGMA**-2) * weight
    store_vector(notes, place, way, scaled(step, fade * slope))


@lean_inlined
def _collect(scratch: Scratch, block: int) -> None:
    """Add what the neighbours noted for a block, and go back through the two normalisations.

    Both are indifferent to scale, so neither adds to REST.
    """
    pixels, notes, place = scratch.pixels, scratch.notes, _place(block)
    g_depth = (
        load(pixels, (block, at.IMAGE_DEPTH))
        + (_right(notes, place, _TO_LEFT) + _left(notes, place, _TO_RIGHT))
        + (_below(notes, place, _TO_ABOVE) + _above(notes, place, _TO_BELOW))
    )
    opacity = 1.0 - load(pixels, (block, at.CLEAR))
    g_depth = where(opacity > at.DRAWN, g_depth / maximum(opacity, at.DRAWN), 0.0)
    g_opacity = load(pixels, (block, at.OF_OPACITY)) - g_depth * load(notes, (place, _DEPTH))
    store(pixels, (block, at.IMAGE_DEPTH), g_depth)
    store(pixels, (block, at.OF_OPACITY), g_opacity)

    own = add(load_vector(notes, place, _ACROSS), load_vector(notes, place, _DOWN))
    others = (
        _left(notes, place, _ACROSS) + _above(notes, place, _DOWN),
        _left(notes, place, _ACROSS + 1) + _above(notes, place, _DOWN + 1),
        _left(notes, place, _ACROSS + 2) + _above(notes, place, _DOWN + 2),
    )
    g_normal = add(load_vector(pixels, block, at.IMAGE_NORMAL), subtract(own, others))
    g_normal = rejected(g_normal, load_vector(notes, place, _NORMAL))
    g_normal = scaled(g_normal, load(pixels, (block, at.INVERSE_NORM)))
    store_vector(pixels, block, at.IMAGE_NORMAL, g_normal)


@lean
def score_tile(
    view: View, target: Target, corner: tuple[int, int], scratch: Scratch, scores: Array
) -> None:
    """Write a blended tile's (SCORES,) `scores`, and prepare its blocks for the backward pass.

    Each block gets the gradients of its colour, depth, normal and opacity sums, and in REST the
    gradient dotted with all that the pixel blends.
    """
    assume_shapes(scratch)
    assume(scratch.notes.shape[1] == _NOTES)
    assume(scratch.notes.shape[2] == LANES)
    for column in range(SCORES):
        store(scratch.square, column, 0.0)
    for block in range(at.BLOCKS):
        _color_loss(target, _in_target(corner, block), scratch, block)
        _depth_loss(target, _in_target(corner, block), scratch, block)
    for block in range(at.BLOCKS):
        _consistency(view, target.consistency_weight, corner, scratch, block)
        _smoothness(target.smoothness_weight, scratch, block, _ACROSS)
        _smoothness(target.smoothness_weight, scratch, block, _DOWN)
    for block in range(at.BLOCKS):
        _collect(scratch, block)
    for column in range(SCORES):
        scores[column] = total(load(scratch.square, column))
