from dataclasses import replace

import cv2
import numpy as np
import pytest
from recordings.footage import CAMERA, circuit, drifted, footage, view

from trace_core import poses
from trace_mapping.tracking import twists
from trace_mapping.tracking.estimator import Estimator
from trace_sim_bridge.stereo import StereoNoise

LAPS = footage(90, 1.5)
TRUTH = np.array([frame.pose for frame in LAPS])
JUMP = twists.to_motion(np.array([0.4, -0.3, 0, 0, 0, np.radians(15)]))


def run(frames, posed, estimator=None):
    """The estimator, what it said of each frame, and the frames' poses in the finished map."""
    estimator = estimator or Estimator()
    if not posed:
        frames = [replace(frame, pose=frames[0].pose) for frame in frames]
    estimates = [estimator.track(frame, posed) for frame in frames]
    estimator.finish()
    return estimator, estimates, np.array([estimator.place(each) for each in estimates])


def off(found, truth):
    return np.linalg.norm((found - truth)[..., :3, 3], axis=-1)


def noisy(frames):
    rng = np.random.default_rng(0)
    return [replace(f, depth=StereoNoise().measure(f.depth, f.camera, rng)) for f in frames]


def blind(frame):
    return replace(frame, color=0 * frame.color, depth=0 * frame.depth)


def test_without_poses_through_noise_blur_and_changing_exposure():
    frames = noisy(LAPS)
    for number, frame in enumerate(frames):
        color = cv2.blur(frame.color, (5 if number % 7 == 3 else 1, 1))
        frames[number] = replace(frame, color=np.uint8(color * (0.75 + 0.25 * np.sin(number / 2))))
    _, estimates, found = run(frames, False)
    assert {each.status for each in estimates} == {"tracked"}
    assert off(found, TRUTH).max() < 0.03


def test_depth_alone_will_do():
    path = poses.look_at(np.linspace([-0.5, -0.5, 1.5], [0, -0.7, 1.3], 10), [1.8, 1.4, 0.4])
    found = run([replace(view(pose), color=None) for pose in path], False)[2]
    assert off(found, path).max() < 0.02


@pytest.mark.parametrize("step", [1, 13])
def test_good_poses_stay_as_they_are_however_far_apart(step):
    estimator, estimates, found = run(noisy(LAPS[:70:step]), True)
    assert estimator.trusts_given and estimator.revision == 0
    np.testing.assert_array_equal(found, TRUTH[:70:step])
    np.testing.assert_array_equal([each.pose for each in estimates], found)
    assert "lost" not in {each.status for each in estimates}


@pytest.mark.parametrize("planar", [False, True])
def test_drift_and_a_jump_are_undone_and_the_continuous_frame_never_jumps(planar):
    frames = drifted(noisy(LAPS), 0.03, 5)
    frames[40:] = [replace(frame, pose=JUMP @ frame.pose) for frame in frames[40:]]
    estimator, estimates, found = run(frames, True, Estimator(planar=planar))
    assert [number for number, each in enumerate(estimates) if each.jumped] == [40]
    assert not estimator.trusts_given and estimator.revision > 0
    assert off(found, TRUTH).max() < 0.03
    steps = poses.steps(np.array([each.pose for each in estimates]))
    np.testing.assert_allclose(steps, poses.steps(TRUTH), atol=0.02)


def test_a_loop_closes_over_a_blind_stretch():
    frames = drifted(LAPS, 0.0, 0.0)
    slip = twists.to_motion(np.array([0.05, 0.04, 0, 0, 0, 0.03]))
    frames[25:] = [replace(frame, pose=slip @ frame.pose) for frame in frames[25:]]
    frames[20:35] = map(blind, frames[20:35])
    estimator, estimates, found = run(frames, True)
    assert {each.status for each in estimates[20:35]} == {"predicted"}
    assert estimator.closures > 0 and off(estimates[40].pose, TRUTH[40]) > 0.04
    assert off(found, TRUTH)[36:].max() < 0.015


def test_along_a_bare_wall_the_given_poses_are_followed():
    start = poses.look_at([1.2, -0.3, 1.3], [2, -0.3, 1.3])
    truth = start @ twists.to_motion(np.outer(np.arange(12) ** 1.5, (-0.015, 0, 0, 0, 0, 0)))
    plain = np.full((72, 96, 3), 200, np.uint8)
    frames = noisy(replace(view(pose, furniture=[]), color=plain) for pose in truth)
    for number, frame in enumerate(frames):
        frame.pose[0, 3] += 0.01 * number  # into the wall, which depth does show
    errors = np.abs(run(frames, True)[2][-1, :3, 3] - (1.2, frames[-1].pose[1, 3], 1.3))
    assert errors.max() < 0.015


def test_a_loss_is_reported_until_the_place_is_recognised():
    frames = [*LAPS[:20], *map(blind, LAPS[20:35]), *LAPS[35:70]]
    estimator, estimates, found = run(frames, False)
    statuses = [each.status for each in estimates]
    assert set(statuses[:20]) == set(statuses[60:]) == {"tracked"}
    assert set(statuses[20:45]) == {"lost"}
    assert estimator.keyframes_placed.all() and not any(each.measured for each in estimates[20:35])
    assert off(found, TRUTH[:70])[36:].max() < 0.02
    assert poses.steps(np.array([each.pose for each in estimates]))[0].max() < 0.08


def test_a_room_that_looks_the_same_is_not_taken_for_the_first():
    """The odometry goes blindly 5 m on, to where the first pictures are seen again."""
    away = [poses.compose(np.eye(3), np.array([x, 0, 0])) for x in np.linspace(0, 5, 25)]
    frames = [*LAPS[:12], *(replace(blind(LAPS[11]), pose=a @ TRUTH[11]) for a in away)]
    frames += [replace(frame, pose=away[-1] @ frame.pose) for frame in LAPS[11::-1]]
    frames = [replace(frame, time=number / 3) for number, frame in enumerate(frames)]
    estimator, _, found = run(frames, True)
    assert estimator.closures == estimator.jumps == 0
    assert off(found[-1], frames[-1].pose) < 0.05


def test_keyframes_follow_the_place_not_the_time():
    there_and_back = [*LAPS[:20], *LAPS[18:0:-1]] * 3
    frames = [replace(frame, time=number / 10) for number, frame in enumerate(there_and_back)]
    once, often = (len(run(part, False)[0].keyframe_poses) for part in (frames[:38], frames))
    assert often <= once + 1


@pytest.mark.parametrize("cut", [0, 1, 11])
def test_tracking_resumes_exactly_and_locating_leaves_no_trace(cut):
    frames, first, second = drifted(noisy(LAPS[:20]), 0.05, 5), Estimator(), Estimator()
    for frame in frames[:cut]:
        first.track(frame)
    second.restore({name: value.copy() for name, value in first.state_dict().items()})
    assert off(second.place(second.locate(frames[cut])), TRUTH[cut]) < 0.03
    np.testing.assert_array_equal(*(run(frames[cut:], True, each)[2] for each in (first, second)))


@pytest.mark.parametrize("size", [(1, 1), (16, 3), (40, 30)])
def test_tiny_images_keep_their_given_poses(size):
    path = circuit(5, 0.1)
    found = run([view(pose, CAMERA.resized(*size)) for pose in path], True)[2]
    assert off(found, path).max() < 0.02
