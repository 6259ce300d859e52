"""Rounding a ground robot's plan, so that it turns as it walks and need not brake for corners."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from trace_core.arrays import Array
from trace_core.occupancy import DistanceField
from trace_core.robot import Robot
from trace_core.trajectory import Plan

#: Seconds at top speed between the rounded states, and the passes that average neighbours.
_SPACING, _PASSES = 0.07, 48
#: Metres of margin under which a state stays where it is, and from which it moves freely.
_TIGHT, _AMPLE = 0.04, 0.1


def rounded(robot: Robot, field: DistanceField, plan: Plan, pace: Array) -> Plan:
    """The plan with the same ends and as many views. Its tight places stay as they are.

    `pace` is (D,) seconds per unit of each coordinate.
    """
    seconds = np.linalg.norm(np.diff(plan.waypoints, axis=0) * pace, axis=1)
    times = np.append(0, seconds.cumsum())
    count = int(times[-1] / _SPACING) + 1
    if count < 4 or plan.views is None:
        return plan
    even = np.linspace(0, times[-1], count)
    states = np.column_stack([np.interp(even, times, axis) for axis in plan.waypoints.T])
    margins = robot.field_margins(field, states)
    least = np.minimum(margins, _TIGHT)
    for _ in range(_PASSES // 8):
        freedom = np.clip((ndimage.minimum_filter1d(margins, 3) - _TIGHT) / (_AMPLE - _TIGHT), 0, 1)
        moved = states.copy()
        for _ in range(8):
            moved[1:-1] += freedom[1:-1, None] * (moved[:-2] + moved[2:] - 2 * moved[1:-1]) / 3
        margins = robot.field_margins(field, moved)
        if (margins < least).any():
            break
        states = moved
    views = np.zeros(count, bool)
    views[np.rint(times[plan.views] / even[1]).astype(int)] = True
    return replace(plan, waypoints=states, views=views)
