"""What a mission does next and when it stops, judged from its record alone."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.robot import Robot
from trace_core.trajectory import Plan, Trajectory
from trace_mission.record import HorizonEntry, MotionOutcome, Record, Step
from trace_mission.settings import MissionSettings

BUDGET = "budget"
HORIZONS = "horizons"
DONE = "done"
NOTHING_REACHABLE = "nothing reachable"
NO_PROGRESS = "no progress"
NO_NEW_SURFELS = "no new surfels"
INTERRUPTED = "interrupted"
SURFEL_CAP = "surfel cap"
CALLED_HOME = "called home"
BATTERY_LOW = "battery low"
HOME_NOT_REACHED = "home not reached"  #: follows the reason for which the robot turned back
FAULT = "fault"

#: A blocked horizon with less motion than this, in seconds, is followed by a recovery.
_STALLED_SECONDS = 0.25
#: A map that grows by less than this share has not grown.
_IDLE_GROWTH = 0.01
#: The greatest share of the budget that is kept for the closing training.
_CLOSING_SHARE = 0.03


def next_steps(settings: MissionSettings, record: Record) -> list[Step]:
    """Who is asked for the next plan, in order, until one of them has one."""
    if not record.horizons:
        return ["look" if settings.look_around else "plan"]
    last = record.horizons[-1]
    if last.step == "recover":
        return ["plan", "recover"]
    return ["recover", "plan"] if stalled(last) else ["plan", "recover"]


def stalled(horizon: HorizonEntry | MotionOutcome) -> bool:
    """Whether the gate stopped the robot as soon as it set off."""
    return horizon.refused_s > 0 and horizon.planned_s - horizon.refused_s < _STALLED_SECONDS


def stop_reason(
    settings: MissionSettings, record: Record, now: float, is_full: Callable[[int], bool]
) -> str | None:
    """Why the mission ends at this horizon's boundary, `now` seconds in; None if it goes on."""
    if settings.horizons is not None and record.count >= settings.horizons:
        return HORIZONS
    if settings.budget is None and settings.horizons is not None:
        return None
    if settings.budget is not None and now >= settings.budget - closing(settings):
        return BUDGET
    if record.horizons and is_full(record.horizons[-1].surfels):
        return SURFEL_CAP
    if (barren := _last(record, settings.barren_horizons)) and not _new_surfels(barren):
        return NO_NEW_SURFELS
    stuck = _last(record, settings.stuck_horizons)
    if stuck and all(map(_thwarted, stuck)):
        return NO_PROGRESS if _new_surfels(stuck) <= _IDLE_GROWTH * stuck[-1].surfels else None
    return None


def closing(settings: MissionSettings) -> float:
    """Seconds at the budget's end that are kept for training on the last keyframes.

    A robot that returns home needs none, as its last ones show what is in the map already.
    """
    if settings.budget is None or settings.return_home:
        return 0.0
    return min(settings.closing_seconds, _CLOSING_SHARE * settings.budget)


def allowance(settings: MissionSettings, now: float, homeward: bool = False) -> float:
    """Seconds that a motion which starts `now` may last."""
    kept = 0.0 if homeward else closing(settings)
    return math.inf if settings.finish_horizon else seconds_left(settings, now + kept)


def seconds_left(settings: MissionSettings, now: float) -> float:
    """What remains of the budget, `now` seconds in."""
    return math.inf if settings.budget is None else max(settings.budget - now, 0.0)


def share_done(settings: MissionSettings, now: float, horizons: int) -> float:
    """How near the mission is to its budget or its number of horizons, from 0 to 1."""
    return min(
        max(now / (settings.budget or math.inf), horizons / (settings.horizons or math.inf)), 1
    )


def from_state(robot: Robot, plan: Plan, state: Array) -> Plan:
    """The plan, with a first leg from the robot's (D,) state if it begins elsewhere."""
    if np.allclose(plan.waypoints[0], state):
        return plan
    views = None if plan.views is None else np.pad(plan.views, (1, 0))
    waypoints = np.vstack([state, plan.waypoints])
    for angle in robot.periodic:
        turn = waypoints[1, angle] - waypoints[0, angle]
        waypoints[1:, angle] += poses.wrap(turn) - turn
    return replace(plan, waypoints=waypoints, views=views)


def timed(robot: Robot, plan: Plan, seconds: float) -> Trajectory:
    """The plan's trajectory, brought to rest with a keyframe at its first state after `seconds`."""
    whole = robot.trajectory(plan)
    count = int(np.searchsorted(whole.times, max(seconds, 0), side="right")) + 1
    if count >= len(whole):
        return whole
    states = whole.states[:count]
    return Trajectory(states, robot.times(states), np.append(whole.keyframes[: count - 1], True))


def wanted(
    robot: Robot, plan: Plan, seconds: float, here: Array, ahead: Trajectory | None
) -> tuple[Trajectory, Trajectory]:
    """A plan's own trajectory from a (D,) state or after what is `ahead`, and the two together.

    Together they last about `seconds` at most.
    """
    if ahead is None:
        own = timed(robot, from_state(robot, plan, here), seconds)
        return own, own
    own = timed(robot, from_state(robot, plan, ahead.states[-1]), seconds - ahead.duration)
    return own, ahead.then(own)


def lead(
    settings: MissionSettings, plan: Plan, own: Trajectory, seconds: float, real_time: bool = False
) -> float:
    """Seconds before it is needed at which to begin the next plan, which takes so many `seconds`.

    At least half of this plan's `own` trajectory is seen first, but not in `real_time`, where a
    busy processor may need all of it for the plan. Without overlap, it is never begun ahead.
    """
    most = own.duration if real_time else own.duration / 2
    return min(seconds, most) if settings.overlap and plan.overlaps else -math.inf


def outcome(wanted: Trajectory, passed: int, ahead: Trajectory | None = None) -> MotionOutcome:
    """The motion of a horizon in which the gate let `passed` of the wanted states through.

    What is still `ahead` belongs to the next horizon.
    """
    if ahead:
        return MotionOutcome(float(wanted.times[max(len(wanted) - len(ahead), 0)]))
    return MotionOutcome(wanted.duration, wanted.duration - float(wanted.times[max(passed, 1) - 1]))


def _last(record: Record, count: int | None) -> list[HorizonEntry]:
    """The latest `count` horizons, or none if there are fewer."""
    return record.horizons[-count:] if count and len(record.horizons) >= count else []


def _new_surfels(horizons: list[HorizonEntry]) -> int:
    return sum(horizon.new_surfels for horizon in horizons)


def _thwarted(horizon: HorizonEntry) -> bool:
    """Whether the robot backed out, stood still or was refused most of its motion."""
    return horizon.step == "recover" or 2 * horizon.refused_s >= horizon.planned_s
