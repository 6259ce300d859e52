"""A map that follows its poses: submaps, anchored surfels, and the frame that the gate works in."""

from dataclasses import replace

import numpy as np
import pytest
from recordings.footage import CAMERA, FURNITURE, ROOM, footage, view
from robots.rigs import FR3, GO2
from scipy import ndimage

from trace_core import poses
from trace_core.grid import Box
from trace_core.occupancy import FREE, OCCUPIED
from trace_mapping.anchors import Moves
from trace_mapping.pipeline import MappingPipeline, make_voxels
from trace_mapping.sensing.frontend import Frontend
from trace_mapping.sensing.settings import TrackingSettings
from trace_mapping.settings import SurfelSettings, VoxelSettings
from trace_mapping.surfel_map import SurfelMap
from trace_mapping.tracking import alignment, estimator
from trace_mapping.tracking.twists import to_motion
from trace_mapping.voxels import MovableVoxelMap

REAL, BOX = TrackingSettings(correct_poses=True), Box(ROOM[0] - 0.425, ROOM[1] + 0.425)
LAPS = footage(90, 1.5)
JUMP = to_motion(np.array([0.4, -0.3, 0, 0, 0, np.radians(15)]))


def pipeline_of(robot=None, surfels=True):
    voxels = make_voxels(BOX, VoxelSettings(), REAL, robot)
    untrained = SurfelMap(SurfelSettings(views_per_keyframe=0)) if surfels else None
    return MappingPipeline(REAL, voxels, untrained, robot)


def clearance(points):
    """Metres from (N, 3) points to the true surface, negative inside what is solid."""
    nearest = np.minimum(points - ROOM[0], ROOM[1] - points).min(1)
    for lower, upper in FURNITURE:
        nearest = np.minimum(nearest, np.maximum(lower - points, points - upper).max(1))
    return nearest


def centres(space, state):
    return space.grid.centres(np.argwhere(space.cells == state))


def copied(state):
    return {name: np.array(value) for name, value in state.items()}


def test_submaps_compose_the_map_that_was_carved():
    voxels, thing = MovableVoxelMap(BOX, VoxelSettings()), [[1.0, -0.2, 0.8], [1.2, 0.3, 1.3]]
    voxels.space.vouch_ball(np.array([0, 0, 1.0]), 0.3)
    for frames in ([view(LAPS[0].pose, furniture=np.array([thing]))], LAPS[:9:4], LAPS[9:20:5]):
        for frame in frames:
            voxels.integrate(frame)
        voxels.close_submap(np.eye(4))
    cells, seen = voxels.space.cells.copy(), voxels.classes() > 0
    assert voxels.follow(np.stack([np.eye(4), JUMP, JUMP])) > 0.5
    assert (voxels.space.cells != cells).mean() > 0.01
    voxels.follow(np.stack([np.eye(4)] * 3))
    np.testing.assert_array_equal(voxels.space.cells, cells)
    np.testing.assert_array_equal(voxels.classes() > 0, seen)

    # A draft leaves the map alone, and counts only while its poses stand.
    ends = np.stack([np.eye(4), JUMP, JUMP])
    voxels.follow(ends)
    moved = voxels.space.cells.copy()
    assert [voxels.draft(np.stack([np.eye(4)] * 3)) for _ in range(4)] == [True] * 3 + [False]
    assert voxels.draft(ends) and (voxels.space.cells == moved).all()
    voxels.follow(np.stack([np.eye(4)] * 3))
    np.testing.assert_array_equal(voxels.space.cells, cells)
    voxels.follow(ends)
    np.testing.assert_array_equal(voxels.space.cells, moved)


@pytest.mark.parametrize("seed", range(3))
def test_a_moved_submap_frees_nothing_new_and_loses_no_obstacle(seed):
    rng, voxels = np.random.default_rng(seed), MovableVoxelMap(BOX, VoxelSettings())
    space, motion = voxels.space, to_motion(rng.normal(0, 0.06, 6))
    space.cells[20:60, 20:60, 20:45] = rng.choice(3, (40, 40, 25), p=[0.1, 0.88, 0.02])
    before, obstacles = space.cells.copy(), centres(space, OCCUPIED)
    voxels.close_submap(np.eye(4))
    voxels.follow(motion[None])

    def at(cells, points):
        return cells[tuple(space.grid.index(points).T)]

    free = poses.transform(poses.invert(motion), centres(space, FREE))
    assert (at(before, free) == FREE).all() and len(free) > 0.7 * (before == FREE).sum()
    assert (at(space.cells, poses.transform(motion, obstacles)) == OCCUPIED).all()
    inside = obstacles + rng.uniform(-0.44, 0.44, obstacles.shape) * space.grid.cell
    assert (at(space.cells, poses.transform(motion, inside)) != FREE).all()


