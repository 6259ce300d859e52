"""Our use of gsplat. All but the last test run its CUDA kernels' stand-in."""

import fcntl
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from mapping.stage import discs, settings_of
from scipy.spatial.transform import Rotation

from trace_core.camera import Camera
from trace_core.errors import TraceError
from trace_mapping.backends import gpu_parity
from trace_mapping.tensors import reference
from trace_mapping.tensors.model import Footprints, Splats
from trace_mapping.tensors.parity import TOLERANCES, check_parity

gsplat = pytest.importorskip("gsplat")

from mapping.gsplat_stand_in import StandIn  # noqa: E402

from trace_mapping.tensors import gsplat_2dgs  # noqa: E402
from trace_mapping.tensors.gsplat_2dgs import rasterise  # noqa: E402

CAMERA = Camera(37, 21, 200.0, 170.0, 15.0, 12.0)
SETTINGS = settings_of("adaptive", near_plane=0.02, low_pass=0.1)


@pytest.fixture
def kernels(monkeypatch):
    return StandIn(monkeypatch)


def turned(degrees):
    return Rotation.from_euler("y", degrees, degrees=True).as_quat(scalar_first=True)


def splats_of(surfels):
    return Splats(*(torch.tensor(column, requires_grad=True) for column in surfels))


def draw(surfels, rasteriser=rasterise):
    with torch.no_grad():
        return rasteriser(splats_of(surfels), CAMERA, torch.eye(4), SETTINGS)


def test_small_surfels_agree_with_the_reference(kernels):
    report = check_parity(rasterise, "cpu")
    print(report)
    assert all(name in report for name in TOLERANCES)


def half_a_pixel_off(splats, camera, *rest):
    return rasterise(splats, replace(camera, cx=camera.cx - 0.5), *rest)


def world_normals(splats, camera, pose, settings):
    image = rasterise(splats, camera, pose, settings)
    return image._replace(normal=image.normal @ pose[:3, :3].T)


def frozen_scales(splats, *rest):
    return rasterise(splats._replace(scales=splats.scales.detach() + 0 * splats.scales), *rest)


def not_a_number(*arguments):
    image = rasterise(*arguments)
    return image._replace(confidence=image.confidence * torch.nan)


@pytest.mark.parametrize(
    ("faulty", "named"),
    [
        (half_a_pixel_off, "color"),
        (world_normals, "normal"),
        (frozen_scales, "gradient"),
        (not_a_number, "confidence"),
    ],
)
def test_the_parity_check_names_a_fault(kernels, faulty, named):
    with pytest.raises(TraceError, match=f"{named} by"):
        check_parity(faulty, "cpu")


def test_the_parity_check_tells_centre_depth_from_plane_depth(kernels, monkeypatch):
    class Level(Footprints):
        def __new__(cls, pixel, depth, slope, *rest):
            return Footprints(pixel, depth, 0 * slope, *rest)

    monkeypatch.setattr(gsplat_2dgs, "Footprints", Level)
    with pytest.raises(TraceError, match="depth by"):
        check_parity(rasterise, "cpu")


def test_a_surfel_peaks_on_its_own_pixel(kernels):
    image = draw(discs([[0.05, -4 * 2 / 170, 2]], opacity=0.8))
    np.testing.assert_allclose(kernels.pixels[0], [20.5, 8.5], atol=1e-3)
    assert image.opacity[8, 20] == pytest.approx(0.8, abs=1e-4)
    # Two pixels are one standard deviation, before the low-pass filter.
    expected = 0.8 * np.exp(-0.5 * 4 / 4.1)
    np.testing.assert_allclose(image.opacity[8, [18, 22]], expected, atol=1e-4)


def test_channels_need_no_padding_by_gsplat(kernels):
    draw(discs([[0, 0, 2]] * 3))
    assert kernels.colors.shape == (1, 3, 8)
    assert not kernels.colors[..., 7].any() and kernels.colors[..., 4].eq(2).all()


@pytest.mark.parametrize("degrees", [45, 225], ids=["facing away", "facing"])
def test_depth_and_normal_are_the_planes_from_either_side(kernels, degrees):
    image = draw(discs([[0, 0, 2]], turned(degrees), scale=0.03))
    columns = np.arange(12, 19)
    np.testing.assert_allclose(image.depth[12, columns], 2 / (1 + (columns - 15) / 200), atol=5e-4)
    np.testing.assert_allclose(image.normal[12, 15], [-(0.5**0.5), 0, -(0.5**0.5)], atol=1e-5)


def test_opaque_surfels_close_a_pixel_and_can_still_fade(kernels):
    surfels = discs([[0, 0, 2], [0, 0, 2.1]])._replace(opacities=np.float32([0.92, 0.9999]))
    splats = splats_of(surfels)
    opacity = rasterise(splats, CAMERA, torch.eye(4), SETTINGS).opacity[12, 15]
    opacity.backward()
    assert opacity.item() == pytest.approx(1 - 0.08 * 0.01, abs=1e-5)
    assert splats.opacities.grad[1] == pytest.approx(0.08, abs=1e-4)


UNSEEN = {
    "none": discs(np.zeros((0, 3))),
    "behind": discs([[0, 0, -2]]),
    "at the camera": discs([[0, 0, 0], [0.1, 0, 0]]),
    "too near": discs([[0, 0, 0.015]]),
    "edge-on": discs([[0, 0, 2]], turned(89.5)),
    "centred far outside": discs([[0.4, 0, 2]], scale=0.3),
}


@pytest.mark.parametrize(
    "rasteriser", [rasterise, reference.rasterise], ids=["gsplat", "reference"]
)
@pytest.mark.parametrize("name", UNSEEN)
def test_unseen_surfels_leave_the_background_and_get_no_gradient(kernels, name, rasteriser):
    splats = splats_of(UNSEEN[name])
    image = rasteriser(splats, CAMERA, torch.eye(4), SETTINGS)
    assert [plane.shape[2:] for plane in image] == [(3,), (), (3,), (), ()]
    assert all(plane.shape[:2] == (21, 37) and not plane.any() for plane in image)
    sum(plane.sum() for plane in image).backward()
    assert not any(column.grad.any() for column in splats if column.grad is not None)


@pytest.fixture
def builds(tmp_path, monkeypatch):
    """The folder of torch's extensions, in a shell where no environment is activated."""
    monkeypatch.setenv("TORCH_EXTENSIONS_DIR", str(tmp_path / "builds"))
    monkeypatch.setenv("PATH", str(tmp_path))
    return tmp_path / "builds"


def test_the_build_finds_ninja_and_keeps_other_processes_waiting(builds, monkeypatch):
    def build(name):
        assert shutil.which("ninja")
        with (builds / "trace-recon.lock").open() as other, pytest.raises(BlockingIOError):
            fcntl.flock(other, fcntl.LOCK_SH | fcntl.LOCK_NB)
        return SimpleNamespace(_C=name)

    monkeypatch.delattr(gsplat.cuda, "_backend", raising=False)
    monkeypatch.setattr(gsplat.cuda, "__getattr__", build, raising=False)
    gsplat_2dgs.load_kernels()
    with (builds / "trace-recon.lock").open() as other:
        fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)


def test_a_missing_toolkit_is_named(builds, monkeypatch):
    monkeypatch.setattr(gsplat.cuda, "_backend", SimpleNamespace(_C=None), raising=False)
    with pytest.raises(TraceError, match="nvcc"):
        gpu_parity()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_the_cuda_kernels_agree_with_the_reference():
    assert "gradient" in gpu_parity()
