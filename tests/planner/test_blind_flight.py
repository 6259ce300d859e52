"""A free camera that is slow towards where it does not look."""

import numpy as np
import pytest
from planner.planner_maps import CAMERA, CASES, two_rooms, unexplored_corner

from trace_core.trajectory import Plan
from trace_planner.registry import make_planner
from trace_planner.settings import PlannerSettings
from trace_planner.way_home import way_home
from trace_robots.platforms.free.model import FreeCamera
from trace_robots.platforms.free.settings import FreeCameraSettings

WARY = FreeCamera(FreeCameraSettings(blind_speed=0.25))
HEEDLESS = FreeCamera(FreeCameraSettings())


def delay(plan):
    return WARY.trajectory(plan).duration / HEEDLESS.trajectory(plan).duration


@pytest.mark.parametrize(
    ("degrees", "speed"), [(0, 1), (29, 1), (45, 0.5), (110, 0.25), (180, 0.25)]
)
def test_its_speed_falls_as_its_way_leaves_the_view(degrees, speed):
    angle = np.radians(degrees)
    for way in ((np.cos(angle), np.sin(angle), 0), (np.cos(angle), 0, -np.sin(angle))):
        assert 1 / delay(Plan(np.array([np.zeros(5), (*way, 0, 0)]))) == pytest.approx(speed)


@pytest.mark.parametrize("name", ["trace", "coverage"])
def test_a_planner_turns_it_the_way_that_it_flies(name):
    settings = PlannerSettings(name=name, trace={"starts": 3, "iterations": 12, "targets": 96})
    start = np.add(CASES["free"][3], (0, 0, 0, np.pi, 0))
    plan = make_planner(settings, WARY, CAMERA, 0).plan(unexplored_corner(), start)
    assert delay(plan) < 1.4 and np.linalg.norm(plan.waypoints[-1, :3] - start[:3]) > 0.5


def test_it_faces_its_way_home():
    trail = np.array([(1, 1, 1, 0, 0), (5, 2.2, 1.5, 0, 0)], float)
    plan = way_home(WARY, two_rooms(), None, trail[1], trail, np.zeros((0, 5)))
    assert delay(plan) == pytest.approx(1) and np.allclose(plan.waypoints[-1, :3], trail[0, :3])
