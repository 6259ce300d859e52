"""Elementary functions and 3-vectors (tuples) on lanes."""

from typing import Any, TypeAlias

from trace_core.arrays import Array
from trace_core.jit import lean_inlined
from trace_mapping.raster.access import load, store
from trace_mapping.raster.simd import floor, maximum, minimum, pattern, power_of_two, sqrt

Lanes: TypeAlias = Any
Vector: TypeAlias = tuple[Lanes, Lanes, Lanes]

LOG2_E = 1.4426950408889634
#: `quick_exp` takes its argument multiplied by the first of these and raised by the second.
QUICK_SCALE, QUICK_SHIFT = 0.05170629, 0.56273571


@lean_inlined
def clip(value: Lanes, low: Lanes, high: Lanes) -> Lanes:
    return minimum(maximum(value, low), high)


@lean_inlined
def _exp2_unit(x: Lanes) -> Lanes:
    """2 ** x on [-1, 0], to four parts in a million."""
    square = x * x  # in two parts that need not wait for each other
    high = 0.05306028 * x + 0.23933221 + 0.00676034 * square
    return high * square + (0.69302837 * x + 0.99999736)


@lean_inlined
def exp(x: Lanes) -> Lanes:
    power = clip(x * LOG2_E, -100.0, 100.0)
    whole = floor(power) + 1.0
    return _exp2_unit(power - whole) * power_of_two(whole)


@lean_inlined
def quick_exp(y: Lanes) -> Lanes:
    """exp(x) to 0.00003 on [-20, 0], for y = QUICK_SCALE x + QUICK_SHIFT: a quartic to the 8th."""
    square = y * y + 0.50561384
    power = square * square + (0.56616879 * y + 0.00524083)
    for _ in range(3):
        power *= power
    return power


@lean_inlined
def log(x: Lanes) -> Lanes:
    """For positive x: a guess from the bit pattern, refined by a short series."""
    guess = (pattern(x) * 2.0**-23 - 126.957) * (1 / LOG2_E)
    rest = x * exp(-guess) - 1.0
    return guess + rest * (1.0 + rest * (rest * (1 / 3) - 0.5))


@lean_inlined
def _four(square: Array, row: int) -> tuple[Lanes, ...]:
    return load(square, row), load(square, row + 1), load(square, row + 2), load(square, row + 3)


@lean_inlined
def load_square(square: Array) -> tuple[Lanes, ...]:
    """The rows of a (16, 16) array."""
    return _four(square, 0) + _four(square, 4) + _four(square, 8) + _four(square, 12)


@lean_inlined
def load_vector(array: Array, group: int, row: int) -> Vector:
    return load(array, (group, row)), load(array, (group, row + 1)), load(array, (group, row + 2))


@lean_inlined
def store_vector(array: Array, group: int, row: int, vector: Vector) -> None:
    for i in range(3):
        store(array, (group, row + i), vector[i])


@lean_inlined
def add(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@lean_inlined
def subtract(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@lean_inlined
def scaled(a: Vector, factor: Lanes) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@lean_inlined
def dot(a: Vector, b: Vector) -> Lanes:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@lean_inlined
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@lean_inlined
def inverse_length(a: Vector) -> Lanes:
    return 1.0 / sqrt(dot(a, a) + 1e-30)


@lean_inlined
def rejected(a: Vector, unit: Vector) -> Vector:
    """The part of `a` at right angles to `unit`."""
    return subtract(a, scaled(unit, dot(a, unit)))
