"""Planners under keep-out boxes and a region, and the ways home and to a view."""

import numpy as np
import pytest
from planner.planner_maps import (
    ARM,
    CASES,
    DOG,
    FLYER,
    fill,
    snapshot_of,
    two_rooms,
    unexplored_corner,
)

from trace_core import poses
from trace_core.grid import Box
from trace_core.keep_out import KeepOut
from trace_core.occupancy import OCCUPIED, UNKNOWN
from trace_core.trajectory import Plan
from trace_planner.registry import make_planner
from trace_planner.settings import PlannerSettings
from trace_planner.way_home import way_home
from trace_planner.way_to_view import way_to_view
from trace_robots.gate import Gate
from trace_robots.settings import GateSettings

#: Between the cases' start and the door.
SCREEN = KeepOut(((2.0, 1.3, 0, 2.1, 3, 2),), 0.15)
NO_SNAGS = np.zeros((0, 0))


def plan_of(name, snapshot, case="free"):
    robot, camera, _, state = CASES[case]
    quick = {"trace": {"starts": 3, "iterations": 12, "targets": 96}}
    published = {"paper": {"fine_clearance": False}, "baselines": {"safe_paths": False}}
    settings = PlannerSettings(name=name, **quick, **published)
    return make_planner(settings, robot, camera, 0).plan(snapshot, state)


def refused(robot, space, plan, keep_out=None):
    gate = Gate(robot, GateSettings())
    gate.keep_out = keep_out
    return gate.check(space, robot.trajectory(plan)).blocked is not None


def two_unknowns():
    """The first room has an unknown patch on each of its long walls."""
    space = two_rooms()
    fill(space, (1.2, 0, 0), (2.4, 0.4, 2), UNKNOWN)
    fill(space, (0, 2.6, 0), (1.2, 3, 2), UNKNOWN)
    return snapshot_of(space)


def looks_into(plan, box):
    """How many of a flying plan's keyframes have the box on their optical axis."""
    views = plan.waypoints if plan.views is None else plan.waypoints[plan.views]
    position, rotation, _ = FLYER.place(views)
    ahead = position[:, None] + np.linspace(0, 4, 40)[:, None] * rotation[:, None, :, 2]
    return box.contains(ahead).any(1).sum()


@pytest.mark.parametrize("name", ["trace", "frontier", "naruto"])
def test_planners_go_round_a_box_that_is_in_their_way(name):
    snapshot, screen = unexplored_corner(), KeepOut(((2.0, 0.9, 0, 2.1, 3, 2),), 0.15)
    assert refused(FLYER, snapshot.space, plan_of(name, snapshot), screen)
    plan = plan_of(name, snapshot.limited(FLYER, screen, None))
    assert not refused(FLYER, snapshot.space, plan, screen) and plan.waypoints[-1, 0] > 2.1


def test_what_is_unknown_inside_a_box_is_still_looked_at():
    space, patch = two_rooms(door=False), Box((1.2, 0, 0), (2.4, 0.4, 2))
    fill(space, patch.lower, patch.upper, UNKNOWN)
    keep_out = KeepOut(((0, 0, 0, 3, 1.2, 2),), 0.15)
    plan = plan_of("trace", snapshot_of(space).limited(FLYER, keep_out, None))
    assert looks_into(plan, patch) >= 5 and plan.waypoints[:, 1].min() > 1.35


@pytest.mark.parametrize("name", ["trace", "frontier", "naruto"])
def test_only_the_region_is_looked_at(name):
    regions = Box((1.1, 0, 0), (2.5, 0.9, 2)), Box((0, 2.1, 0), (1.3, 3, 2))
    for region, other in (regions, regions[::-1]):
        plan = plan_of(name, two_unknowns().limited(FLYER, None, region))
        assert looks_into(plan, region) > looks_into(plan, other)


