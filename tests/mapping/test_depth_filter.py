import numpy as np
import pytest
from mapping.stage import WALL, from_aside, photograph

from trace_mapping.depth_filter import denoised

SLANTED = photograph([WALL], from_aside(1.0, 0.5)).depth
pytestmark = pytest.mark.parametrize("radius", [0, 3])


def test_a_slanted_plane_is_unchanged(radius):
    assert np.ptp(SLANTED) > 0.8
    np.testing.assert_allclose(denoised(SLANTED, radius), SLANTED, rtol=2e-6)


def test_noise_falls_without_bias(radius):
    noisy = SLANTED * np.random.default_rng(0).normal(1, 0.005, SLANTED.shape)
    error = (denoised(noisy, radius) / SLANTED - 1)[4:-4, 4:-4]
    assert error.std() < 0.005 / (6 if radius else 2.7)
    assert abs(error.mean()) < 3e-4


def test_edges_and_legs_one_pixel_wide_are_kept(radius):
    depth = np.full((24, 40), 3, np.float32)
    depth[:, 6], depth[5, 10:], depth[12:, 25:], depth[20, 14] = 2.7, 1, 2, 0.5
    np.testing.assert_allclose(denoised(depth, radius), depth, rtol=1e-6)


def test_holes_and_empty_rays_stay_and_do_not_spread(radius):
    depth = SLANTED * np.random.default_rng(0).choice([0, np.inf, 1, 1, 1], SLANTED.shape)
    np.testing.assert_allclose(denoised(depth, radius), depth, rtol=2e-6)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (2, 2)])
def test_images_narrower_than_the_filter_pass(radius, shape):
    np.testing.assert_allclose(denoised(np.full(shape, 1.5), radius), 1.5, rtol=1e-6)
