from dataclasses import replace

import numpy as np
import pytest
from recordings.footage import FURNITURE, view

from trace_core import poses
from trace_mapping.tracking import twists
from trace_mapping.tracking.alignment import Belief, Fit
from trace_mapping.tracking.estimator import Estimator
from trace_mapping.tracking.prior import MotionPrior
from trace_sim_bridge.stereo import StereoNoise

#: It walks across the room, 5 cm a frame, behind someone who then walks off as well.
PATH = poses.look_at(np.linspace([-1.7, 1.0, 1.3], [-0.55, 1.0, 1.3], 24), [30, -6, 0])


def followed(width, stride, far=np.inf, path=PATH):
    """The frames, with a box that is 0.8 m ahead at first, and moves from the sixth frame on."""
    rng = np.random.default_rng(0)
    for number, pose in enumerate(path):
        shift = np.array([stride * max(number - 5, 0), 0, 0])
        body = np.array([[-0.6, 0.8 - width / 2, 0], [-0.3, 0.8 + width / 2, 1.7]])
        frame = view(pose, time=number / 20, furniture=[*FURNITURE, body + shift])
        # Its pattern moves with it.
        own = view(poses.compose(pose[:3, :3], pose[:3, 3] - shift), furniture=[*FURNITURE, body])
        color = np.where((frame.depth < view(pose).depth)[..., None], own.color, frame.color)
        depth = StereoNoise(noise=0.006).measure(frame.depth, frame.camera, rng)
        yield replace(frame, color=color, depth=np.where(depth < far, depth, np.float32(np.inf)))


def end_error(frames, posed=True):
    estimator = Estimator()
    estimator.distrust()
    last = [estimator.track(frame, posed) for frame in frames][-1]
    assert estimator.jumps == 0
    return max(np.linalg.norm((p - PATH[-1])[:3, 3]) for p in (last.pose, estimator.place(last)))


@pytest.mark.parametrize(("width", "far"), [(0.25, np.inf), (0.6, np.inf), (0.25, 1.3)])
def test_what_moves_in_the_view_does_not_drag_a_robot_along(width, far):
    assert end_error(followed(width, 0.05, far)) < 0.06


def test_a_sudden_turn_is_no_excuse_for_a_fit_that_follows_what_moves():
    turns = np.outer(0.1 * (np.arange(24) % 2) * (np.arange(24) > 4), (0, 0, 0, 0, 1, 0))
    assert end_error(followed(0.6, 0.12, path=PATH @ twists.to_motion(turns))) < 0.06


def test_a_camera_without_poses_is_dragged_only_until_the_background_shows_it():
    assert end_error(followed(0.25, 0.05), posed=False) < 0.2  # The box goes 0.9 m.


def test_odometry_that_slips_is_still_overruled_beside_a_near_thing():
    frames = list(followed(0.25, 0.0))
    slips = np.outer(0.04 * (np.arange(24) - 12).clip(0, 6), (1, 0, 0, 0, 0, 0))
    frames = [
        replace(f, pose=twists.to_motion(s) @ f.pose) for f, s in zip(frames, slips, strict=True)
    ]
    assert end_error(frames) < 0.04


def test_a_few_wild_steps_do_not_spoil_the_trust_in_odometry():
    prior, given = MotionPrior(), twists.to_motion(np.array([0.05, 0, 0, 0, 0, 0]))
    fit = Fit(Belief(given, np.eye(6)), 1e6 * np.eye(6), 1, 1, 1, 1, 0)
    for _ in range(200):
        prior.judge(given, given, fit)
    before = prior.follow(given).covariance[0, 0]
    for _ in range(3):
        prior.judge(given, given @ given, fit)
    assert prior.follow(given).covariance[0, 0] < 1.5 * before
