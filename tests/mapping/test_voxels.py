from dataclasses import replace

import numpy as np
import pytest
from mapping.stage import AHEAD, WALL, photograph
from scipy.spatial.transform import Rotation

from trace_core.camera import Camera, Frame
from trace_core.errors import InputError
from trace_core.grid import Box
from trace_core.occupancy import FREE, OCCUPIED, UNKNOWN
from trace_core.poses import compose, invert, look_at, transform
from trace_core.snapshot import UNCERTAIN
from trace_mapping.settings import VoxelSettings
from trace_mapping.voxels import VoxelMap

WIDE = Camera.from_fov((128, 96), (1.05, 0.82))
BOX = Box([-0.53, -1.01, -1.02], [5.97, 0.99, 0.98])


def voxel_map(box=BOX, **changes):
    return VoxelMap(box, VoxelSettings(**{"size": 0.2, "fine_size": 0.05} | changes))


def cells_at(voxels, points):
    return voxels.space.cells[tuple(voxels.space.grid.index(np.array(points)).T)].tolist()


def classes_at(voxels, points):
    return voxels.classes()[tuple(voxels.grid.index(np.array(points)).T)].tolist()


def uniform(depth, camera=WIDE):
    return Frame(None, np.full((camera.height, camera.width), depth, np.float32), AHEAD, camera)


def on_axis(*distances):
    return [(x, 0.01, 0.01) for x in distances]


def published_change(grid, frame):
    """The change of log-odds, and which voxels are hit or passed."""
    camera, measured = frame.camera, frame.measured()
    points = camera.rays()[measured] * frame.depth[measured][:, None]
    index, hit = grid.index(transform(frame.pose, points)), np.zeros(grid.shape, bool)
    hit[tuple(index[grid.holds(index)].T)] = True
    centres = transform(invert(frame.pose), grid.centres())
    z = centres[..., 2]
    column, row, _ = np.moveaxis(np.rint(centres @ camera.matrix().T / z[..., None]), -1, 0)
    framed = (z > 0) & (column >= 0) & (column < camera.width) & (row >= 0) & (row < camera.height)
    depth = frame.depth[(row * framed).astype(int), (column * framed).astype(int)]
    passed = framed & ~hit & (z < np.minimum(depth, camera.far))
    evidence = 2.8 * np.clip(1 - 0.1 * np.linalg.norm(centres, axis=-1), 0, 1)
    return evidence * hit - evidence * passed, hit | passed


@pytest.mark.parametrize("seed", range(3))
def test_log_odds_follow_the_published_rule(seed):
    rng, camera = np.random.default_rng(seed), Camera(31, 23, 25, 28, 14.2, 12.1, far=2.5)
    voxels = voxel_map(Box([-1.5, -2, -1], [2.2, 1.7, 1.3]), denoise=False)
    expected, seen = np.zeros(voxels.grid.shape), np.zeros(voxels.grid.shape, bool)
    for _ in range(12):
        depth = rng.uniform(1.2, 2.4, (23, 31)) * rng.choice([0, 1, 1, 1, np.inf], (23, 31))
        turn = Rotation.from_quat(rng.normal(size=4)).as_matrix()
        frame = Frame(None, np.float32(depth), compose(turn, rng.uniform(-1.3, 1.3, 3)), camera)
        voxels.integrate(frame)
        change, touched = published_change(voxels.grid, frame)
        expected, seen = np.clip(expected + change, -4.5, 4.5), seen | touched
    # A point right on a border may round to either side of it.
    assert (np.abs(voxels.state_dict()["log_odds"] - expected) > 1e-4).sum() <= 2
    chance = 1 / (1 + np.exp(-expected))
    classes = np.select([~seen, chance <= 0.2, chance >= 0.8], [UNKNOWN, FREE, OCCUPIED], UNCERTAIN)
    assert (voxels.classes() != classes).sum() <= 2
    assert np.bincount(classes.ravel()).min() > 20


def test_a_wall_divides_free_from_unknown():
    voxels = voxel_map()
    voxels.integrate(photograph([WALL], camera=WIDE))
    points, expected = on_axis(-0.3, 0.5, 1.0, 1.4), [UNKNOWN, FREE, OCCUPIED, UNKNOWN]
    assert cells_at(voxels, points) == classes_at(voxels, points) == expected


def test_a_frame_may_update_only_the_fine_cells():
    voxels = voxel_map()
    voxels.integrate(uniform(1), coarse=False)
    assert cells_at(voxels, on_axis(1)) == [OCCUPIED] and (voxels.classes() == UNKNOWN).all()


