"""Coming home: how long it takes, when to turn back, and each horizon of the way."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from trace_core.arrays import Array, State
from trace_core.robot import Robot
from trace_core.trajectory import Plan, Trajectory
from trace_mission import rules
from trace_mission.orders import Orders
from trace_mission.record import MotionOutcome, Record, Step
from trace_mission.settings import MissionSettings

if TYPE_CHECKING:
    from trace_mission.loop import Stages

#: The robot goes on until it is this near, and counts as home within the second figure: metres,
#: and radians of any joint for an arm.
_METRES, _RADIANS = (0.08, 0.25), (0.005, 0.02)
#: Planned seconds of a horizon on the way home, and between its keyframes.
_LEG, _VIEW_SPACING = 10.0, 0.5
#: The robot turns back when it could explore for fewer planned seconds than this. It sets out
#: again if it gains so much time on the way that it could for the second figure.
_TURN_BACK, _SET_OUT = 1.0, 4.0
#: The way is planned afresh when it leaves less than `_LEG`, or after this many seconds.
_STALE = 30.0
#: Until they are measured: real seconds for each planned one, and seconds at rest in a horizon.
_FIRST_SLOWNESS, _FIRST_REST = 1.5, 1.0
_RECENT = 5  #: horizons


class Homing:
    """Ends a mission at its start, if `mission.return_home` or the operator asks for that."""

    def __init__(self, settings: MissionSettings, stages: Stages, orders: Orders) -> None:
        self._settings, self._stages, self._orders = settings, stages, orders
        self._way: Trajectory | None = None  # from where the robot stands, if it has been planned
        #: Planned seconds of the way home. Until it is planned again, each motion adds its own.
        self._length = self._planned_at = 0.0
        #: The shortest that it has been since the robot turned back, and the horizons since then.
        self._shortest, self._tries = math.inf, 0

    def reason(self, ending: str | None) -> str | None:
        """Why the robot explores no more, given the rules' own reason if they have one."""
        settings, orders, stages = self._settings, self._orders, self._stages
        if not stages.record.horizons:
            return ending
        if orders.homeward not in (None, rules.BUDGET):
            return orders.homeward
        if orders.called:
            return rules.CALLED_HOME
        if ending or not settings.return_home:
            return ending
        if self._battery_is_low():
            return rules.BATTERY_LOW
        if self._spare() < _LEG or stages.clock.now > self._planned_at + _STALE:
            self._plan_way()
        if self._spare() < (_SET_OUT if orders.homeward else _TURN_BACK):
            return rules.BUDGET
        orders.homeward, self._shortest, self._tries = None, math.inf, 0
        return None

    def lets_go_on(self, seconds: float) -> bool:
        """Whether the robot may explore without a rest, after a horizon of so many `seconds`."""
        settings, orders = self._settings, self._orders
        if orders.called or orders.homeward:
            return False
        if not settings.return_home:
            return True
        is_stale = self._stages.clock.now > self._planned_at + _STALE
        return not (self._battery_is_low() or is_stale or self._spare() < _LEG + seconds)

    def next(self, reason: str) -> tuple[Step, Plan] | str:
        """The next horizon of a mission that is ending for `reason`, or its final stop reason."""
        settings, orders, stages = self._settings, self._orders, self._stages
        if not (settings.return_home or orders.called):
            return reason
        orders.homeward, last = reason, stages.record.horizons[-2:]
        spent = settings.budget is not None and stages.clock.now >= settings.budget
        if self._arrived() or spent or self._tries >= settings.stuck_horizons:
            # A resumed mission sets out again, but for a spent budget only if it is given more.
            orders.called, orders.homeward = False, reason if reason == rules.BUDGET else None
            self._shortest, self._tries = math.inf, 0
            reached = _is_home(stages.robot, orders, stages.here, nearly=True)
            return reason if reached else f"{reason}; {rules.HOME_NOT_REACHED}"
        self._tries += 1
        stuck = all(horizon.step == "home" and rules.stalled(horizon) for horizon in last)
        if last and stuck and (recovery := stages.plan("recover")):
            return "recover", recovery
        way = self._plan_way()
        if self._length < self._shortest - _VIEW_SPACING:
            self._shortest, self._tries = self._length, 0
        return "home", self._first_leg(way)

    def allowance(self, plan: Plan) -> float:
        """Planned seconds for which a plan may be followed."""
        settings, stages, orders = self._settings, self._stages, self._orders
        if orders.homeward or not settings.return_home or settings.budget is None:
            return rules.allowance(settings, stages.clock.now, bool(orders.homeward))
        # A plan that ends at home, such as the look-around, needs no time to come back.
        if _is_home(stages.robot, orders, plan.waypoints[-1]):
            slowness, rest = self._timing()
            seconds = slowness * stages.robot.trajectory(plan).duration + rest
            if stages.clock.now + (1 + settings.home_reserve) * seconds < settings.budget:
                return math.inf
        return max(self._spare(), 0)

    def note(self, step: Step, wanted: Trajectory, motion: MotionOutcome) -> None:
        """A horizon has ended, in which the `wanted` motion was followed or cut short."""
        stages, trail = self._stages, self._orders.trail
        seconds = motion.planned_s - motion.refused_s
        passed = int(np.searchsorted(wanted.times, seconds + 1e-6))
        trail.extend(stages.robot, wanted.states[:passed], stages.here)
        if step == "home" and motion.refused_s > 0:
            trail.snag(wanted.states[passed])
        self._way, self._length = None, self._length + seconds + _turning_back(stages.robot)

    def state_dict(self) -> State:
        return {"way": np.array([self._length, self._planned_at, self._shortest, self._tries])}

    def restore(self, state: State) -> None:
        if state:
            self._length, self._planned_at, self._shortest, tries = state["way"].tolist()
            self._tries = int(tries)

    def _battery_is_low(self) -> bool:
        charge = self._orders.battery
        return charge is not None and charge < self._settings.low_battery

    def _arrived(self) -> bool:
        """A robot that has tried, and come nearly home, would get no nearer by trying again."""
        stages = self._stages
        has_tried = any(horizon.step == "home" for horizon in stages.record.horizons[-1:])
        return _is_home(stages.robot, self._orders, stages.here, nearly=has_tried)

    def _timing(self) -> tuple[float, float]:
        """As `_measured`, but a speed limit that was just lowered counts at once."""
        slowness, rest = _measured(self._stages.record)
        return max(slowness, 1 / self._orders.speed_scale), rest

    def _plan_way(self) -> Trajectory:
        """The way home from here. It is planned once in a horizon, on the clock."""
        stages = self._stages
        if self._way is None:
            plan = None if self._arrived() else stages.plan("home")
            self._way = stages.robot.trajectory(plan or Plan(stages.here[None]))
            self._length, self._planned_at = self._way.duration, stages.clock.now
            slowness, rest = self._timing()
            legs = math.ceil(self._length / _LEG)
            self._orders.seconds_home = slowness * self._length + legs * rest
        return self._way

    def _spare(self) -> float:
        """Planned seconds for which the robot may move away, and still be home in time."""
        settings, stages = self._settings, self._stages
        if settings.budget is None:
            return math.inf
        slowness, rest = self._timing()
        back = (slowness + rest / _LEG) * (1 + settings.home_reserve)  # for each planned second
        # It rests in this horizon, in the last leg, and once more to make up for a short stop.
        left = settings.budget - stages.clock.now - 3 * rest * (1 + settings.home_reserve)
        return (left - back * (self._length + _turning_back(stages.robot))) / (slowness + back)

    def _first_leg(self, way: Trajectory) -> Plan:
        """One horizon of the way. It has no more keyframes to map than those that were timed."""
        count = len(way) if way.duration < 1.5 * _LEG else int(np.searchsorted(way.times, _LEG))
        times = way.times[:count]
        most = max(horizon.keyframes for horizon in self._stages.record.horizons[-_RECENT:])
        number = max(min(most, int(times[-1] / _VIEW_SPACING)), 1)
        views = np.searchsorted(times, np.linspace(0, times[-1], number + 1)[1:])
        return Plan(way.states[:count], np.isin(np.arange(count), views))


