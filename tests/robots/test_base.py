"""A base's outline, its blind zone, its ways without sidesteps, and its settings."""

import math
from pathlib import Path

import numpy as np
import pytest
from robots.driving import JACKAL, TURTLEBOT, base
from robots.rigs import fill, hall, through
from simulator.worlds import ROOM, boxes, world_of

from trace_core import poses
from trace_core.camera import Frame
from trace_core.errors import InputError
from trace_core.trajectory import Plan
from trace_mission import load_settings
from trace_mission.config import parse_assignments
from trace_mission.robots import make_robot
from trace_robots.gate import Gate
from trace_robots.response import step_between
from trace_robots.settings import GateSettings

CONFIG = Path(__file__).parents[2] / "config"
#: A nose on a box whose axle is near its back.
NOSED = base(footprint=[[-0.1, -0.2], [0.3, -0.2], [0.5, 0], [0.3, 0.2], [-0.1, 0.2]])
TRAILING = base(length=0.6, width=0.3, centre_ahead=-0.2)
FORKED = base(footprint=[[-0.2, -0.3], [0.4, -0.3], [0.1, 0], [0.4, 0.3], [-0.2, 0.3]])
BODIES = JACKAL, TURTLEBOT, NOSED, TRAILING, FORKED, base(length=0.3, width=0.5)


def test_distances_to_an_outline_are_signed_also_in_a_notch():
    points = np.array([[0, 0], [0.3, 0], [-0.5, 0.7], [0.2, 0.25]])
    expected = [-0.1, 0.2 / math.sqrt(2), 0.5, -0.05]
    assert np.allclose(FORKED.outline.distances(points), expected)


@pytest.mark.parametrize("robot", BODIES)
def test_the_circles_hold_the_body_and_the_gate_never_overrates_its_room(robot):
    rng = np.random.default_rng(0)
    points = rng.uniform(-0.6, 0.6, (4000, 2))
    inside = points[robot.outline.distances(points) < 0]
    centres = robot.place(np.zeros(3)).spheres[:, :2]
    assert (np.linalg.norm(inside[:, None] - centres, axis=-1) - robot.radii).min(1).max() < 0.003

    space = hall()
    fill(space, (0.01, 0.01, 0), (0.04, 0.04, 0.1))  # A tall one would be given a foot.
    peg = np.mgrid[0:0.05:6j, 0:0.05:6j].reshape(2, -1).T @ (1, 1j)
    states = rng.uniform((-0.7, -0.7, -4), (0.7, 0.7, 4), (400, 3))
    local = (peg - states[:, :2] @ [[1], [1j]]) * np.exp(-1j * states[:, 2:])
    room = robot.outline.distances(np.stack([local.real, local.imag], -1)).min(1) - robot.clearance
    margins = robot.map_margins(space, states)
    assert (margins < 0)[room < -0.003].all() and (margins > 0)[room > 0.025].all()


@pytest.mark.parametrize(("robot", "ahead", "behind"), [(NOSED, 0.5, 0.1), (TRAILING, 0.1, 0.5)])
def test_true_clearance_is_of_the_outline_wherever_the_origin_is(tmp_path, robot, ahead, behind):
    world = world_of(boxes(tmp_path / "room.ply", ROOM), robot, start=(3, 2, 0))
    for state, gap in (([5.3, 2, 0], 0.7 - ahead), ([0.7, 2, 0], 0.7 - behind)):
        found = robot.staging().clearances(world, np.array([state], float))
        assert found == pytest.approx(gap, abs=0.003)
    cameras = robot.staging().workspace(world).draw(300, np.random.default_rng(0))
    bodies = cameras @ poses.invert(robot.mounting)
    states = np.column_stack([bodies[:, :2, 3], np.arctan2(bodies[:, 1, 0], bodies[:, 0, 0])])
    assert robot.staging().clearances(world, states).min() > 0


def test_a_differential_drive_never_moves_sideways_and_ends_near_its_goal():
    rng = np.random.default_rng(0)
    for _ in range(10):
        steps = rng.normal(size=(5, 3)) * rng.choice([0.03, 0.5], (5, 3))
        waypoints = np.cumsum(steps, 0)
        run_out = waypoints[-1] + (np.cos(waypoints[-1, 2]), np.sin(waypoints[-1, 2]), 0)
        way = JACKAL.trajectory(Plan(np.vstack([waypoints, run_out])))
        ahead, left, _ = np.abs(step_between(way.states[:-1], way.states[1:])).T
        assert left.sum() < 0.01 * ahead.sum() and way.keyframes[-1]
        assert np.abs(way.states[-1] - run_out).max() < 0.05
        # Under ROS, the driver's node times the same states again.
        assert np.allclose(JACKAL.trajectory(Plan(way.states)).states, way.states)
    sidestep = through(base(sideways=True), (0, 0, 0), (0, 0.5, 0))
    assert not sidestep.states[:, [0, 2]].any()


