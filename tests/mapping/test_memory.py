from types import SimpleNamespace

import pytest
from mapping.stage import WALL, photograph, random_surfels

from trace_core.camera import Camera
from trace_core.errors import InputError
from trace_core.grid import Box
from trace_mapping import memory
from trace_mapping.keyframes import Keyframe
from trace_mapping.settings import SurfelSettings, VoxelSettings
from trace_mapping.store import SurfelStore
from trace_mapping.voxels import VoxelMap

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
    _, grids, surfels, keyframes = memory.estimate(ROOM, camera, VoxelSettings(), settings).values()
    store.add(random_surfels(1600))
    keyframe = Keyframe.of(photograph([WALL], camera=camera))
    assert grids > sum(
        each.nbytes for each in VoxelMap(ROOM, VoxelSettings()).state_dict().values()
    )
    assert 1 < surfels / sum(each.nbytes for each in store.state_dict().values()) < 3
    assert 1 < keyframes / (900 * (keyframe.color.nbytes + keyframe.depth.nbytes)) < 2
