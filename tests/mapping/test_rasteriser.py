"""The Numba kernels against the torch reference."""

from unittest.mock import Mock

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from trace_core.camera import Camera, Frame
from trace_core.poses import compose, level_rotation, transform
from trace_core.surfels import Surfels
from trace_mapping.backends import Race
from trace_mapping.keyframes import Keyframe
from trace_mapping.methods import quadtree
from trace_mapping.raster import culling, tiles
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import aligned_zeros
from trace_mapping.raster.rasteriser import CpuRasteriser
from trace_mapping.settings import PROFILES, SurfelSettings
from trace_mapping.store import SurfelStore, read
from trace_mapping.tensors import reference
from trace_mapping.tensors.losses import training_loss
from trace_mapping.tensors.model import Splats
from trace_mapping.tensors.trainer import TorchBackend

POSE = compose(Rotation.from_rotvec([0.3, -1.1, 0.5]).as_matrix(), np.array([2.0, -1.0, 0.5]))
PAPER = SurfelSettings(**PROFILES["paper"]["surfels"])
DEFAULT = SurfelSettings(consistency_weight=0.1, smoothness_weight=0.1, training_sigmas=at.SIGMAS)


def camera_of(width, height):
    return Camera(width, height, 0.9 * width, 0.8 * width, width / 2 - 1.2, height / 2 + 0.7)


def scattered(seed, count=300, tilt=0.5, depths=(-0.3, 3.0)):
    """Surfels in front of, beside and behind POSE, of all sizes and opacities."""
    rng = np.random.default_rng(seed)
    z = rng.uniform(*depths, (count, 1))
    points = np.hstack([rng.uniform(-0.9, 0.9, (count, 2)) * z, z])
    turns = Rotation.from_matrix(POSE[:3, :3]) * Rotation.from_rotvec(
        rng.normal(0, tilt, (count, 3))
    )
    store = SurfelStore()
    store.add(
        Surfels(
            transform(POSE, points),
            turns.as_quat(scalar_first=True) * rng.uniform(0.8, 1.2, (count, 1)),
            rng.uniform(0.004, 0.16, (count, 2)) * np.abs(z),
            rng.choice([0.002, 0.3, 0.6, 0.9, 0.999], count),
            rng.random((count, 3)),
            rng.random(count),
        )
    )
    return store


def keyframe_of(camera, seed):
    rng = np.random.default_rng(seed)
    depth = rng.uniform(2.9, 3.2, (camera.height, camera.width)).astype(np.float32)
    depth[rng.random(depth.shape) < 0.2] = 0
    color = rng.integers(0, 256, (*depth.shape, 3), dtype=np.uint8)
    keyframe = Keyframe.of(Frame(color, depth, POSE, camera))
    keyframe.gain[:] = 0.9, 1.0, 1.2
    return keyframe


def reference_view(store, camera, settings):
    params = torch.tensor(read(store.params, store.held(), 0, at.PARAMS), dtype=torch.float64)
    params.requires_grad_()
    return params, reference.rasterise(Splats.of(params), camera, torch.tensor(POSE), settings)


def assert_same_image(got, image):
    for name, plane in image._asdict().items():
        error = np.abs(getattr(got, name) - plane.detach().numpy())
        # A pair right at one of the model's thresholds may fall on either side of it.
        assert (error > 3e-4).mean() < 0.004, name


@pytest.mark.parametrize("settings", [PAPER, DEFAULT], ids=["paper", "default"])
@pytest.mark.parametrize("size", [(64, 32), (45, 37), (7, 5), (97, 3)])
def test_renders_equal_the_reference(size, settings):
    store, camera = scattered(size[0], tilt=2.0), camera_of(*size)
    got = CpuRasteriser(store, settings).render(camera, POSE)
    assert got.opacity.max() > 0.9
    assert_same_image(got, reference_view(store, camera, settings)[1])


