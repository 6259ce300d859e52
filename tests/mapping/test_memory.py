import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from mapping.stage import WALL, discs, photograph, random_surfels

from trace_core.camera import Camera
from trace_core.errors import InputError
from trace_core.grid import Box
from trace_mapping import memory
from trace_mapping.keyframes import Keyframe
from trace_mapping.settings import SurfelSettings, VoxelSettings
from trace_mapping.store import SurfelStore
from trace_mapping.surfel_map import SurfelMap
from trace_mapping.voxels import VoxelMap
from trace_mission.run_folder import RunFolder

ROOM = Box([0, 0, 0], [6, 5, 3])


@pytest.fixture(autouse=True)
def container_limit(monkeypatch, tmp_path):
    """A machine of 8 GB, and the file in which a container would state its limit."""
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: SimpleNamespace(total=8e9))
    monkeypatch.setattr(memory, "_CONTAINER_LIMIT", tmp_path / "memory.max")
    return tmp_path / "memory.max"


def check(box=ROOM, side=512, size=0.2, **changes):
    surfels = SurfelSettings(**{"max_surfels": 3_000_000, "max_keyframes": 900} | changes)
    memory.check_memory(
        box, Camera.from_fov((side, side), (1, 1)), VoxelSettings(size=size), surfels
    )


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"side": 4096}, "surfels.max_keyframes"),
        ({"box": None, "max_surfels": 10**8}, "surfels.max_surfels"),
        ({"size": 0.01}, "voxels.size"),
    ],
)
def test_what_cannot_fit_is_refused_by_its_largest_part(changes, named):
    with pytest.raises(InputError, match=rf"there are 8\.0 GB.*{named}"):
        check(**changes)


def test_a_save_that_might_not_fit_is_announced(container_limit, caplog):
    container_limit.write_text("4000000000\n")
    check()
    assert not caplog.text
    check(box=Box([0, 0, 0], [50, 50, 3]))
    assert "there are 4.0 GB. 3.9 GB of that is for the final save" in caplog.text


def test_the_estimate_covers_the_arrays_of_a_save(tmp_path):
    settings = SurfelSettings(max_surfels=250 * 250)
    x, y = np.mgrid[:250, :250].reshape(2, -1) * settings.seed_spacing
    floor = discs(np.column_stack([x, y, 0 * x + 0.01]), (1, 0, 0, 0), scale=(0.026, 0.026))
    surfels = SurfelMap.from_surfels(floor, settings)
    SurfelMap.from_surfels(random_surfels(9)).mesh()  # loads the kernels
    tracemalloc.start()
    mesh = RunFolder(tmp_path).save_map(surfels, np.eye(4))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    camera = Camera.from_fov((64, 64), (1, 1))
    *_, save = memory.estimate(None, camera, VoxelSettings(), settings).values()
    assert len(mesh.triangles) > 7 * len(surfels)
    assert save / 3 < peak < save


def test_a_containers_limit_counts(container_limit):
    container_limit.write_text("max\n")
    check()
    container_limit.write_text("1000000000\n")
    with pytest.raises(InputError, match=r"there are 1\.0 GB"):
        check()


@pytest.mark.parametrize("side", [6000, 1e30, float("inf"), float("nan")])
def test_a_huge_box_is_refused_before_anything_is_allocated(side):
    with pytest.raises(InputError, match="Is it in metres"):
        VoxelMap(Box([0, 0, 0], [side] * 3), VoxelSettings())


def test_the_estimate_covers_what_is_stored():
    camera, store = Camera.from_fov((512, 512), (1, 1)), SurfelStore()
    settings = SurfelSettings(max_surfels=1600, max_keyframes=900)
    parts = memory.estimate(ROOM, camera, VoxelSettings(), settings)
    _, grids, surfels, keyframes, _ = parts.values()
    store.add(random_surfels(1600))
    keyframe = Keyframe.of(photograph([WALL], camera=camera))
    assert grids > sum(
        each.nbytes for each in VoxelMap(ROOM, VoxelSettings()).state_dict().values()
    )
    assert 1 < surfels / sum(each.nbytes for each in store.state_dict().values()) < 3
    assert 1 < keyframes / (900 * (keyframe.color.nbytes + keyframe.depth.nbytes)) < 2
