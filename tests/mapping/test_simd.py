"""The lane type against NumPy, on whichever registers this processor has."""

import numba
import numpy as np
import pytest

from trace_mapping.raster.access import load, load_bits, store, store_bit_ranges, store_set_bits
from trace_mapping.raster.algebra import QUICK_SCALE, QUICK_SHIFT, load_square, quick_exp
from trace_mapping.raster.simd import LANES, bits, totals, transposed, where


@numba.njit
def _masked(a, b, chosen):
    x, y = load(a, 0), load(b, 0)
    mask = ((x < y) & ~(x >= 1.0)) | (y > 1.5)
    store(chosen, 0, where(mask, x, y))
    return bits(mask)


@numba.njit
def _folded(square, sums, turned):
    store(sums, 0, totals(load_square(square)))
    for row, value in enumerate(transposed(load_square(square))):
        store(turned, row, value)


@pytest.mark.parametrize("seed", range(5))
def test_masks_keep_their_lanes(seed):
    a, b, chosen = np.random.default_rng(seed).normal(size=(3, LANES)).astype(np.float32)
    expected = ((a < b) & ~(a >= 1)) | (b > 1.5)
    assert _masked(a, b, chosen) == expected @ (1 << np.arange(LANES))
    np.testing.assert_array_equal(chosen, np.where(expected, a, b))


def test_a_square_is_summed_and_transposed_in_order():
    square = np.random.default_rng(0).integers(-99, 99, (LANES, LANES)).astype(np.float32)
    sums, turned = np.empty(LANES, np.float32), np.empty_like(square)
    _folded(square, sums, turned)
    np.testing.assert_array_equal(sums, square.sum(1))
    np.testing.assert_array_equal(turned, square.T)


@numba.njit
def _meeting(first, beyond, column, covers, places):
    for start in range(0, 64, LANES):
        store_bit_ranges(covers, start, load(first, start), load(beyond, start))
    return store_set_bits(places, 0, load_bits(covers, 0, 1 << column), 100)


@pytest.mark.parametrize("column", range(8))
def test_ranges_of_bits_are_listed_by_column(column):
    first, beyond = np.random.default_rng(column).uniform(0, 9, (2, 64)).clip(0, 8).astype("f4")
    places = np.zeros(72, np.uint16)
    count = _meeting(first, beyond, column, np.zeros(64, np.uint8), places)
    expected = np.flatnonzero((first // 1 <= column) & (column < beyond // 1))
    assert places[:count].tolist() == (100 + expected).tolist()


@numba.njit
def _exponentials(x, values):
    store(values, 0, quick_exp(load(x, 0) * QUICK_SCALE + QUICK_SHIFT))


def test_the_quick_exponential_is_as_exact_as_it_says():
    for x in np.linspace(-20, 0, 20 * LANES, dtype=np.float32).reshape(-1, LANES):
        _exponentials(x, values := np.empty_like(x))
        np.testing.assert_allclose(values, np.exp(x), rtol=0, atol=3e-5)
