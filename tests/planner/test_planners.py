"""Whole planners, by name, on small maps."""

import copy
from importlib.metadata import EntryPoint, EntryPoints

import numpy as np
import pytest
from planner.planner_maps import (
    CAMERA,
    CASES,
    DOG,
    FLYER,
    fill,
    snapshot_of,
    two_rooms,
    unexplored_corner,
)

from trace_core import poses
from trace_core.errors import InputError
from trace_core.occupancy import OCCUPIED, UNKNOWN
from trace_core.robot import Placement, Robot
from trace_core.trajectory import MAX_STEP_M, Plan
from trace_planner import registry
from trace_planner.motion import motion_of
from trace_planner.registry import make_planner, planner_names
from trace_planner.settings import PlannerSettings
from trace_robots.gate import Gate
from trace_robots.settings import GateSettings

START = CASES["free"][3]
QUICK = {"trace": {"starts": 3, "iterations": 12, "targets": 96}}


def planner_for(name, robot=FLYER, camera=CAMERA, seed=0, **settings):
    return make_planner(PlannerSettings(name=name, **QUICK | settings), robot, camera, seed)


def refused(robot, snapshot, plan):
    return (
        Gate(robot, GateSettings()).check(snapshot.space, robot.trajectory(plan)).blocked
        is not None
    )


class Gantry(Robot):
    """A user's robot: a level camera on two rails, which can pan."""

    name, state_names, radii, clearance = "gantry", ("x", "y", "pan"), np.array([0.05]), 0.05

    def place(self, states, xp=np):
        x, y, pan = (states[..., axis] for axis in range(3))
        position = xp.stack([x, y, xp.ones_like(x)], -1)
        return Placement(position, poses.level_rotation(pan, 0 * pan, xp), position[..., None, :])

    def times(self, states):
        steps = np.abs(np.diff(states, axis=0)) / (0.5, 0.25, 2)
        return np.append(0, steps.max(1).cumsum())

    def look_around(self, state):
        return Plan(state[None])

    def vouch(self, space, start):
        space.vouch_ball(self.place(start).position, 0.3)


@pytest.mark.parametrize("name", ["trace", "coverage", "trace-paper"])
@pytest.mark.parametrize("case", CASES)
def test_plans_pass_the_gate_and_a_restored_planner_repeats_them(name, case):
    robot, camera, make_map, state = CASES[case]
    snapshot, planner = make_map(), planner_for(name, robot, camera)
    first = planner.plan(snapshot, state)
    assert (first.waypoints[0] == state).all()
    assert not refused(robot, snapshot, first)
    assert robot.trajectory(first).duration > 0.5
    assert {
        "ergodic" if name == "trace" else "information",
        "repulsion",
        "clearance",
    } <= first.costs.keys()

    resumed = planner_for(name, robot, camera)
    resumed.restore(copy.deepcopy(planner.state_dict()))
    assert all(array.dtype != object for array in planner.state_dict().values())
    plans = [each.plan(snapshot, first.waypoints[-1]) for each in (planner, resumed)]
    assert np.array_equal(plans[0].waypoints, plans[1].waypoints)


@pytest.mark.parametrize("case", CASES)
def test_trace_paper_takes_the_published_untried_step_only_without_a_body(case):
    robot, camera, make_map, state = CASES[case]
    planner = planner_for("trace-paper", robot, camera, paper={"iterations": 1, "rate": 0.5})
    farthest = np.abs(planner.plan(make_map(), state).waypoints - state).max()
    assert farthest > 0.4 if case == "free" else farthest < 0.15


def test_the_seed_decides_the_plan():
    snapshot = unexplored_corner()
    first, again, other = (planner_for("trace", seed=s).plan(snapshot, START) for s in (1, 1, 2))
    assert np.array_equal(first.waypoints, again.waypoints)
    assert not np.array_equal(first.waypoints, other.waypoints)


@pytest.mark.parametrize("case", ["free", "go2"])
def test_trace_goes_through_the_door_to_what_it_cannot_yet_see(case):
    robot, camera, make_map, state = CASES[case]
    snapshot, planner = make_map(), planner_for("trace", robot, camera)
    for _ in range(4):
        plan = planner.plan(snapshot, state)
        assert not refused(robot, snapshot, plan)
        state = plan.waypoints[-1]
        if state[0] > 3.2:
            break
    assert state[0] > 3.2


def test_trace_takes_two_views_in_each_step_of_time():
    trajectory = FLYER.trajectory(planner_for("trace").plan(unexplored_corner(), START))
    assert not trajectory.keyframes[0]
    seconds = np.diff(trajectory.times[trajectory.keyframes], prepend=0)
    assert seconds.max() < 0.58 * PlannerSettings().trace.step_seconds


@pytest.mark.parametrize(
    "switch",
    [
        {"depletion": 0},
        {"whole_frustum": False},
        {"occlusion": False},
        {"geodesic_weight": 0},
        {"refinement": 0},
        {"new_sides": 0},
    ],
    ids=str,
)
def test_each_departure_can_be_taken_out_and_changes_the_plan(switch):
    snapshot = snapshot_of(unexplored_corner().space, seen_from=3)
    snapshot.surfels.range[:, :7] = 1
    whole, without = (
        planner_for("coverage", trace=QUICK["trace"] | change).plan(snapshot, START)
        for change in ({}, switch)
    )
    assert not refused(FLYER, snapshot, without)
    assert not np.array_equal(whole.waypoints, without.waypoints)


def test_the_go2_walks_the_way_it_faces():
    robot, camera, make_map, state = CASES["go2"]
    states = planner_for("trace", robot, camera).plan(make_map(), state).waypoints
    moves, headings = np.diff(states[:, :2], axis=0), (states[1:, 2] + states[:-1, 2]) / 2
    ahead = moves[:, 0] * np.cos(headings) + moves[:, 1] * np.sin(headings)
    assert ahead.sum() > 0.5
    assert ahead.sum() > 0.99 * np.linalg.norm(moves, axis=1).sum()