def test_a_solid_wall_hides_what_is_behind_it_and_a_sheer_one_does_not():
    rng, store = np.random.default_rng(0), SurfelStore()
    grid = np.stack(np.meshgrid(*[np.linspace(-0.14, 0.14, 24)] * 2), -1).reshape(-1, 2)
    facing = np.tile(Rotation.from_matrix(POSE[:3, :3]).as_quat(scalar_first=True), (len(grid), 1))
    # The near wall is solid on the left and sheer on the right, where the far wall shows.
    for z, opacities in ((0.2, np.where(grid[:, 0] < 0.03, 0.99, 0.1)), (1.5, np.full(576, 0.9))):
        points = transform(POSE, np.column_stack([grid * z / 0.2, np.full(576, z)]))
        scales, colors = np.full((576, 2), 0.05 * z), rng.random((576, 3))
        store.add(Surfels(points, facing, scales, opacities, colors, np.zeros(576)))
    camera = camera_of(64, 40)
    got = CpuRasteriser(store, DEFAULT).render(camera, POSE)
    assert got.depth[20, 5] == pytest.approx(0.2, abs=1e-3) and got.depth[20, 58] > 0.8
    np.testing.assert_allclose(
        got.depth, reference_view(store, camera, DEFAULT)[1].depth.detach(), atol=0.02
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_render_is_the_same_whatever_reach_is_guessed(seed, monkeypatch):
    rng, camera = np.random.default_rng(seed), camera_of(150, 100)
    store = scattered(seed, count=6000, depths=(-0.3, 8.0))

    def render(guess):
        monkeypatch.setattr(culling, "guess_reach", lambda view, _: np.copyto(view.reach, guess))
        return CpuRasteriser(store, DEFAULT).render(camera, POSE)

    for got, whole in zip(render(rng.uniform(0.1, 8, (4, 5))), render(at.ENDLESS), strict=True):
        np.testing.assert_array_equal(got, whole)


def test_a_glancing_floor_is_drawn_once(monkeypatch):
    x, y = np.meshgrid(np.arange(0, 5, 0.02), np.arange(-2.5, 2.5, 0.02))
    points, store = np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()]), SurfelStore()
    ones = np.ones((len(points), 1))
    flat, scales = ones * [1, 0, 0, 0], ones * [0.015, 0.015]
    store.add(Surfels(points, flat, scales, 0.8 * ones[:, 0], ones * [1, 1, 1], ones[:, 0]))
    pose = compose(level_rotation(np.zeros(1), np.zeros(1))[0], np.array([0, 0, 0.8]))
    monkeypatch.setattr(tiles, "draw", draw := Mock(wraps=tiles.draw))
    got = CpuRasteriser(store, DEFAULT).render(camera_of(512, 512), pose)
    assert got.opacity[-100:].min() > 0.9 and draw.call_count == 1


@pytest.mark.parametrize(
    "store", [SurfelStore(), scattered(0, depths=(-3, -1))], ids=["none", "behind"]
)
def test_empty_views_give_the_background_and_move_nothing(store):
    rasteriser, camera, before = (
        CpuRasteriser(store, DEFAULT),
        camera_of(45, 37),
        store.params.copy(),
    )
    assert not any(plane.any() for plane in rasteriser.render(camera, POSE))
    assert np.isfinite(rasteriser.step([keyframe_of(camera, 0)])).all()
    np.testing.assert_array_equal(store.params, before)


@pytest.mark.parametrize("seed", range(3))
def test_a_look_after_a_removal_equals_a_whole_new_one(seed):
    store, keyframe = scattered(seed, 3000, depths=(1, 3)), keyframe_of(camera_of(330, 200), seed)
    rasteriser = CpuRasteriser(store, DEFAULT)
    before = rasteriser.look(keyframe).color.copy()
    seen = rasteriser.sighting(keyframe)
    store.remove(seen.surfels[seen.pixel[:, 0] < 20])
    after = [plane.copy() for plane in rasteriser.look_after_removal(keyframe)]
    redrawn = rasteriser.pairs()
    assert all(map(np.array_equal, after, rasteriser.look(keyframe)))
    assert not np.array_equal(after[0], before)
    assert redrawn < 0.8 * rasteriser.pairs()


def test_a_step_shows_its_watcher_the_view_from_before_it():
    store, keyframe = scattered(1, depths=(1, 3)), keyframe_of(camera_of(70, 40), 1)
    before, shown = CpuRasteriser(store, DEFAULT).look(keyframe), []
    CpuRasteriser(store, DEFAULT).step([keyframe], lambda _, view: shown.extend(view))
    assert before.opacity.max() > 0.9
    for got, expected in zip(shown, before, strict=True):
        np.testing.assert_array_equal(got, expected)


def test_seeds_become_the_ellipses_that_their_cells_span():
    seeds = np.random.default_rng(0).normal(size=(200, quadtree.COLUMNS)).astype(np.float32)
    rotations, lengths = quadtree.ellipses(seeds, POSE[:3, :3].copy())
    axes = Rotation.from_quat(rotations, scalar_first=True).as_matrix()[..., :2] * lengths[:, None]
    sides = seeds[:, quadtree.ACROSS : quadtree.COLOR].reshape(-1, 2, 3) @ POSE[:3, :3].T
    spread = np.einsum("nik,njk->nij", axes, axes)
    np.testing.assert_allclose(spread, np.einsum("nki,nkj->nij", sides, sides), atol=1e-5)
    assert (lengths[:, 0] >= lengths[:, 1]).all()


