import numpy as np
import pytest
from robots.rigs import CAMERA, FR3, GO2, HALL, cell, fill, hall, through

from trace_core.errors import InputError, MissionFault
from trace_core.grid import Box, Grid
from trace_core.occupancy import OCCUPIED, UNKNOWN, OccupancyGrid
from trace_core.trajectory import Trajectory
from trace_robots.gate import Gate
from trace_robots.platforms.fr3.model import READY
from trace_robots.settings import GateSettings


def fly(*positions):
    return through(CAMERA, *[(*position, 0, 0) for position in positions])


def gate_of(robot, **settings):
    return Gate(robot, GateSettings(**settings))


def test_a_clear_trajectory_passes_untouched():
    trajectory = fly((0, 0, 1), (2, 1, 1))
    admitted, result = gate_of(CAMERA).admit(hall(), trajectory)
    assert admitted is trajectory and result == (len(trajectory), None)


@pytest.mark.parametrize("kind", [OCCUPIED, UNKNOWN])
def test_a_thin_wall_between_two_clear_states_is_found(kind):
    space = hall()
    fill(space, (1.01, -2, 0), (1.02, 2, 2), kind)
    leap = Trajectory(np.array([[0, 0, 1, 0, 0], [2, 0, 1, 0, 0.0]]), np.arange(2.0), np.ones(2))
    result = gate_of(CAMERA).check(space, leap)
    assert result.count == 1 and 0.8 < result.blocked[0] < 0.9


def test_a_whole_turn_between_two_equal_poses_is_swept():
    space = hall()
    fill(space, (0, 0.43, 0.1), (0.01, 0.44, 0.2))
    spin = Trajectory(np.array([[0, 0, 0], [0, 0, 2 * np.pi]]), np.arange(2.0), np.ones(2))
    assert gate_of(GO2).check(space, spin).count == 1


@pytest.mark.parametrize("seed", range(8))
def test_what_passes_keeps_its_clearance_and_is_as_long_as_can_be(seed):
    rng, space = np.random.default_rng(seed), hall()
    obstacles = rng.uniform((0.5, -1, 0.5), (3, 1, 1.5), (40, 3))
    space.cells[tuple(space.grid.index(obstacles).T)] = OCCUPIED
    trajectory = fly((0, 0, 1), *rng.uniform((0, -1, 0.5), (3, 1, 1.5), (6, 3)))
    admitted, result = gate_of(CAMERA).admit(space, trajectory)
    gaps = np.linalg.norm(admitted.states[:, None, :3] - obstacles, axis=-1)
    assert gaps.min() >= CAMERA.clearance
    assert np.linalg.norm(result.blocked[:3] - obstacles, axis=-1).min() < CAMERA.clearance + 0.09
    assert admitted.keyframes[-1]


def test_the_robot_stays_in_the_users_box():
    admitted, _ = gate_of(CAMERA).admit(hall(), fly((0, 0, 1), (0, 5, 1)))
    assert 1.7 < admitted.states[-1, 1] <= HALL.upper[1] - CAMERA.clearance


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e12])
@pytest.mark.parametrize("enabled", [True, False])
def test_a_state_that_cannot_be_checked_is_refused(value, enabled):
    trajectory = fly((0, 0, 1), (1, 0, 1))
    trajectory.states[7, 3] = value
    admitted, result = gate_of(CAMERA, enabled=enabled).admit(hall(), trajectory)
    assert result.count == len(admitted) == 7
    assert np.isfinite(admitted.times).all() and np.isfinite(result.blocked).all()


def test_a_non_finite_plan_is_a_fault():
    with pytest.raises(MissionFault, match="non-finite"):
        fly((0, 0, 1), (np.nan, 0, 1))


def test_a_disabled_gate_passes_a_collision():
    assert gate_of(CAMERA, enabled=False).check(hall(), fly((0, 0, 1), (0, 0, -1))).blocked is None


def test_cells_too_fine_for_the_body_are_refused_by_name():
    space = OccupancyGrid.unknown(Grid.covering(Box([0, 0, 0], [1, 1, 1]), 0.02))
    with pytest.raises(InputError, match="too fine"):
        gate_of(GO2).admit(space, through(GO2, (0, 0, 0), (1, 0, 0)))


def test_a_recheck_finds_a_new_obstacle_in_time_to_brake():
    space, gate = hall(), gate_of(GO2)
    planned = trajectory = through(GO2, (0, 0, 0), (3, 0, 0))
    fill(space, (2.5, 0, 0.1), (2.51, 0.01, 0.11))
    index = 0
    while index < len(trajectory):
        trajectory, _ = gate.recheck(space, trajectory, index)
        index += 1
    assert 1.85 < trajectory.states[-1, 0] < 2.5 - 0.42 - GO2.clearance
    assert trajectory.times[:20] == pytest.approx(planned.times[:20])
    assert trajectory.times == pytest.approx(GO2.times(trajectory.states))


