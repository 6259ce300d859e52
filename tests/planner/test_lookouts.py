"""A ground robot goes to look at the floor that cuts it off, and gives up on what stays unseen."""

import numpy as np
from planner.planner_maps import D435, DOG, fill, two_rooms

from trace_core import poses
from trace_core.occupancy import FREE, OCCUPIED, UNKNOWN
from trace_planner.motion import motion_of
from trace_planner.roadmaps.lookouts import Lookouts

NEAR_STRIP = np.array([2.2, 1.5, 0.0])


def hall(strip=UNKNOWN, height=0.12):
    """Two rooms and a gap of 1.2 m between them, across which lies a strip 0.3 m wide."""
    space = two_rooms(door=False)
    fill(space, (2.9, 0.9, 0.03), (3.1, 2.1, 1.9), FREE)
    fill(space, (2.85, 0.9, -0.02), (3.15, 2.1, height), strip)
    return space


def look(lookouts, space, state):
    sure, hopeful = (of(space, space.grid.box) for of in (DOG.distance_field, DOG.hopeful_field))
    reachable = motion_of(DOG).roadmap().search(space, sure, state, np.random.default_rng(0))
    plans = (lookouts.plan(sure, hopeful, reachable) for _ in range(3))
    return next(filter(None, plans), None)


def test_it_goes_far_enough_from_an_unseen_strip_to_see_its_floor():
    space = hall()
    plan = look(Lookouts(DOG, D435), space, NEAR_STRIP)
    assert (DOG.map_margins(space, plan.waypoints) > 0).all() and plan.views[-1]
    strip = np.column_stack([np.full(12, 3.0), np.linspace(0.95, 2.05, 12), np.zeros(12)])
    x, y, z = poses.transform(poses.invert(DOG.camera_poses(plan.waypoints[-1])), strip).T
    in_view = (np.abs(x / z) < D435.half_extent[0]) & (y / z < D435.half_extent[1]) & (z > 0)
    assert in_view.sum() * 0.1 > DOG.settings.width and z[in_view].max() < 2


def test_a_known_obstacle_or_an_open_way_needs_no_look():
    assert look(Lookouts(DOG, D435), hall(OCCUPIED, 0.3), NEAR_STRIP) is None
    assert look(Lookouts(DOG, D435), hall(OCCUPIED, 0.02), NEAR_STRIP) is None


def test_floor_that_stays_unseen_is_given_up_even_across_a_restore():
    space, lookouts, state, ends = hall(), Lookouts(DOG, D435), NEAR_STRIP, []
    while (plan := look(lookouts, space, state)) and len(ends) < 20:
        ends.append(state := plan.waypoints[-1])
        saved, lookouts = lookouts.state_dict(), Lookouts(DOG, D435)
        lookouts.restore(saved)
    assert 2 <= len(ends) <= 6 and len(np.unique(np.round(ends, 2), axis=0)) == len(ends)