def test_a_finished_region_ends_the_search_and_an_unseen_one_is_sought():
    finished = Box((4, 0.5, 0.5), (5, 1.5, 1.5))
    assert plan_of("trace", two_unknowns().limited(FLYER, None, finished)) is None
    space = two_rooms()
    fill(space, (3.05, 0, 0), (6, 3, 2), UNKNOWN)
    # The second region is known up to the wall, and its rest shows through no door.
    for region in Box((5, 2, 0), (6, 3, 2)), Box((2, 2.5, 0), (3.8, 3, 2)):
        plan = plan_of("trace", snapshot_of(space).limited(FLYER, None, region))
        assert looks_into(plan, Box((3, 0.4, 0), (3.2, 1.2, 2))) > 0


@pytest.mark.parametrize(
    ("robot", "home", "here"),
    [(FLYER, (1, 2, 1, 0, 0), (5, 2.2, 0.6, 2, 0.3)), (DOG, (1, 2, 3), (5, 2.2, 7))],
)
def test_the_way_home_goes_through_the_door_and_round_a_box(robot, home, here):
    space, trail = two_rooms(), np.array([home, here], float)
    plan = way_home(robot, space, SCREEN, trail[1], trail, NO_SNAGS)
    assert (plan.waypoints[0] == here).all() and not refused(robot, space, plan, SCREEN)
    assert robot.displacement(plan.waypoints[-1], trail[0]) < 1e-6
    assert np.linalg.norm(np.diff(plan.waypoints[:, :2], axis=0), axis=1).sum() < 6.5


def test_where_the_roadmap_has_no_way_home_only_that_stretch_is_retraced():
    space = two_rooms()
    fill(space, (2.95, 0, 0), (3.05, 0.6, 2), OCCUPIED)
    fill(space, (2.95, 1.0, 0), (3.05, 3, 2), OCCUPIED)
    corners = (0.5, 0.8), (0.5, 2.5), (2.4, 2.5), (1.2, 1.5), (1.2, 0.8), (5, 0.8), (5, 2.5), (4, 2)
    trail = FLYER.trajectory(Plan(np.array([(*xy, 1, 0, 0) for xy in corners]))).states
    plan = way_home(FLYER, space, None, trail[-1], trail, NO_SNAGS)
    assert not refused(FLYER, space, plan) and (plan.waypoints[-1, :3] == trail[0, :3]).all()
    assert FLYER.trajectory(plan).duration < 5.5


def test_an_arm_goes_home_round_a_box_by_the_way_that_it_came():
    _, _, make_map, ready = CASES["fr3"]
    space, turn, lift = make_map().space, np.eye(7)[0], -0.5 * np.eye(7)[1]
    way = ready + np.array([-turn, lift - turn, lift + turn, turn])
    trail, tip = ARM.trajectory(Plan(way)).states, ARM.place(ready).position
    keep_out = KeepOut(((*(tip - 0.01), *(tip + 0.01)),), 0.03)
    assert refused(ARM, space, Plan(way[[-1, 0]]), keep_out)
    plan = way_home(ARM, space, keep_out, trail[-1], trail, NO_SNAGS)
    assert not refused(ARM, space, plan, keep_out) and (plan.waypoints[-1] == trail[0]).all()


@pytest.mark.parametrize(
    ("case", "point"), [("free", (5.97, 2, 1)), ("go2", (5.97, 2, 0.4)), ("fr3", (0.5, 0, 0.1))]
)
def test_the_way_to_a_view_ends_with_a_keyframe_of_the_place(case, point):
    robot, camera, make_map, state = CASES[case]
    snapshot = make_map()
    plan = way_to_view(robot, camera, snapshot, state, np.array(point))
    x, y, z = poses.transform(poses.invert(robot.camera_poses(plan.waypoints[-1])), np.array(point))
    assert plan.views[-1] and camera.near < z < 0.5 * camera.far and np.hypot(x, y) < 0.2 * z
    assert not refused(robot, snapshot.space, plan)


def test_there_is_no_way_to_a_view_of_a_closed_room():
    robot, camera, _, state = CASES["free"]
    snapshot = snapshot_of(two_rooms(door=False))
    assert way_to_view(robot, camera, snapshot, state, np.array([5.0, 2, 1])) is None
