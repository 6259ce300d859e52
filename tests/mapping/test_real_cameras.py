"""What the map does about a real camera: exposure, poses, holes, gloss and passers-by."""

from dataclasses import replace

import numpy as np
import pytest
from recordings.footage import CAMERA, ROOM, view

from trace_core import poses
from trace_eval.scores.images import detail, exposed_as
from trace_mapping.anchors import Moves
from trace_mapping.cracks import without_cracks
from trace_mapping.guesses import guess_depth
from trace_mapping.keyframe_fit import first_exposure
from trace_mapping.keyframes import Keyframe
from trace_mapping.surfel_map import SurfelMap
from trace_mapping.tracking import twists
from trace_mapping.view_fit import fit_view
from trace_mission import load_settings
from trace_mission.recordings.schedule import Schedule

SETTINGS = load_settings(real=True).surfels
PATH = [poses.look_at([0, y, 1.3], [2, 0.3 * y, 1.1]) for y in np.linspace(-0.5, 0.5, 7)]
PERSON = np.array([[[1.0, -0.2, 0.0], [1.2, 0.2, 1.7]]])


def speckled(pose, furniture=()):
    """A view with detail fine enough to align by."""
    frame = view(pose, furniture=furniture)
    points = poses.transform(pose, CAMERA.rays() * frame.depth[..., None])
    grain = 25 * np.sin(points @ (23, 31, 7)) * np.sin(points @ (11, -5, 29))
    return replace(frame, color=np.uint8(np.clip(0.8 * frame.color + grain[..., None], 0, 255)))


def trained(frames, views=100, **changes):
    surfels = SurfelMap(SETTINGS.model_copy(update=changes))
    surfels.add(frames)
    surfels.train(views)
    return surfels


@pytest.fixture(scope="module")
def wall():
    return trained([speckled(pose) for pose in PATH], align_keyframes=False)


def pixels_apart(first, second):
    """How far a wall 2 m ahead moves in the image between two poses."""
    points = 2 * CAMERA.rays()[::8, ::8].reshape(-1, 3)
    moved = poses.transform(poses.invert(second) @ first, points)
    return CAMERA.fx * np.abs(moved[:, :2] / moved[:, 2:] - points[:, :2] / 2).mean()


@pytest.mark.parametrize("seed", range(4))
def test_a_held_out_view_is_fitted_without_changing_the_map(wall, seed):
    rng, before = np.random.default_rng(seed), wall.surfels()
    truth, gain = poses.look_at([0.1, 0.05, 1.25], [2, 0, 1.1]), rng.uniform(0.6, 1.1, 3)
    frame = speckled(truth)
    off = truth @ twists.to_motion(rng.choice([-1, 1], 6) * 0.012)
    keyframe = Keyframe.of(replace(frame, color=np.uint8(frame.color * gain), pose=off))
    fit_view(keyframe, wall.render)
    assert pixels_apart(keyframe.pose, truth) < 0.15 < 0.5 < pixels_apart(off, truth)
    np.testing.assert_allclose(keyframe.gain + keyframe.offset / 0.4, gain, atol=0.03)
    np.testing.assert_array_equal(wall.surfels().centres, before.centres)


def test_a_keyframe_that_is_askew_is_brought_into_line():
    frames = [speckled(pose) for pose in PATH]
    frames[4] = replace(frames[4], pose=PATH[4] @ twists.to_motion(np.r_[0, 0, 0, 0.015, 0.015, 0]))
    found = trained(frames, 150).keyframe_poses()
    relative = PATH[3] @ poses.invert(found[3]) @ found[4]
    assert pixels_apart(relative, PATH[4]) < 0.3 < 1 < pixels_apart(frames[4].pose, PATH[4])


@pytest.mark.parametrize("when", [0, 3, 6])
def test_someone_who_walks_through_is_left_out(when):
    frames = [speckled(pose, PERSON if i == when else ()) for i, pose in enumerate(PATH)]
    surfels = trained(frames, 14)
    surfels.refine()
    surfels.train(60)
    assert (surfels.render(CAMERA, PATH[when]).depth < 1.5).mean() < 0.01
    masks = [frame.mask for frame in surfels.keyframes()]
    assert [mask is not None for mask in masks] == [i == when for i in range(len(PATH))]
    assert (~masks[when])[frames[when].depth < 1.5].mean() > 0.95


def test_masked_pixels_neither_seed_nor_train():
    frames = []
    for pose in PATH[:3]:
        frame, mask = speckled(pose), np.ones((CAMERA.height, CAMERA.width), bool)
        mask[20:50, 30:60] = False
        frame.color[~mask], frame.depth[~mask] = (0, 255, 0), 0
        frames.append(replace(frame, mask=mask))
    surfels = trained(frames, 0)
    surfels.seed_holes(slice(None))
    surfels.train(60)
    red, green, blue = surfels.surfels().colors.T
    assert (green - np.maximum(red, blue)).max() < 0.6
    restored = SurfelMap(SETTINGS)
    restored.restore(surfels.state_dict())
    np.testing.assert_array_equal(next(restored.keyframes()).mask, frames[0].mask)


