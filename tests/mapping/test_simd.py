"""The lane type against NumPy, on whichever registers this processor has."""

import numba
import numpy as np
import pytest

from trace_mapping.raster.access import load, store
from trace_mapping.raster.algebra import load_square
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