def test_a_robot_inside_its_clearance_may_leave_but_not_close_in():
    space, gate = hall(), gate_of(CAMERA)
    fill(space, (0.11, -2, 0), (0.12, 2, 2))
    assert CAMERA.margins(space, np.array([[0, 0, 1, 0, 0.0]])) < 0
    assert gate.check(space, fly((0, 0, 1), (-1, 0, 1))).blocked is None
    assert gate.check(space, through(CAMERA, (0, 0, 1, 0, 0), (0, 0, 1, 3, 0))).blocked is None
    assert gate.check(space, fly((0, 0, 1), (1, 0, 1))).count == 1
    returning, _ = gate.admit(space, fly((0, 0, 1), (-1, 0, 1), (0, 0, 1)))
    assert CAMERA.margins(space, returning.states[-1:]) >= 0


def test_repeated_escapes_cannot_creep_into_a_wall():
    space, gate, position = hall(), gate_of(CAMERA), np.array([0, 0, 1.0])
    fill(space, (0.16, -2, 0), (0.17, 2, 2))
    for _ in range(100):
        position = gate.admit(space, fly(position, position + np.eye(3)[0] / 500))[0].states[-1, :3]
    assert 0.15 - position[0] > CAMERA.clearance / 2


def test_nothing_moves_through_space_of_which_nothing_is_known():
    space = OccupancyGrid.unknown(hall().grid)
    assert gate_of(CAMERA).check(space, fly((0, 0, 1), (0.3, 0, 1))).count == 1


def test_nearness_to_an_obstacle_excuses_no_joint_limit():
    space, start = cell(), READY.copy()
    start[6] = FR3.upper[6] - 0.001
    beside_the_shoulder = np.array([0, 0.15, 0.333])
    fill(space, beside_the_shoulder, beside_the_shoulder)
    assert FR3.map_margins(space, start[None]) < -0.01
    assert gate_of(FR3).check(space, through(FR3, start, start + np.eye(7)[6] / 200)).count == 1


def walked_into_a_corner():
    """A Go2 whose way in has since become too narrow for its clearance."""
    space, gate = hall(), gate_of(GO2)
    for state in through(GO2, (0, 0, 0), (2, 0, 0)).states:
        gate.passed(space, state)
    fill(space, (2.56, -2, 0), (2.57, 2, 1))
    for side in (-1, 1):
        fill(space, (1.7, side * 0.43, 0), (2.4, side * 0.43, 1))
    fill(space, (1.3, 0.33, 0), (1.4, 0.33, 0.1))
    return space, gate, np.array([2.0, 0, 0])


def test_only_the_gates_own_recovery_may_back_out_through_a_narrowed_track():
    space, gate, state = walked_into_a_corner()
    assert gate.check(space, through(GO2, state, (1.5, 0, 0))).blocked is not None
    look, back = gate.recovery(space, state), gate.recovery(space, state)
    assert (look.waypoints[:, :2] == state[:2]).all()
    admitted, result = gate.admit(space, GO2.trajectory(back))
    assert result.blocked is None
    assert admitted.states[-1] == pytest.approx((1.5, 0, 0), abs=0.05)


def test_a_lamp_that_shows_only_after_it_was_passed_does_not_shut_the_robot_in():
    space, gate, state = walked_into_a_corner()
    fill(space, (1.3, 0.33, 0), (1.4, 0.33, 1))
    assert GO2.map_margins(space, np.array([[1.5, 0, 0]])) < -GO2.clearance
    admitted, _ = gate.admit(space, GO2.trajectory(gate.recovery(space, state)))
    assert admitted.states[-1] == pytest.approx((1.5, 0, 0), abs=0.05)


def test_the_way_back_is_known_when_a_real_robot_starts_it_a_little_off():
    space, gate, state = walked_into_a_corner()
    gate.recovery(space, state)
    waypoints = gate.recovery(space, state).waypoints
    assert gate.check(space, through(GO2, state + 0.004, *waypoints[1:])).blocked is None


def test_backing_out_stops_for_what_has_stepped_onto_the_track():
    space, gate, state = walked_into_a_corner()
    fill(space, (1.3, 0, 0.1), (1.31, 0.01, 0.3))
    gate.recovery(space, state)
    admitted, _ = gate.admit(space, GO2.trajectory(gate.recovery(space, state)))
    assert admitted.states[-1, 0] - 0.42 > 1.35


def test_recovery_gives_up_until_the_robot_has_got_away():
    space, gate, state = walked_into_a_corner()
    tries = [gate.recovery(space, state) is not None for _ in range(5)]
    assert tries == [True] * 4 + [False]
    gate.passed(space, np.zeros(3))
    assert gate.recovery(space, np.zeros(3)) is not None


def test_backing_out_does_not_unwind_a_look_around():
    space, gate = hall(), gate_of(CAMERA, recoveries=2)
    states = through(CAMERA, (0, 0, 1, 0, 0), (1, 0, 1, 0, 0), (1, 0, 1, 4 * np.pi, 0)).states
    for state in states:
        gate.passed(space, state)
    gate.recovery(space, states[-1])
    assert np.ptp(gate.recovery(space, states[-1]).waypoints[:, 3]) < 1e-9


def test_a_restored_gate_carries_on_alike():
    space, gate, state = walked_into_a_corner()
    gate.recovery(space, state)
    back = GO2.trajectory(gate.recovery(space, state))
    restored = gate_of(GO2)
    restored.restore(gate.state_dict())
    assert restored.check(space, back).blocked is None
    for _ in range(2):
        assert np.array_equal(*(g.recovery(space, state).waypoints for g in (gate, restored)))
    assert restored.recovery(space, state) is None