def test_surfels_and_keyframes_move_with_their_anchors_alone():
    surfels, (near, far) = SurfelMap(SurfelSettings()), (LAPS[0], LAPS[30])
    surfels.map_horizon([near, far], [3, 5])
    before = [surfels.render(CAMERA, frame.pose) for frame in (near, far)]
    restored = SurfelMap(SurfelSettings())
    restored.restore(copied(surfels.state_dict()))
    motion = to_motion(np.array([0.1, 0.2, -0.1, 0.1, -0.2, 0.3]))
    restored.follow(Moves(np.array([4, 5]), np.stack([JUMP, motion])))
    np.testing.assert_allclose(restored.keyframe_poses(), [near.pose, motion @ far.pose])
    for old, pose in zip(before, restored.keyframe_poses(), strict=True):
        new = restored.render(CAMERA, pose)
        assert np.abs(new.color - old.color).mean() < 5e-3
        assert np.abs(new.normal - old.normal).mean() < 5e-3


def explore(pipeline, frames):
    """Horizons of ten frames. Returns the observations and the shifts."""
    seen, shifts = [], []
    for number, frame in enumerate(frames):
        seen.append(pipeline.add(frame))
        if number % 3 == 0 and frame.depth.any():
            pipeline.keep(seen[-1])
        if number % 10 == 9:
            shifts.append(pipeline.settle())
            pipeline.map_horizon()
    return seen, shifts


def slipping():
    """Odometry that slips by 12 cm while the camera is blind, which only the closure can show."""
    frames, slip = list(LAPS[:70]), np.array([0.1, 0.06, 0, 0, 0, 0.02])
    for number in range(10, 70):
        frame, share = frames[number], min(number - 9, 20) / 20
        frames[number] = replace(frame, pose=to_motion(share * slip) @ frame.pose)
        if number < 30:
            frames[number] = replace(frames[number], color=0 * frame.color, depth=0 * frame.depth)
    return frames


def test_a_closure_moves_the_maps_at_a_boundary_and_doubles_no_wall():
    pipeline, frames = pipeline_of(), slipping()
    seen = explore(pipeline, frames[:40])[0]
    assert (np.abs(clearance(pipeline.surfels.surfels().centres)) > 0.05).mean() > 0.1
    resumed = pipeline_of()
    resumed.restore(copied(pipeline.state_dict()))
    later, shifts = explore(pipeline, frames[40:])
    assert pipeline.frontend.report()["closures"] and any(s and s.far for s in shifts)

    space = pipeline.voxels.space
    assert (np.abs(clearance(pipeline.surfels.surfels().centres)) > 0.04).mean() < 0.02
    assert np.abs(clearance(centres(space, OCCUPIED))).max() < 0.1
    assert clearance(centres(space, FREE)).min() > -0.03
    assert ndimage.label(space.cells == FREE)[0][tuple(space.grid.index(LAPS[69].pose[:3, 3]))]
    steps = poses.steps(np.array([each.frame.pose for each in seen + later]))[0]
    true = poses.steps(np.array([frame.pose for frame in LAPS[:70]]))[0]
    assert np.abs(steps - true)[np.arange(69) % 10 != 9].max() < 0.02

    explore(resumed, frames[40:])
    np.testing.assert_equal(resumed.state_dict(), pipeline.state_dict())


def test_exact_poses_move_nothing():
    pipeline = pipeline_of()
    seen, shifts = explore(pipeline, LAPS[:20])
    assert shifts == [None, None]
    for each, frame in zip(seen, LAPS, strict=False):
        np.testing.assert_array_equal([each.frame.pose, each.aligned], [frame.pose] * 2)


@pytest.mark.parametrize("robot", [None, GO2])
def test_when_odometry_jumps_the_steady_frame_does_not(robot):
    frontend = Frontend(REAL, robot)
    for number, frame in enumerate(LAPS[:12]):
        given = JUMP @ frame.pose if number > 5 else frame.pose
        steady, aligned, _ = frontend.process(replace(frame, pose=given))
        np.testing.assert_allclose(aligned, frame.pose, atol=0.01)
        np.testing.assert_allclose(steady.pose, frame.pose, atol=0.01)
    assert frontend.report()["jumps"] == 1
    if robot is GO2:
        np.testing.assert_array_equal(frontend.correction[2], [0, 0, 1, 0])


