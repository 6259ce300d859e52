"""The mission loop. Simulation runs its stages in one process, and ROS in one node each."""

import json
import logging
import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Protocol, cast, runtime_checkable

import numpy as np

from trace_core.arrays import Array, State, nest, unnest
from trace_core.errors import InputError
from trace_core.robot import Robot
from trace_core.trajectory import Plan, Trajectory
from trace_mission import rules
from trace_mission.clock import Clock
from trace_mission.homing import Homing
from trace_mission.orders import Orders
from trace_mission.record import Growth, MotionOutcome, Record, Step
from trace_mission.settings import MissionSettings

#: Where computing is far slower than the modelled clock, real seconds between checkpoints.
_MAX_UNSAVED_WALL_SECONDS = 120.0
#: A place to look at is given up after this many horizons in a row that the gate has cut short.
_VISITS = 4
#: No plan is made ahead that the budget would cut to fewer seconds than this.
_LEAST_SECONDS = 1.0

_log = logging.getLogger(__name__)


class Stages(Protocol):
    """The work of a horizon. Each stage charges `clock`, and may raise `MissionFault`."""

    robot: Robot
    clock: Clock
    record: Record

    @property
    def here(self) -> Array:
        """The (D,) state that the robot is in, as far as it knows."""

    def plan(self, step: Step) -> Plan | None:
        """The plan for that step, or None if there is none. That for "home" is the whole way."""

    def move(self, plan: Plan, seconds: float) -> MotionOutcome:
        """Execute what the gate admits, for about `seconds` at most, adding to `record`'s track.

        Every frame updates the voxels, and the planner learns where it was blocked.
        """

    def map(self) -> Growth:
        """Seed and train surfels from the motion's keyframes."""

    def state_dict(self) -> State:
        """What a checkpoint must hold, besides clock and record."""

    def restore(self, state: State) -> None:
        """Carry on from what `state_dict()` returned."""


class OverlappingStages(Stages, Protocol):
    """Those that return a plan that `overlaps`. Its `move` may end with the robot under way.

    The loop then calls `plan`, which starts from the end of what is `ahead`, and the next `move`
    goes on from there. Or else it calls `finish`.
    """

    ahead: Trajectory | None  #: what is left of the last motion, if the robot is still under way
    real_time: bool  #: whether the robot goes on while the stages are not called

    def hand_over(self, plan: Plan, seconds: float) -> None:
        """Say what the next `move` will be, before the `map` that comes first."""

    def finish(self) -> MotionOutcome:
        """Do what is `ahead`, and come to rest. The outcome is that of the whole horizon."""


@runtime_checkable
class FinishingStages(Protocol):
    """Those that can train at rest, and whose planner can say that the scan is complete."""

    @property
    def done(self) -> bool:
        """Whether the planner last had no plan because no place is worth a visit."""

    def polish(self, seconds: float) -> float:
        """Train for so long with the robot at rest. Returns the training views of the mission."""


class Saver(Protocol):
    """Where a checkpoint goes."""

    def save(self, state: State) -> None: ...