def test_the_near_plane_is_a_setting():
    store, camera = scattered(0, depths=(0.03, 0.05)), camera_of(32, 32)
    assert CpuRasteriser(store, DEFAULT).render(camera, POSE).opacity.max() > 0.9
    far_sighted = CpuRasteriser(store, SurfelSettings(near_plane=0.1))
    assert not far_sighted.render(camera, POSE).opacity.any()


ONLY = dict.fromkeys(["depth_weight", "consistency_weight", "smoothness_weight"], 0)
LOSSES = {"paper": PAPER, "default": DEFAULT} | {
    name: DEFAULT.model_copy(update=ONLY | {name: 300.0}) for name in ONLY
}


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("size", [(64, 32), (45, 37)])
def test_losses_and_gradients_equal_autograd(size, name):
    settings, camera = LOSSES[name], camera_of(*size)
    flat = name == "smoothness_weight"  # that loss acts only between pixels of like depth
    store = scattered(3, tilt=0.15, depths=(0.3, 0.32)) if flat else scattered(3)
    keyframe, gradients = keyframe_of(camera, 1), aligned_zeros((len(store.params), at.TRAINED, 16))
    scores = CpuRasteriser(store, settings).backward(keyframe, gradients)

    params, image = reference_view(store, camera, settings)
    target = keyframe.frame().color / 255, keyframe.metres(), keyframe.gain
    loss, expected_scores = training_loss(image, *map(torch.tensor, target), camera, settings)
    loss.backward()
    got, expected = read(gradients, store.held(), 0, at.TRAINED), params.grad.numpy()
    for first, last in zip((0, 3, 7, 9, 10), (3, 7, 9, 10, 13), strict=True):
        error = np.linalg.norm(got[:, first:last] - expected[:, first:last])
        assert error < 0.01 * np.linalg.norm(expected[:, first:last]), first
    reported = [0, 1, 4] + [2] * (name == "paper") + [3] * flat
    np.testing.assert_allclose(scores[reported], expected_scores[reported], rtol=3e-3)


def test_training_skips_the_faint_rims_of_surfels_and_a_render_does_not():
    store, keyframe = scattered(3, depths=(1, 3)), keyframe_of(camera_of(128, 96), 1)
    quick, whole = (CpuRasteriser(store, each) for each in (SurfelSettings(), DEFAULT))
    assert np.abs(quick.look(keyframe).color - whole.look(keyframe).color).mean() < 0.005
    assert quick.pairs() < 0.85 * whole.pairs()
    np.testing.assert_array_equal(
        *(each.render(keyframe.camera, POSE)[0] for each in (quick, whole))
    )


def for_real_cameras(camera):
    """Settings and a keyframe with all that the model gains for real cameras."""
    gains = {"depth_noise": 0.1, "opacity_weight": 0.05, "harmonic_rate": 0.5, "exposure": True}
    keyframe = keyframe_of(camera, 1)
    keyframe.offset[:] = 0.6, -0.05, 0.0
    keyframe.color[0, :, ::3] = 255
    keyframe.ignore(np.eye(4))
    shapes = {"max_scale": 1.0, "max_aspect": 50, "relative_centre_rate": 0.1}
    return DEFAULT.model_copy(update=gains | shapes), keyframe


def with_harmonics(store):
    glossy, rng = SurfelStore(), np.random.default_rng(0)
    glossy.add(store.surfels(), harmonics=rng.normal(0, 0.2, (len(store), 3, 3)))
    return glossy


