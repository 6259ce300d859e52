import sys
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from simulator.worlds import FREE, world_of
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from trace_core.camera import Camera, Frame
from trace_eval.scores.images import psnr, score_views, ssim


@pytest.mark.parametrize("noise", [0.01, 0.3])
def test_psnr_and_ssim_equal_scikit_image(noise):
    rng = np.random.default_rng(0)
    a = cv2.GaussianBlur(rng.random((45, 70, 3)), (0, 0), 1)
    b = np.clip(a + noise * rng.normal(size=a.shape), 0, 1)
    options = {"gaussian_weights": True, "use_sample_covariance": False, "channel_axis": -1}
    assert psnr(a, b) == pytest.approx(peak_signal_noise_ratio(a, b, data_range=1), abs=1e-3)
    assert ssim(a, b) == pytest.approx(
        structural_similarity(a, b, data_range=1, **options), abs=1e-4
    )


def test_scores_of_known_errors():
    camera, depth = Camera.from_fov((16, 16), (1, 1)), np.ones((16, 16), np.float32)
    depth[:4], depth[4:8] = 0, np.inf
    black = np.zeros((16, 16, 3), np.uint8)
    frames = [Frame(black, depth, np.eye(4) * error, camera) for error in (0.1, 2.0, 0.01)]

    def render(camera, pose):
        return SimpleNamespace(color=black + pose[0, 0], depth=np.full((16, 16), 1.5))

    metrics, decibels, examples = score_views(frames, render)
    assert decibels == pytest.approx([20, 0, 40], abs=0.01)
    assert (metrics["depth_l1_m"], metrics["depth_mse_m2"]) == (0.5, 0.125)
    assert [(e.label, round(e.psnr)) for e in examples] == [
        ("best", 40),
        ("median", 20),
        ("worst", 0),
    ]


def test_lpips_without_weights_is_null_with_the_reason(tmp_path, monkeypatch):
    (tmp_path / "lpips.py").write_text("raise AssertionError('importing it would download')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "lpips", raising=False)
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    metrics = score_views([], None, lpips=True).metrics
    assert metrics["lpips"] is None and "weights" in metrics["lpips_reason"]


def test_a_blurry_picture_of_the_room_scores_badly():
    world = world_of("room", size=(256, 256))
    for yaw in range(4):
        truth = world.truth(FREE.camera_poses(np.append(world.start[:3], (yaw, -0.3)))).color / 255
        assert psnr(truth, cv2.GaussianBlur(truth, (0, 0), 3)) < 30