class Loop:
    """Runs horizons until a rule stops it or `interrupt` is set.

    `observers` are called after each horizon, off the clock. `is_full` says whether the map can
    take no more than so many surfels. `orders` are the stages' own, if they move a robot.
    """

    def __init__(
        self,
        settings: MissionSettings,
        stages: Stages,
        checkpoint: Saver | None = None,
        interrupt: threading.Event | None = None,
        observers: Sequence[Callable[[], None]] = (),
        *,
        is_full: Callable[[int], bool] = lambda surfels: False,
        orders: Orders | None = None,
    ) -> None:
        if not isinstance(stages, FinishingStages):
            settings = settings.model_copy(update={"closing_seconds": 0.0})
        self._settings, self._stages, self._observers = settings, stages, observers
        self._checkpoint = checkpoint if settings.checkpoint_interval else None
        self._interrupt = interrupt or threading.Event()
        self._is_full, self._orders = is_full, orders
        self._homing = Homing(settings, stages, orders) if orders else None
        self._pending: tuple[Step, Plan] | None = None
        self._follows = False  # whether that was planned before the last horizon's end
        self._saved_at = self._saved_at_wall = 0.0

    def run(self) -> str:
        """Explore, and return why it ended."""
        reason = self._explore()
        self._save()
        if reason.startswith(rules.DONE) or (
            reason == rules.BUDGET and rules.closing(self._settings)
        ):
            self._polish()
        if self._follows:
            self._pay_for_last_map()
        return reason

    @property
    def _overlapping(self) -> OverlappingStages:
        return cast(OverlappingStages, self._stages)

    @property
    def _ahead(self) -> Trajectory | None:
        return self._overlapping.ahead if self._follows else None

    def _explore(self) -> str:
        while not self._interrupt.is_set():
            if self._follows and self._horizons_left() <= 0:
                return rules.HORIZONS
            choice = self._pending or self._choose()
            if isinstance(choice, str):
                return choice
            step, plan = self._pending = choice
            self._save_if_due(plan)
            following = self._carry_out(step, plan)
            self._pending = None if following is None else ("plan", following)
            self._follows = following is not None
            for observer in self._observers:
                observer()
        return rules.INTERRUPTED

    def _choose(self) -> tuple[Step, Plan] | str:
        """The next horizon, or the reason why there is none."""
        stages, homing = self._stages, self._homing
        reason = rules.stop_reason(self._settings, stages.record, stages.clock.now, self._is_full)
        reason = homing.reason(reason) if homing else reason
        if not reason and (choice := self._next_visit() or self._next_plan()):
            return choice
        reason = reason or (rules.DONE if self._is_done() else rules.NOTHING_REACHABLE)
        return homing.next(reason) if homing else reason

    def _next_plan(self) -> tuple[Step, Plan] | None:
        for step in rules.next_steps(self._settings, self._stages.record):
            plan = self._plan_scan() if step == "plan" else self._stages.plan(step)
            if plan is not None:
                return step, plan
            if step == "plan" and self._is_done():
                break
        return None

    def _is_done(self) -> bool:
        return isinstance(self._stages, FinishingStages) and self._stages.done

    def _polish(self) -> None:
        """Spend the rest of the budget on training, as part of the last horizon."""
        stages, budget = self._stages, self._settings.budget
        clock, horizons = stages.clock, stages.record.horizons
        if budget is None or not (horizons and isinstance(stages, FinishingStages)):
            return
        while clock.now < budget and not self._interrupt.is_set():
            views = stages.polish(min(budget - clock.now, self._settings.checkpoint_interval or 60))
            if views == horizons[-1].training_views:
                break
            spent = dict(clock.seconds)
            horizons[-1] = replace(
                horizons[-1], time=clock.now, seconds=spent, training_views=views
            )
            self._save()
            for observer in self._observers:
                observer()

    def _plan_scan(self) -> Plan | None:
        """The planner's own plan. A picked region is forgotten once it has none for that."""
        orders = self._orders
        while True:
            picked = orders.picked if orders else None
            plan = self._stages.plan("plan")
            if plan is not None or orders is None or picked is None:
                return plan
            if orders.picked is picked:  # The operator may have picked another meanwhile.
                _log.warning("Nothing more of the picked region can be reached. The scan goes on.")
                orders.picked = None

    def _next_visit(self) -> tuple[Step, Plan] | None:
        """The way to a view of the operator's place, if there is one and it can be reached."""
        horizons = self._stages.record.horizons
        if not (self._orders and horizons) or (place := self._orders.look_at) is None:
            return None
        self._orders.visiting = place
        thwarted = sum(each.step == "visit" and each.refused_s > 0 for each in horizons[-_VISITS:])
        if thwarted < _VISITS and (plan := self._stages.plan("visit")) is not None:
            return "visit", plan
        _log.warning("No view of the place at %s can be reached.", np.round(place, 2))
        self._end_visit()
        return None

    def _end_visit(self) -> None:
        """Forget the place, unless the operator has picked another meanwhile."""
        if self._orders and self._orders.look_at is self._orders.visiting:
            self._orders.look_at = None

    def _carry_out(self, step: Step, plan: Plan) -> Plan | None:
        """One horizon. Returns the next one's plan, if that has been made ahead."""
        stages, homing, seconds = self._stages, self._homing, self._allowance(plan)
        if homing:
            _, wanted = rules.wanted(stages.robot, plan, seconds, stages.here, self._ahead)
        motion, following = stages.move(plan, seconds), None
        if self._settings.overlap and plan.overlaps:
            following = self._plan_ahead(motion)
            motion = motion if following else self._overlapping.finish()
        with stages.clock.deferring() if following else nullcontext():
            growth = stages.map()
        stages.record.close(step, stages.clock.seconds, growth, motion, plan.costs)
        if homing:
            homing.note(step, wanted, motion)
        if step == "visit" and not motion.refused_s:
            self._end_visit()
        return following

    def _allowance(self, plan: Plan) -> float:
        if self._homing:
            return self._homing.allowance(plan)
        return rules.allowance(self._settings, self._stages.clock.now)

    def _horizons_left(self) -> float:
        return (self._settings.horizons or np.inf) - self._stages.record.count

    def _plan_ahead(self, motion: MotionOutcome) -> Plan | None:
        """The planner's next plan, unless anything else may come after this motion."""
        stages, settings, orders = self._overlapping, self._settings, self._orders
        left = stages.ahead.duration if stages.ahead else 0.0
        soon = stages.clock.now + left + _LEAST_SECONDS
        # A simulation that is ended by its count stays under way, so that more horizons resume it
        # into the very mission that would have had them from the start.
        must_rest = self._horizons_left() <= 1 and (stages.real_time or settings.return_home)
        if (
            must_rest
            or self._interrupt.is_set()
            or rules.stalled(motion)
            or rules.stop_reason(settings, stages.record, soon, self._is_full)
            or (orders and orders.look_at is not None)
            or (self._homing and not self._homing.lets_go_on(motion.planned_s + left))
        ):
            return None
        with stages.clock.deferring():
            plan = stages.plan("plan")
        if plan is not None:
            stages.hand_over(plan, self._allowance(plan))
        return plan

    def _pay_for_last_map(self) -> None:
        """No motion follows the last horizon, so the robot stands for its seeding after all."""
        clock, horizons = self._stages.clock, self._stages.record.horizons
        clock.spend("map", clock.owed["map"])
        horizons[-1] = replace(horizons[-1], time=clock.now, seconds=dict(clock.seconds))

    def _save_if_due(self, plan: Plan) -> None:
        """Save now, with the plan, if the checkpoint would be too old by the horizon's end."""
        clock, horizons = self._stages.clock, self._stages.record.horizons
        if not (self._checkpoint and horizons):
            return
        mapping = np.diff([0.0, *(horizon.seconds["map"] for horizon in horizons)])[-5:].max()
        end = clock.now + rules.timed(self._stages.robot, plan, np.inf).duration + mapping
        end += max(self._ahead.duration if self._ahead else 0.0, clock.owed["plan"])
        if (
            end - self._saved_at > (self._settings.checkpoint_interval or 0)
            or clock.wall - self._saved_at_wall > _MAX_UNSAVED_WALL_SECONDS
        ):
            self._save()

    def _save(self) -> None:
        if not self._checkpoint:
            return
        stages = self._stages
        state = nest("clock", stages.clock.state_dict()) | nest(
            "record", stages.record.state_dict()
        )
        if self._pending:
            state |= nest("pending", _plan_state(*self._pending))
            state["follows"] = np.array(self._follows)
        if self._orders and self._homing:
            state |= nest("orders", self._orders.state_dict())
            state |= nest("homing", self._homing.state_dict())
        self._checkpoint.save(state | nest("stages", stages.state_dict()))
        self._saved_at, self._saved_at_wall = stages.clock.now, stages.clock.wall

    def restore(self, state: State) -> None:
        """Carry on from a checkpoint's content."""
        stages = self._stages
        try:
            stages.clock.restore(unnest("clock", state))
            stages.record.restore(unnest("record", state))
            stages.restore(unnest("stages", state))
            if self._orders and self._homing:
                self._orders.restore(unnest("orders", state), stages.record.states)
                self._homing.restore(unnest("homing", state))
            if pending := unnest("pending", state):
                self._pending = _restored_plan(pending)
                self._follows = bool(state.get("follows", False))
        except (LookupError, ValueError, TypeError) as error:
            raise InputError(
                f"the checkpoint is of another kind of mission ({error!r:.100}). "
                "Resume it with the command that started it."
            ) from error
        self._saved_at, self._saved_at_wall = stages.clock.now, stages.clock.wall


def _plan_state(step: Step, plan: Plan) -> State:
    notes = json.dumps([step, plan.costs, bool(plan.senses_in_transit)], default=float)
    overlaps = {"overlaps": np.array(plan.overlaps)}
    views = {} if plan.views is None else {"views": plan.views}
    return {"waypoints": plan.waypoints, "notes": np.array(notes), **views} | overlaps


def _restored_plan(state: State) -> tuple[Step, Plan]:
    step, costs, senses_in_transit = json.loads(str(state["notes"]))
    overlaps = bool(state.get("overlaps", False))
    return step, Plan(state["waypoints"], state.get("views"), costs, senses_in_transit, overlaps)