def test_the_model_for_real_cameras_equals_autograd():
    camera, store = camera_of(45, 37), with_harmonics(scattered(3))
    settings, keyframe = for_real_cameras(camera)
    gradients = aligned_zeros((len(store.params), at.TRAINED, 16))
    rasteriser = CpuRasteriser(store, settings)
    scores = rasteriser.backward(keyframe, gradients)

    params = torch.tensor(read(store.params, store.held(), 0, at.PARAMS), dtype=torch.float64)
    pose, harmonics = torch.tensor(POSE), torch.tensor(store.harmonics_at(store.held()))
    splats = Splats.of(params.requires_grad_()).seen_from(pose, harmonics)
    image = reference.rasterise(splats, camera, pose, settings)
    assert_same_image(rasteriser.render(camera, POSE), image)
    target = map(torch.tensor, (keyframe.rgb() / 255, keyframe.metres(), keyframe.gain))
    more = map(torch.tensor, (keyframe.offset, keyframe.heeded()))
    loss, expected_scores = training_loss(image, *target, camera, settings, *more)
    loss.backward()
    got, expected = read(gradients, store.held(), 0, at.TRAINED), params.grad.numpy()
    for first, last in zip((0, 3, 7, 9, 10), (3, 7, 9, 10, 13), strict=True):
        error = np.linalg.norm(got[:, first:last] - expected[:, first:last])
        assert error < 0.01 * np.linalg.norm(expected[:, first:last]), first
    np.testing.assert_allclose(scores[[0, 1, 4]], expected_scores[[0, 1, 4]], rtol=3e-3)


def test_torch_takes_the_same_steps_for_real_cameras():
    camera = camera_of(40, 24)
    settings, keyframe = for_real_cameras(camera)
    stores = [with_harmonics(scattered(5, 80, depths=(1, 3))) for _ in range(3)]
    in_torch = TorchBackend("reference", stores[1], settings, reference.rasterise, "cpu")
    for backend in CpuRasteriser(stores[0], settings), in_torch:
        backend.set_pace(0.5)
        for _ in range(4):
            backend.step([keyframe])
        backend.flush()
    for name, rows in ("params", 3), ("params", at.TRAINED), ("harmonics", at.HARMONICS):
        ours, theirs, start = (read(getattr(s, name), s.held(), 0, rows) for s in stores)
        moved = np.abs(ours - start) > 1e-4
        assert moved.mean() > 0.3
        assert np.quantile(np.abs((ours - theirs)[moved] / (ours - start)[moved]), 0.8) < 0.05


@pytest.mark.parametrize("opacity", [0.02, 0.9], ids=["sheer", "ending early"])
def test_a_tile_of_several_batches_equals_the_reference(opacity):
    surfels, store = scattered(4, 4 * at.BATCH, depths=(1, 3)).surfels(), SurfelStore()
    store.add(surfels._replace(opacities=np.full_like(surfels.opacities, opacity)))
    camera, gradients = camera_of(24, 20), aligned_zeros((len(store.params), at.TRAINED, 16))
    rasteriser, keyframe = CpuRasteriser(store, PAPER), keyframe_of(camera, 1)
    params, image = reference_view(store, camera, PAPER)
    assert_same_image(rasteriser.render(camera, POSE), image)
    assert len(rasteriser._drawn[1].entries) > 2 * at.BATCH

    rasteriser.backward(keyframe, gradients)
    target = keyframe.frame().color / 255, keyframe.metres(), keyframe.gain
    training_loss(image, *map(torch.tensor, target), camera, PAPER)[0].backward()
    got, expected = read(gradients, store.held(), 0, at.TRAINED), params.grad[:, : at.TRAINED]
    assert np.linalg.norm(got - expected.numpy()) < 0.01 * expected.norm()


@pytest.mark.parametrize("views", [1, 2])
def test_training_in_torch_takes_the_same_steps(views):
    camera, stores = camera_of(40, 24), [scattered(5, 80, depths=(1, 3)) for _ in range(2)]
    settings = DEFAULT.model_copy(update={"max_scale": 1.0, "max_aspect": 50})
    start = read(stores[0].params, stores[0].held(), 0, at.TRAINED)
    batch = [keyframe_of(camera, seed) for seed in range(views)]
    in_torch = TorchBackend("reference", stores[1], settings, reference.rasterise, "cpu")
    for backend in CpuRasteriser(stores[0], settings), in_torch:
        for _ in range(4):
            backend.step(batch)
        backend.flush()
    ours, theirs = (read(store.params, store.held(), 0, at.TRAINED) - start for store in stores)
    moved = np.abs(ours) > 1e-4
    assert moved.mean() > 0.3
    assert np.quantile(np.abs(ours - theirs)[moved] / np.abs(ours[moved]), 0.8) < 0.05


