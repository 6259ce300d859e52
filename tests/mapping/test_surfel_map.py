"""Seeding and training, by our method and by the published one."""

import io
from dataclasses import replace

import numpy as np
import pytest
from mapping.stage import (
    AHEAD,
    CAMERA,
    WALL,
    color_error,
    discs,
    from_aside,
    photograph,
    settings_of,
)
from scipy.spatial.transform import Rotation

from trace_core.camera import Camera
from trace_core.poses import look_at
from trace_mapping.surfel_map import SurfelMap

BLOCK = (0.6, -0.06, -0.06), (0.7, 0.06, 0.06)
FRAMES = [photograph([WALL], from_aside(y, z)) for y, z in ((0, 0), (0.3, 0.1), (-0.3, -0.1))]
both_methods = pytest.mark.parametrize("method", ["adaptive", "paper"])


def mapped(method, frames=FRAMES, **changes):
    surfel_map = SurfelMap(settings_of(method, **changes))
    surfel_map.map_horizon(frames)
    return surfel_map


@both_methods
def test_seeds_lie_in_the_surface_face_the_camera_and_cover_the_view(method):
    surfel_map, frame = SurfelMap(settings_of(method)), FRAMES[1]
    assert surfel_map.add([frame]) == len(surfel_map) > 100
    surfels, shown = surfel_map.surfels(), surfel_map.render(CAMERA, frame.pose)
    normals = Rotation.from_quat(surfels.rotations, scalar_first=True).apply([0, 0, 1])
    np.testing.assert_allclose(surfels.centres[:, 0], 1, atol=1e-3)
    assert np.median(normals[:, 0]) < -0.999 and normals[:, 0].max() < -0.9
    assert shown.opacity.mean() > 0.5 and np.abs(shown.depth - frame.depth).mean() < 1e-3
    assert np.median(surfels.confidences) == pytest.approx(0.75, abs=0.05)
    assert surfel_map.training_views == 0


def test_the_paper_seeds_once_in_each_cell_with_its_initial_values():
    surfel_map = SurfelMap(settings_of("paper"))
    surfel_map.add([photograph([((1.01, -9, -9), (2, 9, 9))])])
    surfels = surfel_map.surfels()
    assert len(np.unique(np.floor(surfels.centres / 0.02), axis=0)) == len(surfel_map) == 32 * 24
    np.testing.assert_allclose(surfels.scales, 0.01, rtol=1e-5)
    np.testing.assert_allclose(surfels.opacities, 0.5)


def test_the_paper_trains_twelve_steps_of_at_most_twenty_views():
    surfel_map = mapped("paper", FRAMES[:2])
    assert surfel_map.training_views == 12 * 2
    surfel_map.map_horizon(FRAMES * 7)
    assert surfel_map.training_views == 12 * 2 + 12 * 20


def test_plain_surfaces_get_fewer_seeds_than_textured_ones():
    frame, rng = FRAMES[0], np.random.default_rng(0)
    colors = np.full_like(frame.color, 99), rng.integers(256, size=(48, 64, 3), dtype=np.uint8)
    counts = [
        len(mapped("adaptive", [replace(frame, color=color)], seed_spacing=0.04, seed_pixels=2))
        for color in colors
    ]
    assert counts == [16 * 12, 32 * 24]


@both_methods
def test_training_lowers_the_error_in_an_unseen_view(method):
    surfel_map, unseen = SurfelMap(settings_of(method)), photograph([WALL], from_aside(0.1))
    surfel_map.add(FRAMES)
    before = color_error(surfel_map, unseen)
    surfel_map.train(240)
    assert color_error(surfel_map, unseen) < min(0.6 * before, 0.03)
    assert np.abs(surfel_map.render(CAMERA, unseen.pose).depth - unseen.depth).mean() < 0.003


def test_training_keeps_to_its_budget_and_stops_when_told():
    surfel_map = SurfelMap(settings_of("adaptive"))
    surfel_map.train(np.inf)
    surfel_map.add(FRAMES)
    surfel_map.train(4.5)
    assert surfel_map.training_views == 4
    surfel_map.train(np.inf, lambda: surfel_map.training_views >= 7)
    assert surfel_map.training_views == 7


@both_methods
def test_a_known_view_adds_few_surfels_and_a_new_object_gets_its_own(method):
    surfel_map = mapped(method)
    assert surfel_map.add(FRAMES[:1]) < 0.02 * len(surfel_map)
    surfel_map.map_horizon([photograph([WALL, BLOCK])])
    assert (np.abs(surfel_map.surfels().centres[:, 0] - 0.6) < 0.01).sum() >= 30


def test_a_moved_objects_surfels_go():
    surfel_map = mapped("adaptive", [photograph([WALL, BLOCK])])
    assert surfel_map.render(CAMERA, AHEAD).depth[24, 32] == pytest.approx(0.6, abs=0.005)
    surfel_map.add([replace(FRAMES[0], depth=np.zeros((48, 64), np.float32))])
    assert surfel_map.surfels().centres[:, 0].min() < 0.61, "missing depth proves nothing"
    surfel_map.add(FRAMES[:1])
    assert surfel_map.surfels().centres[:, 0].min() > 0.98
    assert surfel_map.render(CAMERA, AHEAD).depth[24, 32] == pytest.approx(1, abs=0.005)