def test_an_arms_joints_overrule_a_fit_that_slips_along_a_pattern(monkeypatch):
    def align(*arguments):
        fit = alignment.align(*arguments)
        slip = to_motion(np.array([0.08 * (number == 6), 0, 0, 0, 0, 0]))
        return fit._replace(belief=fit.belief._replace(pose=fit.belief.pose @ slip))

    monkeypatch.setattr(estimator, "align", align)
    frontend = Frontend(REAL, FR3)
    for number, frame in enumerate(LAPS[:9]):
        steady, aligned, seen = frontend.process(frame)
        np.testing.assert_array_equal([steady.pose, aligned], [frame.pose] * 2)
        tracked = frontend.estimator.atlas.graph.poses[seen.keyframe] @ seen.relative
        np.testing.assert_allclose(tracked, frame.pose, atol=0.02, err_msg=str(number))


@pytest.mark.parametrize("degrees", [0, 6])
def test_an_arms_frames_are_placed_by_their_images_only_if_its_mounting_is_wrong(degrees):
    frontend, askew = Frontend(REAL, FR3), to_motion(np.radians([0, 0, 0, degrees, 0, 0]))
    for number, frame in enumerate(LAPS[:45]):
        frontend.process(replace(frame, pose=frame.pose @ askew, time=number / 10))
    assert frontend.report()["given_poses_kept"]
    frontend.settle()
    assert frontend.report()["given_poses_kept"] == (degrees == 0)


def test_a_lost_frame_is_reported_blind_and_never_mapped():
    pipeline = pipeline_of(surfels=False)
    for frame in LAPS[:4]:
        pipeline.add(replace(frame, pose=LAPS[0].pose), posed=False)
    cells = pipeline.voxels.space.cells.copy()
    for frame in LAPS[30:33]:
        seen = pipeline.add(replace(frame, pose=LAPS[0].pose), posed=False)
        assert seen.lost and pipeline.is_blind(seen)
    np.testing.assert_array_equal(pipeline.voxels.space.cells, cells)
    assert pipeline.frontend.report()["lost"] == 3


def test_tracking_goes_on_from_the_correction_in_a_checkpoint_without_keyframes():
    frontend = Frontend(REAL, GO2)
    frontend.restore({"correction": poses.invert(JUMP), "model.points": np.zeros((0, 3))})
    for frame in LAPS[:3]:
        steady, aligned, _ = frontend.process(replace(frame, pose=JUMP @ frame.pose))
        np.testing.assert_allclose([steady.pose, aligned], [frame.pose] * 2, atol=1e-9)


@pytest.mark.parametrize(("degrees", "delay", "rise"), [(2, 0.05, 0.02), (0, 0, 0)])
def test_a_walker_finds_its_mounting_and_delay_and_takes_drift_for_neither(degrees, delay, rise):
    def walk(times, stretch=1.0, veer=0.0):
        """Cameras on a body that weaves, stops and turns."""
        fine = np.arange(-0.2, 12, 0.005)
        speed = 0.2 + 0.15 * np.sin(1.3 * fine)
        yaw = 0.7 * fine + 0.35 * np.sin(2.1 * fine) + veer * np.cumsum(speed) * 0.005
        place = np.cumsum(stretch * speed * np.exp(1j * yaw)) * 0.005 - 0.1j
        states = [np.interp(times, fine, each) for each in (place.real, place.imag, yaw)]
        return GO2.camera_poses(np.column_stack(states))

    times, turn = np.arange(120) / 10, degrees * np.array([0.6, -0.64, 0.48])
    truth = walk(times - delay) @ to_motion(np.append((0, -rise, 0), np.radians(turn)))
    frontend = Frontend(REAL, GO2)
    for number, (true, given) in enumerate(zip(truth, walk(times, 1.03, 0.03), strict=True)):
        frontend.process(replace(view(true, time=times[number]), pose=given))
        if number % 20 == 19:
            frontend.settle()
    found = frontend.report()
    np.testing.assert_allclose(found["mounting_deg"], turn, atol=0.2)
    np.testing.assert_allclose(found["mounting_m"], (0, -rise, 0), atol=0.007)
    assert found["delay_s"] == pytest.approx(delay, abs=0.005)
