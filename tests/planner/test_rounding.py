"""A ground robot's rounded plan is quicker, as safe, and keeps its ends and its views."""

import numpy as np
import pytest
from planner.planner_maps import DOG, two_rooms

from trace_core.trajectory import Plan
from trace_planner.motion import motion_of
from trace_planner.roadmaps.rounding import rounded


@pytest.mark.parametrize("seed", range(3))
def test_routes_through_a_door_get_quicker_and_stay_safe(seed):
    space, motion, rng = two_rooms(), motion_of(DOG), np.random.default_rng(seed)
    field = DOG.distance_field(space, space.grid.box)
    reachable = motion.roadmap().search(space, field, np.array([1.5, 2.0, 3.0]), rng)
    beyond = np.isfinite(reachable.seconds) & (reachable.states[:, 0] > 4)
    way = reachable.route(rng.choice(np.flatnonzero(beyond)))
    plan = Plan(way, np.arange(len(way)) % 3 == 2)
    smooth = rounded(DOG, field, plan, motion.pace)

    before, after = DOG.trajectory(plan), DOG.trajectory(smooth)
    assert after.duration < 0.9 * before.duration
    assert np.allclose(smooth.waypoints[[0, -1]], way[[0, -1]])
    assert smooth.views.sum() == plan.views.sum()
    margins = [DOG.map_margins(space, each.states).min() for each in (before, after)]
    assert margins[1] > min(margins[0], 0.04) - 0.003