def test_in_a_corridor_a_long_base_drives_on_but_only_a_round_one_turns():
    space = hall()
    fill(space, (-2, 0.36, 0), (4, 0.5, 1))
    fill(space, (-2, -0.5, 0), (4, -0.36, 1))
    for robot, turns in ((JACKAL, False), (base(radius=0.25), True)):
        gate = Gate(robot, GateSettings())
        assert gate.check(space, through(robot, (0, 0, 0), (2, 0, 0))).blocked is None
        assert (gate.check(space, through(robot, (0, 0, 0), (0, 0, 3))).blocked is None) == turns


def test_a_camera_at_the_back_does_not_map_its_own_deck():
    robot = base(length=1.0, height=0.3, camera_ahead=-0.4, camera_height=0.45)
    camera = load_settings(overrides={"robot": "base", "camera.height": 32}).camera.build()
    down = camera.rays()[..., 1]
    depth = np.where(down > 0.15 / 0.9, 0.15 / np.maximum(down, 0.01), 1.0).astype(np.float32)
    masked = robot.mask_body(Frame(None, depth, np.eye(4), camera, 0.0), np.zeros(3)).depth
    assert (
        not masked[depth[:, 256] < 1, 256].any() and (depth < 1).any() and masked[depth == 1].all()
    )


def test_the_blind_zone_follows_from_the_camera_unless_it_is_given():
    like_a_go2 = {"length": 0.84, "width": 0.52, "height": 0.45, "camera_ahead": 0.33}
    assert base(**like_a_go2).vouched == pytest.approx((0.77, 1.29, 0.13), abs=0.01)
    assert base(camera_height=0.2).vouched.floor_radius == pytest.approx(0.9, abs=0.01)
    assert base(vouched_radius=2).vouched == (2, 2, 0)


@pytest.mark.parametrize(
    "text",
    [
        "[[0.3, 0.2], [-0.1, 0.2], [-0.1, -0.2], [0.3, -0.2]]",
        '"[ [0.3, 0.2], [-0.1, 0.2], [-0.1, -0.2], [0.3, -0.2], [0.3, 0.2] ]"',
        "0.3,0.2,-0.1,0.2,-0.1,-0.2,0.3,-0.2",
    ],
)
def test_a_footprint_is_read_as_nav2_writes_it(text):
    layer = parse_assignments([f"base.footprint={text}", "robot=base"])
    outline = make_robot(load_settings(overrides=layer)).outline
    assert outline.is_box and np.allclose([outline.middle, outline.size], [(0.1, 0), (0.4, 0.4)])


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"footprint": [[0.3, 0.2], [-0.1, -0.2], [-0.1, 0.2], [0.4, -0.2]]}, "edges cross"),
        ({"footprint": [[0.3, 0.2], [-0.1, -0.2]]}, "3 to 64 corners"),
        ({"footprint": [[0, 0, 0], [1, 0, 0]]}, "an x and a y"),
        ({"footprint": [[-1, 0], [0, 0], [1, 0]]}, "no area"),
        ({"footprint": [[1, 1], [2, 1], [1, 2]]}, "around the origin"),
        ({"footprint": [[-200, -200], [200, -200], [0, 200]]}, "greater than or equal to -2"),
        ({"footprint": [[-1, -1], [1, -1], [0, 1]], "radius": 0.2}, "leave out radius"),
        ({"centre_ahead": 0.4}, "outside the body"),
    ],
)
def test_an_impossible_outline_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        load_settings(overrides={"base": given})


@pytest.mark.parametrize(
    ("name", "size"), [("turtlebot4", (0.35, 0.35)), ("jackal", (0.511, 0.43))]
)
def test_the_shipped_settings_make_their_robots(name, size):
    robot = make_robot(load_settings(CONFIG / f"{name}.yaml"))
    assert robot.name == "base" and np.allclose(robot.outline.size, size)


def test_the_turtlebots_camera_file_names_its_topics():
    ros = load_settings(CONFIG / "cameras" / "turtlebot4.yaml").ros
    assert {t.split("/")[0] for t in (ros.color_topic, ros.depth_topic, ros.info_topic)} == {"oakd"}
