"""Work is shared among threads without changing any result."""

import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from trace_mapping.raster import layout as at
from trace_mapping.raster.batches import reserve
from trace_mapping.raster.jobs import next_job
from trace_mapping.raster.layout import Tape

MAPPING = """
import hashlib, numba, numpy as np
from mapping.stage import WALL, from_aside, photograph
from trace_core.camera import Camera
from trace_core.grid import Box
from trace_mapping.settings import SurfelSettings, VoxelSettings
from trace_mapping.surfel_map import SurfelMap
from trace_mapping.voxels import VoxelMap

camera, post = Camera.from_fov((130, 100), (1.2, 1.0)), ((0.6, -0.1, -0.2), (0.7, 0.1, 0.2))
views = [from_aside(1.0, aside) for aside in (0.5, 0.0, -0.3)]
frames = [photograph([WALL, post][: 2 - i // 2], view, camera) for i, view in enumerate(views)]
voxels = VoxelMap(Box([-1, -2, -1], [2, 2, 1]), VoxelSettings())
surfels = SurfelMap(SurfelSettings(backend="cpu"))
for frame in frames:
    voxels.integrate(frame)
    surfels.add([frame])
    surfels.train(3)
assert surfels.training_views > 3 and len(surfels) > 500
results = *voxels.state_dict().values(), *surfels.surfels(), *surfels.render(camera, views[1])
print(numba.get_num_threads(), [hashlib.sha256(each.tobytes()).hexdigest() for each in results])
"""


@numba.njit
def take(jobs, thread, count):
    return next_job(jobs, thread, count)


@numba.njit
def room_for(tape, thread, pairs):
    return reserve(tape, thread, pairs)


def mapped_on(threads):
    changes = {"NUMBA_NUM_THREADS": str(threads), "PYTHONPATH": str(Path(__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, "-c", MAPPING], env=os.environ | changes, capture_output=True, text=True
    )
    assert done.stdout.startswith(f"{threads} "), done.stderr
    return done.stdout.partition(" ")[2]


def test_a_map_is_the_same_on_any_number_of_threads():
    assert mapped_on(5) == mapped_on(1)


@pytest.mark.parametrize(("threads", "count"), [(1, 7), (2, 9), (5, 3), (4, 0), (7, 100)])
def test_every_job_is_taken_once(threads, count):
    jobs, turns = np.zeros((threads, 16), np.int64), np.random.default_rng(0).integers
    taken = [take(jobs, turns(threads), count) for _ in range(count + 5)]
    assert sorted(taken[:count]) == list(range(count)) and set(taken[count:]) == {count}


def test_a_thread_helps_from_the_far_end_of_anothers_share():
    jobs = np.zeros((2, 16), np.int64)
    assert [take(jobs, thread, 6) for thread in (0, 0, 0, 0, 1, 0)] == [0, 1, 2, 5, 3, 4]


def test_threads_fill_their_own_stretch_of_tape_and_then_the_others():
    unused = np.zeros((0, 0))
    tape = Tape(
        unused, np.zeros(240 + 2 * at.QUEUE, np.uint16), unused, np.zeros((2, 16), np.int64)
    )
    asked = (1, 60), (1, 60), (0, 30), (0, 30), (0, 30)
    assert [room_for(tape, *request) for request in asked] == [120, 0, 68, 188, -1]
    assert tape.usage[:, at.ASKED].tolist() == [90, 120]
    assert tape.usage[:, at.MISSED].tolist() == [38, 0]
