"""What the pipeline does to a frame on its way to the maps, and what it tells of it."""

import numpy as np
import pytest
from robots.rigs import FR3, GO2, HALL, fill

from trace_core.camera import Camera, Frame
from trace_core.occupancy import FREE, OCCUPIED
from trace_mapping.pipeline import MappingPipeline
from trace_mapping.sensing.settings import TrackingSettings
from trace_mapping.settings import SurfelSettings, VoxelSettings
from trace_mapping.surfel_map import SurfelMap
from trace_mapping.voxels import VoxelMap
from trace_robots.platforms.fr3.model import READY

CAMERA = Camera.from_fov((32, 24), (1.2, 0.7), near=0.3)


def pipeline_of(robot=GO2, box=HALL):
    voxels, surfels = VoxelMap(box, VoxelSettings()), SurfelMap(SurfelSettings())
    return MappingPipeline(TrackingSettings(), voxels, surfels, robot)


def observe(pipeline, metres, state=(0.0, 0, 0), robot=GO2, camera=CAMERA):
    state, depth = np.array(state), np.full((24, 32), metres, np.float32)
    frame = Frame(np.zeros((24, 32, 3), np.uint8), depth, robot.camera_poses(state), camera)
    return pipeline.add(frame, state)


@pytest.mark.parametrize(("metres", "blind"), [(0, True), (0.2, True), (1, False), (np.inf, False)])
def test_a_covered_lens_is_blind(metres, blind):
    pipeline = pipeline_of()
    GO2.vouch(pipeline.voxels.space, np.zeros(3))
    assert pipeline.is_blind(observe(pipeline, metres)) == blind


@pytest.mark.parametrize("wall", [0.56, 0.71])  # The second is just beyond the stated least range.
def test_a_known_wall_nearer_than_the_cameras_range_is_no_blindness(wall):
    pipeline = pipeline_of()
    pipeline.voxels.space.cells[:] = FREE
    fill(pipeline.voxels.space, (wall, -2, 0), (wall + 0.01, 2, 2))
    assert not pipeline.is_blind(observe(pipeline, 0.23))
    assert pipeline.is_blind(observe(pipeline, 0.23, (0, 0, 3)))


def test_an_arm_is_blind_only_where_its_map_has_something_to_see():
    pipeline, camera = pipeline_of(FR3, FR3.workspace), Camera.from_fov((32, 24), (1.2, 0.7), 0.1)
    FR3.vouch(space := pipeline.voxels.space, READY)
    away = np.add(READY, (0, 0, 0, 0, 0, 1.4, 0))

    def is_blind(state):
        return pipeline.is_blind(observe(pipeline, 0, state, FR3, camera))

    assert is_blind(READY) and is_blind(away)  # It has never seen anything.
    fill(space, (-2, -2, 0), (2, 2, 0.01))
    assert is_blind(READY) and not is_blind(away)


def test_the_robots_own_body_never_becomes_an_obstacle():
    pipeline, camera = pipeline_of(FR3, FR3.workspace), Camera.from_fov((32, 24), (1.2, 0.7), 0.01)
    assert not observe(pipeline, 0.05, READY, FR3, camera).frame.depth.any()
    assert OCCUPIED not in pipeline.voxels.space.cells


def test_a_snapshot_tells_what_was_observed_also_after_a_checkpoint():
    pipeline, restored = pipeline_of(), pipeline_of()
    seen = [observe(pipeline, 1, (x, 0, 0)) for x in (0, 0.05, 0.1)]
    pipeline.keep(seen[1])
    restored.restore(pipeline.state_dict())
    snapshot = restored.snapshot()
    assert snapshot.keyframe_poses == pytest.approx(seen[1].frame.pose[None])
    assert snapshot.track[:, 0] == pytest.approx([0.33, 0.38, 0.43])
