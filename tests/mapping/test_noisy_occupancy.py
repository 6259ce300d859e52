"""The gate's cells under a stereo camera's noise, smear and ghost points."""

import numpy as np
import pytest
from mapping.walks import BOX, NOSE, Walk
from robots.rigs import GO2

from trace_core.camera import Camera
from trace_core.grid import Box
from trace_core.occupancy import OCCUPIED
from trace_mapping.depth_filter import without_ghosts
from trace_sim_bridge.stereo import StereoNoise


@pytest.mark.parametrize("seed", range(3))
def test_a_door_of_eighty_centimetres_keeps_its_width(seed):
    x, y = np.random.default_rng(seed).uniform((2.5, -0.025), (2.55, 0.025))
    jambs = ((x, y + 0.4, 0), (x + 0.15, 3, 2)), ((x, -3, 0), (x + 0.15, y - 0.4, 2))
    walk = Walk(blocks=jambs, seed=seed)
    assert walk.go((0.2, y, 0), (x + 0.3, y, 0))
    field = GO2.distance_field(walk.space, BOX)
    doorway = field.values[field.grid.window(Box((x - 0.3, -1, 0), (x + 0.6, 1, 0)))[1]]
    assert (doorway > 0).all(0).sum() >= 14


def test_jambs_that_a_wrong_pose_has_thickened_are_trimmed_and_the_walls_stay():
    def jambs(half):
        return ((2.03, half, 0), (2.2, 3, 2)), ((2.03, -3, 0), (2.2, -half, 2))

    def blocked(y):
        return (walk.space.crop(Box((2, y, 0.2), (2.2, y, 0.4))).cells == OCCUPIED).any()

    walk = Walk(seed=0)
    walk.show(*jambs(0.36))
    assert walk.go((0.4, 0, 0)) and blocked(0.375) and blocked(-0.375)
    walk.show(*jambs(0.41))
    assert walk.go((0.8, 0, 0))
    assert not (blocked(0.375) or blocked(-0.375)) and blocked(0.425) and blocked(-0.425)


@pytest.mark.parametrize("seed", range(3))
def test_a_leg_of_three_centimetres_counts_from_near_and_then_from_afar(seed):
    x, y = np.random.default_rng(seed).uniform((1.9, -0.25), (2, 0.22))
    walk = Walk(blocks=[((x, y, 0), (x + 0.03, y + 0.03, 0.6))], seed=seed)
    assert not walk.go((x, 0, 0))
    assert GO2.clearance <= x - (walk.state[0] + NOSE) < 0.3
    walk.state[0] = -1
    for _ in range(10):
        walk.look()
    leg = walk.space.crop(Box((x, y, 0.05), (x + 0.03, y + 0.03, 0.4)))
    assert (leg.cells == OCCUPIED).any((0, 1)).all()


@pytest.mark.parametrize("seed", [None, 0, 1])
@pytest.mark.parametrize("x", [1.9, 2.8])
def test_a_person_blocks_the_way_at_once_and_leaves_nothing(x, seed):
    walk = Walk(seed=seed)
    assert walk.go((0.4, 0, 0)) and walk.is_open(x, 0, 0)
    for y in np.linspace(-1.5, 1.5, 21):
        walk.show(((x, y - 0.15, 0), (x + 0.3, y + 0.15, 1.7)))
        walk.look()
        assert abs(y) > 0.35 or not walk.is_open(x, 0, 0)
    walk.show()
    for _ in range(10):  # Holes in the depth hide a cell now and then.
        walk.look()
    assert walk.go((x, 0, 0))
    assert OCCUPIED not in walk.space.crop(Box((x - 0.3, -0.5, 0.05), (x + 0.6, 0.5, 0.5))).cells


def test_feet_leave_no_trail_before_a_glossy_floor_but_a_low_box_stays():
    walk = Walk(blocks=[((2.0, 0.4, 0), (2.3, 0.7, 0.12))], seed=0)
    descent = walk.camera.rays()[..., 1]
    walk.spoil = lambda depth: np.where((depth > 2.6) & (depth * descent > 0.15), 0, depth)
    assert walk.go((0.2, 0, 0))
    for y in np.linspace(-0.3, 0.9, 13):
        walk.show(((2.0, y - 0.1, 0), (2.2, y + 0.1, 1.7)))
        walk.look()
    walk.show()
    for _ in range(10):
        walk.look()
    trail = walk.space.crop(Box((1.8, -0.5, 0.05), (2.4, 0.1, 0.5))).cells
    assert (trail == OCCUPIED).sum() < 4
    assert (
        (walk.space.crop(Box((1.95, 0.45, 0.05), (2.1, 0.65, 0.1))).cells == OCCUPIED).any(0).all()
    )


@pytest.mark.parametrize("seed", range(5))
def test_ghost_points_are_dropped_and_surfaces_stay(seed):
    rng, camera = np.random.default_rng(seed), Camera.from_fov((424, 240), np.radians((69, 42)))
    stereo = StereoNoise(noise=0.002).varied(rng)
    truth = np.minimum(0.35 / camera.rays()[..., 1].clip(0.01), 3).astype(np.float32)
    truth[:150, 100:200] = truth[:150, 300:307] = 1.3
    measured = stereo.measure(truth, camera, rng)
    kept = without_ghosts(measured, 0.0036)

    def ghosts(depth):
        return ((depth[:130] > 1.4) & (depth[:130] < 2.75)).sum()

    def leg(depth):
        return ((depth[:140, 300:307] > 0) & (depth[:140, 300:307] < 1.35)).any(1)

    assert ghosts(measured) > 200 and ghosts(kept) < 0.01 * ghosts(measured)
    assert (kept == measured)[160:, 3:-3].mean() > 0.98
    assert np.array_equal(leg(kept), leg(measured)) and leg(kept).mean() > 0.7


def test_the_smear_of_an_edge_just_outside_the_image_is_dropped():
    depth = np.full((240, 424), 3, np.float32)
    depth[:, -25:] = 0  # the stereo shadow of a near jamb
    depth[:, -2:] = 1.7
    assert set(np.unique(without_ghosts(depth, 0.0036))) == {0, 3}
