from dataclasses import replace

import cv2
import numpy as np
import pytest
from recordings.footage import CAMERA, circuit, drifted, footage, view

from trace_core import poses
from trace_core.camera import Frame
from trace_mapping.sensing import anchoring, bundle, depth
from trace_mapping.sensing.frontend import Frontend
from trace_mapping.sensing.keyframes import KeyframeChooser
from trace_mapping.sensing.registration import Registration, estimate_registration
from trace_mapping.sensing.settings import TrackingSettings
from trace_sim_bridge.odometry import DriftingOdometry
from trace_sim_bridge.settings import SimSettings

REAL = TrackingSettings(clean_depth=True, correct_poses=True)
LAPS = footage(90, 1.5)


def poses_of(frames):
    return np.array([frame.pose for frame in frames])


def distance(a, b):
    return np.linalg.norm((a - b)[..., :3, 3], axis=-1)


def test_flying_pixels_go_and_thin_legs_stay():
    image = np.full((72, 96), 3, np.float32)
    image[:, :30], image[:, 30], image[:, 60] = 1, 2, 1.5
    image[0, 0], image[-1, -1] = 0.05, 9
    cleaned = Frontend(REAL).process(Frame(None, image, np.eye(4), CAMERA)).frame.depth
    image[:, 30] = image[0, 0] = 0
    image[-1, -1] = np.inf
    np.testing.assert_array_equal(cleaned, image)


def test_holes_are_filled_from_their_surroundings():
    frame = view(poses.look_at([0, 0, 1.3], [2, 0.3, 1.3]), furniture=[])
    holed = frame.depth.copy()
    holed[25:45, 40:60] = holed[:, -6:] = 0
    filled = depth.fill_holes(holed)
    np.testing.assert_array_equal(filled[holed > 0], holed[holed > 0])
    np.testing.assert_allclose(filled, frame.depth, rtol=0.06)


def test_given_poses_are_replaced_only_if_they_drift():
    truth = LAPS[::3]
    shaken = [
        replace(frame, pose=pose) for frame, pose in zip(truth, shake(poses_of(truth)), strict=True)
    ]
    verdicts = [anchoring.drifts(list(v), poses_of(truth)) for v in (truth, shaken, drifted(truth))]
    assert verdicts == [False, False, True]


def shake(cameras):
    return cameras @ bundle.motions(np.random.default_rng(1).normal(0, 0.008, (len(cameras), 6)))


@pytest.fixture(scope="module")
def speckled():
    """True poses of a camera that rolls and sways before a speckled wall, and its corners."""
    camera, rng = CAMERA.resized(320, 240), np.random.default_rng(0)
    paint = cv2.resize(rng.integers(0, 255, (150, 150, 3), np.uint8), (900, 900), interpolation=0)
    twists = rng.uniform(-1, 1, (12, 6)) * (0.2, 0.2, 0.2, 0.15, 0.15, 0.5)
    cameras, corners = poses.look_at([0.8, 0, 1.3], [2, 0, 1.3]) @ bundle.motions(twists), []
    for pose in cameras:
        frame = view(pose, camera, furniture=[])
        points = poses.transform(pose, camera.rays() * frame.depth[..., None])
        color = cv2.remap(paint, np.float32(200 * (points[..., 1:] + (2, 1))), None, 1)
        corners.append(bundle.find_corners(replace(frame, color=color)))
    return cameras, corners


def test_a_mounting_error_is_found(speckled):
    cameras, corners = speckled
    error = np.array([0, 0, 0, 0.02, -0.015, 0])
    given = cameras @ bundle.motions(-error)
    found = bundle.adjust(bundle.match_corners(corners, given), given, together=True)
    np.testing.assert_allclose(found, np.tile(error, (12, 1)), atol=0.004)


def test_shaky_poses_are_adjusted(speckled):
    cameras, corners = speckled
    given = shake(cameras)
    matches = bundle.match_corners(corners, given)
    adjusted = given @ bundle.motions(bundle.adjust(matches, given))
    assert bundle.reprojection_error(matches, given) > 3 * bundle.reprojection_error(
        matches, cameras
    )
    assert bundle.reprojection_error(matches, adjusted) < 1.1 * bundle.reprojection_error(
        matches, cameras
    )


def chosen(frames, spacing=0.1):
    chooser = KeyframeChooser(spacing)
    return [frame for frame in [*map(chooser.offer, frames), chooser.flush()] if frame]


def test_keyframes_follow_the_place_not_the_length():
    once = chosen(LAPS[:60])
    assert len(once) > 30
    assert [frame.time for frame in chosen(LAPS * 3)] == [frame.time for frame in once]


def test_the_sharp_one_of_like_frames_becomes_the_keyframe():
    speckle = np.random.default_rng(0).integers(0, 255, (72, 96, 3), np.uint8)
    sharp = replace(LAPS[0], color=speckle, time=1)
    blurred = replace(sharp, color=cv2.GaussianBlur(speckle, (0, 0), 4), time=2)
    beside = replace(blurred, pose=LAPS[1].pose)
    assert [frame.time for frame in chosen([blurred, sharp, blurred, beside])] == [1]


@pytest.mark.parametrize("truth", [Registration(), Registration(-0.1, 0.01, -0.015, 0.03, 0.0)])
def test_the_colour_camera_is_found_from_the_recording(truth):
    camera = CAMERA.resized(192, 144)

    def shot(pose):
        color = view(pose @ truth.mounting(), truth.camera(camera)).color
        return replace(view(pose, camera), color=color)

    path = circuit(32)
    pairs = [(shot(path[i]), shot(path[i + 1])) for i in range(0, 32, 4)]
    found = estimate_registration(pairs)
    assert any(found) == any(truth)
    # A shift and a baseline trade off, so compare where points fall, in pixels.
    points = depth.sparse_points(pairs[0][0], 20)
    pixels = [
        (points - (r.x, r.y, 0)) @ r.camera(camera).matrix()[:2].T / points[:, 2:]
        for r in (found, Registration(), truth)
    ]
    after, before = (np.linalg.norm(each - pixels[2], axis=1).mean() for each in pixels[:2])
    assert after <= before / 4
    aligned = found.apply(pairs[0][0])
    exact = view(path[0] @ truth.mounting(), truth.camera(camera)).depth
    assert np.mean(np.abs(aligned.depth - exact)[aligned.measured()] < 0.03) > 0.9


def test_simulated_odometry_drifts_as_set():
    odometry = DriftingOdometry(SimSettings(drift_distance=0.02, drift_yaw_deg=1), np.zeros(3))
    for x in np.linspace(0, 10.2, 100):
        odometry.walk_to(np.array([x, 0, 0]), np.eye(4))
    turn = np.radians(10)
    arc = 10 / turn * np.array([np.sin(turn), np.cos(turn) - 1])
    np.testing.assert_allclose(odometry.truth, [*arc, -turn], atol=1e-4)