def _is_home(robot: Robot, orders: Orders, state: Array, nearly: bool = False) -> bool:
    """Whether a (D,) state is at home, or `nearly` enough to count."""
    home = orders.trail.states[0]
    if robot.fixed_base:
        return bool(np.abs(state - home).max() <= _RADIANS[nearly])
    return _metres(robot, state, home) <= _METRES[nearly]


def home_metrics(settings: MissionSettings, stages: Stages, orders: Orders) -> dict[str, Any]:
    """Where the robot believes that it has ended, if it was to come home."""
    tried = settings.return_home or any(each.step == "home" for each in stages.record.horizons)
    if not tried or orders.home is None:
        return {}
    return {
        "home_reached": _is_home(stages.robot, orders, stages.here, nearly=True),
        "home_distance_m": _metres(stages.robot, stages.here, orders.home),
    }


def _metres(robot: Robot, state: Array, other: Array) -> float:
    """How far the camera, or any part of the body, lies apart in two (D,) states."""
    cameras = robot.place(np.stack([state, other])).position
    return max(math.dist(*cameras), float(robot.displacement(state, other)))


def _measured(record: Record) -> tuple[float, float]:
    """Real seconds of motion for each planned one, and seconds of planning and mapping a horizon.

    Both are cautious: a robot that has lately been slower is taken to stay so.
    """
    horizons = record.horizons
    if not horizons:
        return _FIRST_SLOWNESS, _FIRST_REST
    moved = np.diff([0.0, *(horizon.seconds["move"] for horizon in horizons)])
    rests = np.diff([0.0, *(horizon.time for horizon in horizons)]) - moved
    planned = np.array([horizon.planned_s - horizon.refused_s for horizon in horizons])
    # One planned second at full speed is added, so that a motion of no length gives no ratio.
    ratios = [(moved[-n:].sum() + 1) / (planned[-n:].sum() + 1) for n in (2, 2 * _RECENT)]
    return max(ratios), float(rests[-_RECENT:].max())


def _turning_back(robot: Robot) -> float:
    """Planned seconds that a motion adds to the way home besides its own: a half turn."""
    if robot.motion != "unicycle":
        return robot.braking_time
    turn = np.outer(np.linspace(0, np.pi, 33), np.eye(3)[2])
    return float(robot.times(turn)[-1])
