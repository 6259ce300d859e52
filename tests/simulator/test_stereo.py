from dataclasses import astuple, replace

import numpy as np
import pytest

from trace_core.camera import Camera
from trace_sim_bridge.stereo import StereoNoise

CAMERA = Camera(424, 240, 300, 300, 211.5, 119.5)
IDEAL = StereoNoise(0, 0, 0, 0, 0, 0)


def measured(sensor, depth, seed=0):
    depth = np.broadcast_to(np.float32(depth), (240, 424))
    return sensor.measure(depth, CAMERA, np.random.default_rng(seed))


@pytest.mark.parametrize("z", [1, 3])
def test_noise_grows_with_depth_squared_and_is_correlated(z):
    depth = measured(StereoNoise(), z)
    assert np.mean(depth == 0) == pytest.approx(0.03, abs=0.003)
    assert depth[depth > 0].std() == pytest.approx(0.0036 * z**2, rel=0.05)
    whole = measured(StereoNoise(holes=0), z)
    near, far = (np.corrcoef(whole[:, k:].ravel(), whole[:, :-k].ravel())[0, 1] for k in (2, 10))
    assert near > 0.7 and abs(far) < 0.1
    np.testing.assert_array_equal(depth, measured(StereoNoise(), z))


def test_a_post_casts_a_shadow_to_its_left_and_has_smeared_edges():
    row = np.full(424, 3.0)
    row[200:250], row[:5], row[-5:] = 1, np.inf, 0.2
    shadowed = measured(replace(IDEAL, baseline=0.05), row)[0, :300]
    lost = np.flatnonzero(shadowed == 0)
    assert lost.tolist() == [*range(5), *range(191, 200)]  # 300 px · 0.05 m · (1/1 - 1/3) = 10 px
    smeared = measured(replace(IDEAL, smear=3, nearest=0.28), row)[0]
    assert 2 <= np.sum((smeared[240:260] > 1.02) & (smeared[240:260] < 2.9)) <= 4
    assert not smeared[-5:].any()


def test_other_cameras_of_the_kind_are_within_a_half():
    ratios = np.divide(
        astuple(StereoNoise().varied(np.random.default_rng(0))), astuple(StereoNoise())
    )
    assert 0.5 <= ratios.min() < ratios.max() <= 1.5