def test_a_nearer_view_replaces_blurred_surfels():
    surfel_map = mapped("adaptive", [photograph([WALL], look_at([-1.5, 0, 0], [1, 0, 0]))])
    # Surfels that reach beyond the nearer view stay, so it is judged away from its edges.
    middle = photograph([WALL], AHEAD)
    middle = replace(
        middle,
        color=middle.color[12:36, 16:48],
        camera=replace(CAMERA, width=32, height=24, cx=CAMERA.cx - 16, cy=CAMERA.cy - 12),
    )
    before = color_error(surfel_map, middle)
    surfel_map.add(FRAMES[:1])
    assert color_error(surfel_map, middle) < 0.6 * before


def test_guessed_depth_seeds_holes_but_is_not_trained_on():
    surfel_map, depth = SurfelMap(settings_of("adaptive")), FRAMES[0].depth.copy()
    depth[14:34, 22:42] = 0
    surfel_map.add([replace(FRAMES[0], depth=depth)], [np.ones_like(depth)])
    assert surfel_map.render(CAMERA, AHEAD).depth[24, 32] == pytest.approx(1, abs=1e-3)
    assert next(surfel_map.keyframes()).depth[24, 32] == 0


@both_methods
@pytest.mark.parametrize("nothing", [0, np.inf])
def test_a_view_of_nothing_leaves_the_map_empty(method, nothing):
    surfel_map = mapped(method, [replace(FRAMES[0], depth=np.full((48, 64), nothing, np.float32))])
    assert surfel_map.map_horizon([]) == len(surfel_map) == surfel_map.training_views == 0
    assert len(surfel_map.mesh().triangles) == 0


@both_methods
def test_each_keyframes_exposure_is_learnt(method):
    frames = [photograph([WALL], brightness=brightness) for brightness in (1.0, 0.8, 1.2)]
    surfel_map = mapped(method, frames[:1], exposure=True)
    surfel_map.map_horizon(frames[1:])
    balanced = np.mean([keyframe.gain for keyframe in surfel_map._keyframes], 0)
    np.testing.assert_allclose(balanced, 1, atol=1e-5)
    surfel_map.train(150)
    gains = np.array([keyframe.gain for keyframe in surfel_map._keyframes])
    np.testing.assert_allclose(gains / gains[0], np.outer([1, 0.8, 1.2], np.ones(3)), atol=0.02)
    np.testing.assert_allclose(gains.mean(0), 1, atol=0.02)


@both_methods
def test_seeding_stops_at_the_cap_and_says_so_once(method, caplog):
    frames = [photograph([WALL], look_at([0, y, 0], [1, y, 0])) for y in range(8)]
    assert len(mapped(method, frames, max_surfels=1000, prune_every=0)) == 1000
    assert caplog.text.count("raise surfels.max_surfels (1000)") == 1


def test_keyframes_are_capped_and_a_unique_view_is_kept():
    tiny = Camera.from_fov((16, 16), (0.2, 0.2))
    poses = [from_aside(1.0), *(from_aside(0.001 * i) for i in range(40))]
    frames = [photograph([WALL], pose, tiny) for pose in poses]
    kept = mapped("adaptive", frames, max_keyframes=32).keyframe_poses()
    assert len(kept) == 32
    np.testing.assert_array_equal(kept[[0, -1]], [poses[0], poses[-1]])


@pytest.mark.parametrize(("prune_every", "left"), [(0, [2, 2, 2]), (3, [2, 2, 1])])
def test_faint_surfels_are_pruned_on_schedule(prune_every, left):
    behind = discs([[-1, 0, 0], [-2, 0, 0]])._replace(opacities=np.float32([0.09, 0.11]))
    surfel_map = SurfelMap.from_surfels(behind, settings_of("paper", prune_every=prune_every))
    for frame, count in zip(FRAMES, left, strict=True):
        surfel_map.add([frame])
        assert (surfel_map.surfels().centres[:, 0] < 0).sum() == count


@both_methods
def test_training_keeps_surfels_in_shape(method):
    """Stripes reward needles."""
    color = np.zeros((48, 64, 3), np.uint8)
    color[:, ::2] = 255
    limits = {"min_scale": 0.003, "max_scale": 0.012, "max_aspect": 2, "scale_rate": 0.1}
    surfel_map = mapped(method, [replace(FRAMES[0], color=color)], **limits)
    surfel_map.train(60)
    surfels = surfel_map.surfels()
    assert surfels.scales.min() > 0.00299 and surfels.scales.max() < 0.01201
    assert (surfels.scales.max(1) / surfels.scales.min(1)).max() == pytest.approx(2, rel=1e-3)
    assert surfels.colors.min() >= 0 and surfels.colors.max() <= 1


@both_methods
def test_a_restored_map_carries_on_identically(method):
    changes = {"exposure": True, "prune_every": 4, "newest_views": 1, "older_views": 1}
    first, file = mapped(method, **changes), io.BytesIO()
    first.train(9)
    np.savez(file, allow_pickle=False, **first.state_dict())
    second = SurfelMap(first.settings, seed=99)
    second.restore(dict(np.load(io.BytesIO(file.getvalue()))))
    for surfel_map in first, second:
        surfel_map.train(6)
        surfel_map.map_horizon([photograph([WALL, BLOCK], from_aside(0.5))])
        surfel_map.train(10)
    np.testing.assert_equal(tuple(second.surfels()), tuple(first.surfels()))
    np.testing.assert_equal(second.state_dict(), first.state_dict())