def test_coverage_refines_until_nothing_within_reach_is_left():
    space = two_rooms(door=False)
    fill(space, (3.05, 0, 0), (6, 3, 2), UNKNOWN)
    far, near = (snapshot_of(space, seen_from=metres) for metres in (3, 0.5))
    assert planner_for("coverage", trace={"new_sides": 0}).plan(far, START) is not None
    assert planner_for("coverage", trace={"new_sides": 0}).plan(near, START) is None


@pytest.mark.parametrize("kind", [UNKNOWN, OCCUPIED])
@pytest.mark.parametrize(("robot", "state"), [(FLYER, START), (DOG, CASES["go2"][3])])
def test_trace_has_no_plan_without_free_space(robot, state, kind):
    space = two_rooms()
    space.cells[:] = kind
    assert planner_for("trace", robot).plan(snapshot_of(space, built=False), state) is None


def test_trace_gets_away_from_a_wall_that_is_too_close():
    snapshot, state = unexplored_corner(), np.array([0.15, 1.5, 1.0, 0, 0])
    plan = planner_for("trace", trace={"starts": 1}).plan(snapshot, state)
    assert not refused(FLYER, snapshot, plan)
    first, last = FLYER.margins(snapshot.space, plan.waypoints[[0, -1]])
    assert first < 0 < last


def test_a_users_robot_gets_the_generic_model_with_its_own_speeds():
    robot, snapshot, state = Gantry(), unexplored_corner(), np.array([3.8, 0.6, -1.5])
    assert motion_of(robot).speeds == pytest.approx([0.5, 0.25, 2])
    plan = planner_for("trace", robot).plan(snapshot, state)
    assert not refused(robot, snapshot, plan)
    assert plan.costs["ergodic"] < -0.1

    with pytest.raises(InputError, match="frontier cannot move the robot gantry without joint_lim"):
        planner_for("frontier", robot)
    with pytest.raises(InputError, match="simulator cannot place the robot gantry"):
        robot.staging()


def test_the_ablations_drop_depletion_and_then_gaze():
    snapshot, state = unexplored_corner(), np.array([4.0, 1.2, 1.0, 1.5, 0])
    names = "trace-paper", "kernel-es", "kernel-es-nogaze"
    paper, kernel, blind = (planner_for(name).plan(snapshot, state) for name in names)
    assert len(paper.waypoints) == 10
    assert kernel.costs["information"] < paper.costs["information"] < 0
    assert kernel.costs["gaze"] < 0
    assert "gaze" not in blind.costs
    travel = np.diff(blind.waypoints[:, :3], axis=0)
    yaw, _ = poses.yaw_pitch(travel)
    assert poses.wrap(blind.waypoints[1:, 3] - yaw) == pytest.approx(0, abs=1e-6)


def test_the_warm_start_shifts_the_last_solution_unless_blocked():
    settings = {"paper": {"iterations": 1, "rate": 1e-9, "waypoints": 3}}
    planner, snapshot = planner_for("trace-paper", **settings), unexplored_corner()
    first, second = (np.diff(planner.plan(snapshot, START).waypoints, axis=0) for _ in range(2))
    assert second == pytest.approx(np.vstack([first[1:], first[-1] / 2]), abs=1e-6)
    planner.blocked(START)
    assert np.diff(planner.plan(snapshot, START).waypoints, axis=0)[0] != pytest.approx(second[1])


def test_the_hard_cut_stops_before_an_occupied_voxel():
    paper = {"iterations": 1, "rate": 1e-9, "hard_cut": True, "fine_clearance": False}
    planner = planner_for("trace-paper", paper=paper)
    east = np.zeros((1, 9, 5), np.float32) + np.float32([0.4, 0, 0, 0, 0])
    planner.restore({"horizon": np.array(1), "previous": east})
    plan = planner.plan(unexplored_corner(), START)
    assert plan.waypoints[:, 0] == pytest.approx([1.5, 1.9, 2.3, 2.7])
    assert "clearance" not in plan.costs
    assert not planner.state_dict()["previous"].size


def test_the_start_up_move_goes_to_the_voxels_centre_once():
    planner, snapshot = planner_for("trace-paper", start_up=True), unexplored_corner()
    plan = planner.plan(snapshot, np.array([1.41, 2.01, 1.0, 0.3, 0.0]))
    assert plan.waypoints[-1] == pytest.approx([1.5, 2.1, 1.075, 0.3, 0])
    assert np.linalg.norm(np.diff(plan.waypoints, axis=0), axis=1).max() <= MAX_STEP_M
    assert FLYER.trajectory(plan).keyframes.all()
    resumed = planner_for("trace-paper", start_up=True)
    resumed.restore(planner.state_dict())
    assert "gaze" in resumed.plan(snapshot, plan.waypoints[-1]).costs


def test_registered_planners_are_found_and_unknown_ones_named(monkeypatch):
    entries = {"own": "builtins:slice", "broken": "no_such_module:make", "trace": "builtins:slice"}
    found = EntryPoints(EntryPoint(*entry, registry.ENTRY_POINTS) for entry in entries.items())
    monkeypatch.setattr(registry, "entry_points", found.select)
    assert planner_names()[-2:] == ["broken", "own"]
    assert planner_names().count("trace") == 1
    with pytest.raises(InputError, match="'broken' is registered as no_such_module:make"):
        planner_for("broken")
    with pytest.raises(InputError, match=r"unknown planner 'tarce'; choose one of trace, .* own"):
        planner_for("tarce")