@pytest.mark.parametrize("invalid", [0, -1, np.nan, -np.inf])
def test_invalid_depth_clears_nothing(invalid):
    voxels, frame = voxel_map(), uniform(invalid)
    voxels.integrate(frame)
    assert not voxels.space.cells.any() and not voxels.classes().any()
    frame.depth[:, :64] = 2
    voxels.integrate(frame)
    assert cells_at(voxels, [(1, 0.2, 0), (1, -0.2, 0)]) == [FREE, UNKNOWN]


@pytest.mark.parametrize("beyond", [np.inf, 3.0])
def test_an_empty_ray_clears_to_the_range_and_hits_nothing(beyond):
    voxels = voxel_map()
    voxels.integrate(uniform(beyond, replace(WIDE, far=2.0)))
    points = on_axis(0.5, 1.9, 2.2, 3)
    assert cells_at(voxels, points) == classes_at(voxels, points) == [FREE, FREE, UNKNOWN, UNKNOWN]
    assert OCCUPIED not in voxels.space.cells and OCCUPIED not in voxels.classes()


@pytest.mark.parametrize("seed", range(4))
def test_a_thin_leg_stays_occupied_from_any_distance(seed):
    rng = np.random.default_rng(seed)
    foot = np.array([*rng.uniform(0, 0.05, 2), 0])
    leg, voxels = (foot - (0.015, 0.015, 0.4), foot + np.array([0.015, 0.015, 0.4])), voxel_map()

    def look_from(distance):
        bearing = rng.uniform(-0.3, 0.3)
        eye = distance * np.array([np.cos(bearing), np.sin(bearing), rng.uniform(-0.1, 0.1)])
        voxels.integrate(photograph([leg], look_at(eye, rng.uniform(-0.05, 0.05, 3)), WIDE))

    def heights_held():
        near = voxels.space.crop(
            Box(foot - (0.02, 0.02, 0.15), foot + np.array([0.02, 0.02, 0.15]))
        )
        return (near.cells == OCCUPIED).any((0, 1)), (near.cells == FREE).all((0, 1))

    for distance in np.linspace(4.9, 0.6, 12):
        look_from(distance)
        assert not heights_held()[1].any(), distance
    for distance in np.linspace(0.6, 4.9, 24):
        look_from(distance)
        assert heights_held()[0].all(), distance


def test_a_removed_object_is_cleared():
    voxels, back = voxel_map(), ((2.5, -9, -9), (3, 9, 9))
    voxels.integrate(photograph([back, ((1, -0.2, -0.2), (1.3, 0.2, 0.2))], camera=WIDE))
    assert cells_at(voxels, on_axis(1)) == classes_at(voxels, on_axis(1)) == [OCCUPIED]
    voxels.integrate(photograph([back], camera=WIDE))
    assert (voxels.space.crop(Box([0.9, -0.25, -0.25], [1.4, 0.25, 0.25])).cells == FREE).all()
    assert classes_at(voxels, on_axis(1)) == [UNCERTAIN]
    voxels.integrate(photograph([back], camera=WIDE))
    assert classes_at(voxels, on_axis(1, 2.5)) == [FREE, OCCUPIED]


@pytest.mark.parametrize("height", [-0.368, -0.35, -0.322], ids=["low", "middle", "high"])
def test_glancing_rays_do_not_clear_the_floor(height):
    """The floor lies low, midway or high in its cells."""
    voxels, floor = voxel_map(), ((-9, -9, -1), (9, 9, height))
    voxels.integrate(photograph([floor], look_at([2.4, 0, 0.9], [2.5, 0, height]), WIDE))
    patch = voxels.space.crop(Box([2.2, -0.4, height], [2.8, 0.4, height]))
    assert (patch.cells == OCCUPIED).all()
    for x in np.linspace(-0.4, 2, 9):
        for above in (0.1, 0.35):
            pose = look_at([x, 0, height + above], [9, 0, height + above])
            voxels.integrate(photograph([floor], pose, WIDE))
    assert (patch.cells == OCCUPIED).all()
    assert cells_at(voxels, [(2.5, 0, height + 0.06)]) == [FREE]


def test_a_restored_map_carries_on_identically():
    first, second = voxel_map(), voxel_map()
    first.integrate(uniform(1))
    shared = second.space.cells
    second.restore(first.state_dict())
    for voxels in first, second:
        voxels.integrate(uniform(2))
    np.testing.assert_equal(second.state_dict(), first.state_dict())
    assert second.space.cells is shared and UNCERTAIN in second.classes()
    with pytest.raises(InputError, match="do not fit"):
        voxel_map(size=0.1).restore(first.state_dict())


@pytest.mark.parametrize("fault", [{"pose": np.full((4, 4), np.nan)}, {"depth": np.ones((4, 4))}])
def test_a_malformed_frame_is_refused(fault):
    with pytest.raises(InputError, match="finite pose, and depth of its camera's size"):
        voxel_map().integrate(replace(uniform(1), **fault))
