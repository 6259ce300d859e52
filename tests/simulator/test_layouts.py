import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from simulator.worlds import FREE, GO2, world_of

from trace_io.scenes.model import join
from trace_sim_bridge.layouts import homes
from trace_sim_bridge.layouts.interior import WALL


def test_a_room_has_42_square_metres_and_repeats_with_its_seed():
    first, again, other = (homes.room(np.random.default_rng(seed)) for seed in (1, 1, 2))
    assert first.rooms[0].extent[:2].prod() == pytest.approx(42)
    assert np.array_equal(join(first.parts)[0], join(again.parts)[0])
    assert first.rooms[0].extent[0] != other.rooms[0].extent[0]


@pytest.mark.parametrize("seed", range(3))
def test_a_flat_is_closed_and_a_go2_can_enter_every_room(seed):
    world, rng = world_of(f"flat:{seed}", GO2), np.random.default_rng(0)
    eyes = GO2.staging().workspace(world).draw(2000, rng)[:, :3, 3]
    assert len(world.rooms) == 6
    assert all(room.contains(eyes).any() for room in world.rooms)
    assert np.isfinite(world.scene.cast(eyes[:, None], rng.normal(size=(50, 3))).distance).all()


def test_doors_are_80_cm_wide_and_one_room_is_three_doors_deep():
    home, scene = homes.flat(np.random.default_rng(2)), world_of("flat:2").scene
    reached, joined = {0}, []
    for door in home.doors:
        across, through = np.eye(3)[1 - door.axis], np.eye(3)[door.axis] * [[0.3], [-0.3]]
        middle = door.centre + np.array([0, 0, 0.3])
        assert scene.cast(middle, across * [[1], [-1]]).distance.sum() == pytest.approx(0.8)
        joined.append(
            {k for k, room in enumerate(home.rooms) if room.contains(middle + through).any()}
        )
    for _ in range(2):
        reached = reached.union(*(pair for pair in joined if pair & reached))
    assert 2 < len(reached) < 6


def test_a_building_has_60_rooms_on_1000_square_metres_and_a_way_to_each(monkeypatch):
    monkeypatch.setattr(homes, "_furnished", lambda rooms, doors, *_: (rooms, doors))
    rooms, doors = homes.building(np.random.default_rng(0))
    assert len(rooms) == 60
    assert sum((room.extent[:2] + WALL).prod() for room in rooms) == pytest.approx(1000)
    sides = np.array([door.centre + np.eye(3)[door.axis] * [[0.3], [-0.3]] for door in doors])
    touches = np.array([room.contains(sides).any(1) for room in rooms])
    assert (touches.sum(0) == 2).all()
    assert len(doors) > 65
    assert connected_components(touches @ touches.T)[0] == 1


def test_the_saved_mesh_has_the_scenes_colours():
    world = world_of("room")
    mesh, frame = world.scene.mesh(), world.truth(FREE.camera_poses(world.start))
    pose = frame.pose
    hits = world.scene.cast(pose[:3, 3], world.camera.rays() @ pose[:3, :3].T)
    coarse = mesh.colors[mesh.triangles[hits.triangle]].mean(2)
    assert np.abs(coarse - frame.color).mean() < 12