def test_a_race_takes_the_steps_of_one_back_end_and_torch_keeps_its_spheres_fitted():
    camera, stores = camera_of(40, 24), [scattered(5, 70, depths=(1, 3)) for _ in range(2)]
    settings = DEFAULT.model_copy(update={"max_scale": 1.0, "max_aspect": 50})
    start, batch = read(stores[0].params, stores[0].held(), 0, at.TRAINED), [keyframe_of(camera, 0)]
    in_torch = TorchBackend("reference", stores[1], settings, reference.rasterise, "cpu")
    clock = iter(np.arange(40) ** 2)  # ever slower, so the first to run wins
    race = Race(stores[1], in_torch, CpuRasteriser(stores[1], settings), lambda: next(clock))
    alone, before = CpuRasteriser(stores[0], settings), stores[0].bounds.copy()
    for step in range(24):
        alone.step(batch)
        race.step(batch)
        if step == 5:
            grown = np.abs(stores[0].bounds - before).max()
            np.testing.assert_allclose(in_torch._bounds, stores[0].bounds, atol=0.1 * grown)
    race.flush()
    ours, theirs = (read(store.params, store.held(), 0, at.TRAINED) - start for store in stores)
    assert race.name == "reference" and len(stores[1].held()) == 70
    assert np.median(np.abs(ours - theirs)[ours != 0] / np.abs(ours[ours != 0])) < 0.03


def test_fisher_information_equals_per_pixel_autograd():
    store, camera = scattered(7, 40, depths=(1, 3)), camera_of(36, 9)
    index, information = CpuRasteriser(store, PAPER).fisher(camera, POSE)
    params, image = reference_view(store, camera, PAPER)
    expected = sum(
        torch.autograd.grad(pixel, params, retain_graph=True)[0][:, [0, 1, 2, at.OPACITY]] ** 2
        for pixel in image.color.sum(-1).ravel()
    ).numpy()
    got = np.zeros_like(expected)
    got[store.ranks()[index]] = information
    assert len(index) > 5
    np.testing.assert_allclose(got, expected, rtol=0.01, atol=1e-5 * expected.max(0).min())


def test_sightings_give_each_surfels_greatest_weight():
    store, facing = SurfelStore(), Rotation.from_matrix(POSE[:3, :3]).as_quat(scalar_first=True)
    points = transform(POSE, np.array([[0, 0, 1.0], [0, 0, 1.1]]))
    opacities = np.array([0.75, 0.5])
    store.add(
        Surfels(
            points,
            np.tile(facing, (2, 1)),
            np.full((2, 2), 0.05),
            opacities,
            np.ones((2, 3)),
            np.zeros(2),
        )
    )
    camera, depth = Camera(33, 33, 30, 30, 16, 16), np.full((33, 33), 1.1)
    keyframe = Keyframe.of(Frame(np.zeros((33, 33, 3), np.uint8), depth, POSE, camera))
    rasteriser = CpuRasteriser(store, DEFAULT)
    rasteriser.look(keyframe)
    seen = rasteriser.sighting(keyframe)
    assert seen.peak[seen.depth.argmin()] == pytest.approx(0.75, abs=1e-3)
    assert 0.125 <= seen.peak[seen.depth.argmax()] < 0.17
    # These face away from the camera.
    rasteriser.look(keyframe, front_only=True)
    assert len(rasteriser.sighting(keyframe).surfels) == 0


def test_a_sighting_adds_up_a_surfel_over_the_tiles_that_it_spans():
    camera, store = Camera(96, 64, 100, 100, 47.5, 31.5), SurfelStore()
    pixels, opacities = np.array([[12, 12], [32, 32], [64, 15], [80, 50]]), np.arange(3, 7) / 8
    points = np.column_stack([(pixels - (camera.cx, camera.cy)) / 100, np.ones(4)])
    shapes = np.tile([1.0, 0, 0, 0], (4, 1)), np.full((4, 2), 0.03)
    store.add(Surfels(points, *shapes, opacities, np.ones((4, 3)), np.zeros(4)))
    black = Frame(np.zeros((64, 96, 3), np.uint8), np.ones((64, 96)), np.eye(4), camera)
    rasteriser, keyframe = CpuRasteriser(store, DEFAULT), Keyframe.of(black)
    rasteriser.look(keyframe)
    seen = rasteriser.sighting(keyframe)
    order = seen.peak.argsort()
    np.testing.assert_allclose(seen.peak[order], opacities, rtol=2e-3)
    np.testing.assert_allclose(seen.pixel[order], pixels, atol=1e-3)
    np.testing.assert_allclose(store.surfels(seen.surfels[order]).centres, points, atol=1e-6)
    # A pixel's error is its alpha, and a Gaussian weighted by itself has half its peak as its mean.
    np.testing.assert_allclose(seen.error[order], opacities / 2, rtol=0.02)
