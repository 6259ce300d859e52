import numpy as np
from recordings.footage import circuit, view
from scipy.spatial.transform import Rotation

from trace_core import poses
from trace_mapping.tracking import twists
from trace_mapping.tracking.alignment import align
from trace_mapping.tracking.graph import PoseGraph
from trace_mapping.tracking.views import View


def stretch(pose):
    return np.abs(pose[:3, :3] @ pose[:3, :3].T - np.eye(3)).max()


def test_keyframes_that_are_made_from_each_other_stay_rigid():
    graph, rng = PoseGraph(), np.random.default_rng(0)
    graph.add(np.eye(4))
    for _ in range(200):
        seen = graph.poses[-1] @ twists.to_motion(rng.normal(0, 0.2, 6))
        other = graph.poses[max(len(graph.poses) - 2, 0)]
        graph.add(other @ (poses.invert(other) @ seen))
    assert max(map(stretch, graph.poses)) < 1e-12


def test_a_fit_does_not_inherit_the_stretch_of_its_start():
    seen = View.of(view(circuit(18)[0]))
    fit = align(seen.keyframe().points, seen, np.diag([1.001, 1, 0.999, 1]))
    assert stretch(fit.belief.pose) < 1e-12


def test_twists_are_scipys_rotation_vectors_at_every_angle():
    rng = np.random.default_rng(0)
    axes = np.vstack([np.eye(3), Rotation.random(57, rng).apply([1, 0, 0])])
    angles = np.tile([3.14159, 3.0, 2.0, 0.3, 1e-9, 0], 10)[:, None]
    found = np.hstack([rng.normal(size=(60, 3)), axes * angles])
    motions = poses.compose(Rotation.from_rotvec(found[:, 3:]).as_matrix(), found[:, :3])
    np.testing.assert_allclose(twists.to_motion(found), motions, atol=1e-14)
    np.testing.assert_allclose(twists.to_twist(motions), found, atol=1e-14)
    moved = motions[2] @ twists.to_motion(1e-6 * found[1]) @ poses.invert(motions[2])
    carried = twists.adjoint(motions[2]) @ found[1]
    np.testing.assert_allclose(1e6 * twists.to_twist(moved), carried, atol=1e-4)
