import numpy as np
import pytest
from simulator.worlds import FR3, FREE, GO2, ROOM, boxes, world_of

from trace_eval.scores.motion import score_motion
from trace_robots.platforms.fr3.model import READY

LEG = (3, 2, 0), (3.03, 2.03, 0.6)
SHELF = (4, 0, 0.5), (5, 1, 0.52)


@pytest.fixture
def room(tmp_path):
    return boxes(tmp_path / "room.ply", ROOM, LEG, SHELF)


def test_a_point_that_crosses_a_leg_collides_going_in_and_out(room):
    world = world_of(room, start=(1, 2, 1))
    states = np.linspace((2, 2.01, 0.3, 0, 0), (4, 2.01, 0.3, 1, 0), 42)
    scores = score_motion(world, FREE, states, np.linspace(0, 4, 42))
    assert (scores["collisions"], scores["min_clearance_m"]) == (2, 0)
    assert (scores["turning_rad"], scores["peak_turn_rate_rad_s"]) == pytest.approx((1, 0.25))
    states[:, 1] = 2.13
    scores = score_motion(world, FREE, states)
    assert (scores["collisions"], scores["min_clearance_m"]) == (0, pytest.approx(0.1, abs=1e-4))


@pytest.mark.parametrize(
    ("start", "end", "gap"),
    [
        ((2, 2.305, 0), (4, 2.305, 0), 0.015),  # past the leg
        ((2, 2.285, 0), (4, 2.285, 0), 0),  # brushing it
        ((3.01, 2.01, 0), (3.01, 2.01, 0), 0),  # astride it
        ((3.015, 2.5, 0), (3.015, 2.5, 3), 0),  # a corner swings into it
        ((4.5, 2, 0), (4.5, 0.5, 0), 0.05),  # under the shelf
    ],
)
def test_the_go2s_box(room, start, end, gap):
    world = world_of(room, GO2, start=(1.5, 2, 0))
    scores = score_motion(world, GO2, np.linspace(start, end, 40))
    assert scores["min_clearance_m"] == pytest.approx(gap, abs=1e-3)
    assert (scores["collisions"] > 0) == (gap == 0)


def test_the_go2s_clearance_equals_brute_force(room):
    world, rng = world_of(room, GO2, start=(1.5, 2, 0)), np.random.default_rng(0)
    leg = np.stack(np.meshgrid(*np.linspace(*LEG, 31).T[:2]), -1).reshape(-1, 2)
    for x, y, yaw in rng.uniform((2.5, 1.5, -3), (3.5, 2.5, 3), (25, 3)):
        local = (leg - (x, y)) @ [[np.cos(yaw), -np.sin(yaw)], [np.sin(yaw), np.cos(yaw)]]
        true = np.linalg.norm((np.abs(local) - (0.42, 0.26)).clip(0), axis=1).min()
        found = GO2.staging().clearances(world, np.array([[x, y, yaw]]))[0]
        assert found == pytest.approx(true, abs=2e-3)


def test_a_drop_is_a_collision(tmp_path):
    stage = world_of(boxes(tmp_path / "stage.ply", ((0, 0, -1), (6, 6, 0))), GO2, start=(3, 3, 0))
    assert score_motion(stage, GO2, np.linspace((3, 3, 0), (5.5, 3, 0), 50))["collisions"] == 0
    assert score_motion(stage, GO2, np.linspace((3, 3, 0), (5.8, 3, 0), 50))["collisions"] == 1


def test_the_arm_touches_the_table_but_not_its_own_column():
    world = world_of("tabletop", FR3)
    assert score_motion(world, FR3, np.stack([READY, world.start]))["min_clearance_m"] > 0.02
    lowered = np.linspace(READY, READY + np.array([1, 2, 0, 0, 0, 0, 0]), 40)
    assert score_motion(world, FR3, lowered)["collisions"] == 1


def test_rooms_entered():
    world = world_of("flat")
    states = np.array([[*(room.lower + room.upper) / 2, 0, 0] for room in world.rooms[:4]])
    scores = score_motion(world, FREE, states)
    assert (scores["rooms"], scores["rooms_entered"]) == (6, 4)
