from dataclasses import replace

import cv2
import numpy as np
from recordings.footage import CAMERA, view

from trace_core import poses
from trace_mapping.tracking import twists
from trace_mapping.tracking.alignment import Belief
from trace_mapping.tracking.estimator import Estimator
from trace_mapping.tracking.graph import PoseGraph
from trace_mapping.tracking.places import PlaceIndex
from trace_mapping.tracking.views import Corners


def test_a_keyframe_is_found_among_many_by_its_noisy_descriptors():
    rng, index = np.random.default_rng(0), PlaceIndex()
    descriptors = rng.integers(0, 256, (1000, 300, 32), np.uint8)
    known = [Corners(np.zeros((300, 2)), np.ones(300), each) for each in descriptors]
    for corners in known:
        index.add(corners)
    for number in (0, 999):
        flips = np.packbits(rng.random((300, 256)) < 0.1, axis=1)
        votes = index.votes(known[number]._replace(descriptors=descriptors[number] ^ flips))
        assert np.flatnonzero(votes).tolist() == [number] and votes[number] > 200


def test_corners_find_a_camera_that_was_rolled_between_two_frames():
    paint = np.random.default_rng(0).integers(0, 255, (120, 120, 3), np.uint8)
    paint, camera = cv2.resize(paint, (1200, 1200), interpolation=0), CAMERA.resized(320, 240)
    start, estimator = poses.look_at([0, 0, 1.3], [2, 0, 0.6]), Estimator()
    for pose in (start, start @ twists.to_motion(np.array([0.2, 0, 0.1, 0, -0.1, 0.9]))):
        frame = view(pose, camera)
        x, y, z = np.moveaxis(poses.transform(pose, camera.rays() * frame.depth[..., None]), 2, 0)
        color = cv2.remap(paint, np.float32(150 * (y + 3)), np.float32(150 * (x + z + 1)), 1)
        estimate = estimator.track(replace(frame, color=color, pose=start), posed=False)
        assert estimate.status == "tracked"
        np.testing.assert_allclose(estimator.place(estimate), pose, atol=0.005)


def test_a_loop_spreads_its_error_and_a_false_edge_is_outvoted():
    angles = np.linspace(0, 2 * np.pi, 30, endpoint=False)
    truth = poses.look_at(np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]), [0, 0, 1])
    graph, drift = PoseGraph(), twists.to_motion(np.array([0.002, 0, 0, 0, 0.004, 0]))

    def measure(first, second, error):
        motion = poses.invert(truth[first]) @ truth[second] @ error
        graph.connect(first, second, Belief(motion, twists.spread(0.004, 0.004)))

    for number in range(30):
        graph.add(truth[0])
        if number:
            measure(number - 1, number, drift)
    before = np.abs(graph.poses - truth).max()
    measure(0, 29, np.eye(4))
    graph.optimise(trusted=1)
    closed = graph.poses.copy()
    assert np.abs(closed - truth).max() < before / 2.5 and np.abs(closed - truth)[-1].max() < 0.01
    measure(5, 20, twists.to_motion(np.array([2.0, 0, 0, 0, 0, 0])))
    graph.optimise()
    np.testing.assert_allclose(graph.poses, closed, atol=0.005)
