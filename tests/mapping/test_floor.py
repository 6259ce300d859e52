"""What a ground robot takes for floor, with a perfect camera and with a shaken stereo one."""

import numpy as np
import pytest
from mapping.walks import NOSE, Walk
from robots.rigs import GO2

from trace_core import poses
from trace_core.grid import Box, Grid
from trace_core.occupancy import OCCUPIED
from trace_core.snapshot import SurfelSummary
from trace_mapping.floor.climb import Climb
from trace_mapping.floor.relief import summary_over_floor

EDGE, TEN_DEGREES = 1.72, np.tan(np.radians(10))
SEEDS = pytest.mark.parametrize("seed", [None, 0], ids=["ideal", "field"])


def floor(*corners):
    """Level up to the edge, then through (metres past it, z) corners, then level again."""
    shifted = [(EDGE + x + 1e-4 * n, z) for n, (x, z) in enumerate([(0, 0), *corners])]
    return [(-2, 0), *shifted, (7, corners[-1][1])]


PASSABLE = {
    "slope of 1%": [(-2, -0.02), (7, 0.07)],
    "ramp up": floor((1, TEN_DEGREES)),
    "ramp down": floor((1, -TEN_DEGREES)),
    "threshold": floor((0, 0.04), (0.12, 0.04), (0.12, 0)),
    "step down": floor((0, -0.04)),
}
IMPASSABLE = {
    "kerb": floor((0, 0.07)),
    "stairs": floor((0, 0.16), (0.28, 0.16), (0.28, 0.32)),
    "kerb down": floor((0, -0.07)),
    "drop": floor((0, -3)),
    "trench": floor((0, -0.3), (0.18, -0.3), (0.18, 0)),
    "steep way down": floor((1, -0.33)),
}


@SEEDS
@pytest.mark.parametrize("name", PASSABLE)
def test_it_goes_over(name, seed):
    assert Walk(PASSABLE[name], seed=seed).go((EDGE + 1, 0, 0))


@SEEDS
@pytest.mark.parametrize("name", IMPASSABLE)
def test_it_stops_short_of(name, seed):
    walk = Walk(IMPASSABLE[name], seed=seed)
    assert not walk.go((EDGE, 0, 0))
    assert 0 < EDGE - (walk.state[0] + NOSE) < 0.35
    assert not any(walk.is_open(EDGE, y, 0) for y in np.linspace(-0.5, 0.5, 11))


@SEEDS
def test_a_ramp_at_the_images_edge_leaves_no_obstacles(seed):
    walk = Walk(PASSABLE["ramp up"], seed=seed)
    assert walk.go((1, 0, 0))
    for walk.state in np.linspace((1, 0, -1.5), (1, 0, 1.5), 30):
        walk.look()
    over_ramp = walk.space.crop(Box((EDGE, -0.7, 0.03), (EDGE + 1, 0.7, 0.4))).cells
    assert (over_ramp == OCCUPIED).sum() < 5


@SEEDS
def test_a_book_is_no_threshold(seed):
    walk = Walk(blocks=[((EDGE, -0.1, 0), (EDGE + 0.2, 0.1, 0.04))], seed=seed)
    assert not walk.go((EDGE, 0, 0)) and walk.state[0] + NOSE < EDGE


@SEEDS
def test_a_low_foot_is_no_threshold_although_it_hides_the_floor_up_to_a_wall(seed):
    foot, wall = ((2.0, -0.14, 0), (2.28, 0.14, 0.03)), ((2.34, -3, 0), (2.5, 3, 2))
    walk = Walk(blocks=[foot, ((2.125, -0.015, 0), (2.155, 0.015, 1.3)), wall], seed=seed)
    assert walk.go((0.8, 0, 0))
    rim = walk.space.crop(Box((2.01, -0.1, 0.05), (2.09, 0.1, 0.06))).cells
    assert (rim == OCCUPIED).mean() > 0.7