def test_stereo_finds_a_wall_that_the_sensor_missed():
    """Seen through a gap between two near things, which is all that the sensor measures."""
    posts = np.array([[[0.9, -2, 0], [1.0, -0.3, 2.5]], [[0.9, 0.3, 0], [1.0, 2, 2.5]]])
    frames = [speckled(poses.look_at([0, y, 1.3], [2, y, 1.3]), posts) for y in np.r_[-2:3] / 15]
    keyframes = [Keyframe.of(replace(f, depth=f.depth * (f.depth < 1.5))) for f in frames]
    guess = guess_depth(keyframes[2], keyframes[2].metres(), keyframes)
    assert np.median(guess[frames[2].depth > 1.5]) == pytest.approx(ROOM[1, 0], rel=0.1)


def test_a_plain_hole_continues_the_wall_around_it():
    frames = [view(pose, furniture=()) for pose in PATH[2:5]]
    for frame in frames:
        points = poses.transform(frame.pose, CAMERA.rays() * frame.depth[..., None])
        door = (np.abs(points[..., 1:] - (0, 1.1)) < 0.4).all(-1)
        frame.color[door], frame.depth[door] = 10, 0
    surfels = trained(frames, 0)
    assert surfels.seed_holes(slice(None))
    shown = surfels.render(CAMERA, PATH[3])
    assert shown.opacity.min() > 0.4
    np.testing.assert_allclose(shown.depth, view(PATH[3], furniture=()).depth, rtol=0.06)


def test_cracks_close_within_a_surface_but_not_across_an_edge_or_a_hole():
    depth = np.tile(np.linspace(2, 2.1, 60, dtype=np.float32), (40, 1))
    depth[:, 45:] = 3
    cracked = depth.copy()
    cracked[::7] = cracked[:, 5:7] = cracked[:, 44:46] = cracked[10:30, 15:35] = 0
    closed = without_cracks(cracked, 500)
    np.testing.assert_allclose(closed[1:, :12], depth[1:, :12], atol=1e-3)
    assert not closed[:, 44:46].any() and not closed[10:30, 15:35].any()


def test_splitting_sharpens_a_coarse_map_and_keeps_its_room():
    frames, scores = [speckled(pose) for pose in PATH], []
    for split in (0, 1):
        surfels = SurfelMap(SETTINGS.model_copy(update={"seed_spacing": 0.3, "max_surfels": 1000}))
        surfels.add(frames, shrink=3)
        for _ in range(3):
            surfels.train(30)
            surfels.refine(split)
        surfels.train(30)
        scores.append(detail(frames[3].color / 255, surfels.render(CAMERA, PATH[3]).color))
        assert not surfels.full
    assert scores[1] > scores[0] + 0.05


def test_colour_follows_the_view_and_turns_with_the_map():
    frames = [speckled(pose) for pose in PATH]
    for frame, shine in zip(frames, np.linspace(0, 50, len(PATH)), strict=True):
        frame.color[:] += np.uint8(shine)
    errors = []
    for rate in (0, 0.5):
        surfels = SurfelMap(SETTINGS.model_copy(update={"harmonic_rate": rate, "exposure": False}))
        surfels.map_horizon(frames, [0] * len(frames))
        surfels.train(200)
        before = surfels.render(CAMERA, PATH[0]).color
        errors.append(np.abs(before - frames[0].color / 255).mean())
    assert errors[1] < 0.8 * errors[0]
    motion = twists.to_motion(np.r_[1, 2, 3, 0.5, -1, 2])
    surfels.follow(Moves(np.zeros(1, int), motion[None]))
    assert np.abs(surfels.render(CAMERA, motion @ PATH[0]).color - before).mean() < 1e-3


@pytest.mark.parametrize("opacity", [0.8, 0.95, 1.0])
def test_thin_seeds_are_not_taken_for_a_change_of_exposure(opacity):
    frame = speckled(PATH[0])
    surfels, keyframe = SurfelMap(SETTINGS), Keyframe.of(frame)
    shown = surfels.render(CAMERA, frame.pose)._replace(
        color=np.float32(opacity / 255) * frame.color,
        depth=frame.depth,
        opacity=np.full(frame.depth.shape, opacity, np.float32),
    )
    first_exposure(keyframe, shown, None)
    assert keyframe.gain == pytest.approx(1, abs=0.005)


def test_detail_is_zero_for_a_blank_image_and_one_for_a_perfect_one():
    truth = speckled(PATH[0]).color / np.float32(255)
    assert detail(truth, np.full_like(truth, 0.3)) == pytest.approx(0, abs=1e-3)
    assert detail(truth, exposed_as(truth, 0.5 * truth + 0.1)) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("budget", "last"), [(190, 6), (400, 3), (30_000, 1)])
def test_images_grow_only_as_far_as_the_budget_can_train_them(budget, last):
    schedule, shrinks, spent = Schedule(1920), [], 0
    while spent < budget:
        spent += 10 * (6 / schedule.shrink) ** 1.5
        schedule.advance(10, spent / budget, 50)
        shrinks.append(schedule.shrink)
    assert shrinks == sorted(shrinks, reverse=True) and (shrinks[0], shrinks[-1]) == (6, last)
