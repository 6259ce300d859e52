"""Which frames a next-best-view planner takes on the (K, D) route to its goal."""

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.trajectory import Plan
from trace_planner.baselines.base import Situation
from trace_planner.baselines.regions import nearest_first

_VIEWS = 10


def at_goal(situation: Situation, route: Array) -> Plan:
    """One frame, on arrival."""
    return _plan(route, [-1])


def evenly(situation: Situation, route: Array) -> Plan:
    """Ten frames, evenly spaced along the route, the last at the goal."""
    states = _resampled(situation, route)
    return _plan(states, np.linspace(0, len(states) - 1, _VIEWS + 1)[1:].round().astype(int))


def at_random(situation: Situation, route: Array) -> Plan:
    """The goal's frame, and nine from random places on the route, in random directions."""
    states, rng = _resampled(situation, route), situation.rng
    last = len(states) - 1
    stops = np.sort(rng.choice(np.arange(1, last), _VIEWS - 1, replace=False))
    directions, robot = rng.normal(size=(_VIEWS - 1, 3)), situation.viewpoints.robot
    if robot.times(states[0] + np.outer((0, 0.05), np.eye(5)[3]))[-1] > 0:
        # Turning takes time, and in the order drawn it would use up most of a mission.
        directions = nearest_first(robot.place(states[0]).rotation[:, 2], directions)
    anchors = np.vstack([states[0, 3:], np.transpose(poses.yaw_pitch(directions)), states[-1, 3:]])
    for column, angles in (3, np.unwrap(anchors[:, 0])), (4, anchors[:, 1]):
        states[:, column] = np.interp(np.arange(len(states)), [0, *stops, last], angles)
    return _plan(states, [*stops, last])


def _resampled(situation: Situation, route: Array) -> Array:
    """Closely spaced states along a route, at least enough for every view to have its own."""
    states = situation.viewpoints.robot.trajectory(Plan(route)).states
    steps = len(states) - 1
    along = np.linspace(0, steps, max(steps, 1) * int(np.ceil(_VIEWS / max(steps, 1))) + 1)
    return np.column_stack([np.interp(along, np.arange(len(states)), part) for part in states.T])


def _plan(waypoints: Array, captured: list[int] | Array) -> Plan:
    views = np.zeros(len(waypoints), bool)
    views[captured] = True
    return Plan(waypoints, views, senses_in_transit=False)