def test_false_marks_on_a_threshold_go_when_its_floor_is_seen():
    walk = Walk(PASSABLE["threshold"], seed=0)
    assert walk.go((0.3, 0, 0))
    walk.space.crop(Box((EDGE, -0.2, 0.04), (EDGE + 0.1, 0.2, 0.06))).cells[:, ::3] = OCCUPIED
    assert not walk.is_open(EDGE, 0, 0) and walk.go((EDGE + 1, 0, 0))


@SEEDS
def test_it_stays_on_a_ramp_whose_side_is_a_drop(seed):
    """The ramp leads down into a cutting, so the floor goes on at both heights."""
    bank = (EDGE, 0.5, -1), (7, 3, 0)
    walk = Walk(floor((2, -2 * TEN_DEGREES)), [bank], seed=seed)
    assert walk.go((EDGE + 0.8, 0, 0))
    assert not any(walk.is_open(x, 0.5, 0) for x in EDGE + np.linspace(0.4, 2, 9))


def test_the_bodys_box_follows_the_floor():
    """A beam 0.6 m above the start is only 0.42 m above the top of the ramp."""
    walk = Walk(PASSABLE["ramp up"], [((3.2, -2, 0.6), (3.3, 2, 0.7))])
    assert not walk.go((3.2, 0, 0)) and 2.4 < walk.state[0] < 3.2 - NOSE


def test_floor_without_depth_is_not_entered_and_the_reason_is_given(caplog):
    walk = Walk()
    assert not caplog.text
    walk.spoil = lambda depth: depth * (np.arange(len(depth)) < 0.55 * len(depth))[:, None]
    assert not walk.go((5, 0, 0))
    assert caplog.text.count("the floor ahead gives no depth") == 1


def test_a_checkpoint_without_floor_or_nearness_is_taken():
    walk, later = Walk(seed=0), Walk(seed=0)
    walk.go((0.5, 0, 0))
    state = walk.pipeline.state_dict()
    old = {key: state[key] for key in state if not key.endswith(("floor", "nearness"))}
    later.pipeline.restore({key: old[key] for key in old if "climb" not in key})
    assert len(old) == len(state) - 2 and np.array_equal(later.space.cells, walk.space.cells)
    later.state = walk.state
    assert later.go((1, 0, 0))


@pytest.mark.parametrize(("degrees", "given", "rise"), [(8, 0, 0.281), (8, 1, 0.281), (1, 0, 0)])
def test_height_is_rebuilt_from_the_tilt_unless_it_is_given(degrees, given, rise):
    climb, slope = Climb(GO2, 0.025), np.radians(degrees)
    mounting = GO2.camera_poses(np.zeros(3))
    middle, heights = np.array([0, 0, mounting[2, 3]]), []
    for x in np.linspace(0, 2, 101):
        cos, sin = np.cos(slope), np.sin(slope)
        turn = np.array([[cos, 0, -sin], [0, 1, 0], [sin, 0, cos]])
        body = poses.compose(turn, middle - turn @ middle + (x, 0, given * x * np.tan(slope)))
        heights.append(climb.apply(body @ mounting)[2, 3])
    assert heights[-1] - heights[0] == pytest.approx(rise, abs=0.01)


def test_surfels_are_summarised_by_their_height_above_the_floor():
    grid, floors = Grid.covering(Box((0, 0, 0), (0.6, 0.2, 1)), 0.2), np.array([-0.39, 0.01, 0.35])

    def summarise(tall):
        summary = SurfelSummary.empty(tall)
        points = np.column_stack([(0.1, 0.3, 0.5), np.zeros(3), floors])
        summary.number[tuple(tall.index(points).T)] = 1, 2, 3
        return summary

    number = summary_over_floor(summarise, grid, np.rint(floors / 0.2).astype(int)[:, None]).number
    assert number[:, 0, 0].tolist() == [1, 2, 3] and not number[..., 1:].any()
