"""The mission loop. Simulation runs its stages in one process, and ROS in one node each."""

import json
import threading
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from trace_core.arrays import State, nest, unnest
from trace_core.errors import InputError
from trace_core.robot import Robot
from trace_core.trajectory import Plan
from trace_io.checkpoint import Checkpoint
from trace_mission import rules
from trace_mission.clock import Clock
from trace_mission.record import Growth, MotionOutcome, Record, Step
from trace_mission.settings import MissionSettings

#: Where computing is far slower than the modelled clock, real seconds between checkpoints.
_MAX_UNSAVED_WALL_SECONDS = 120.0


class Stages(Protocol):
    """The work of a horizon. Each stage charges `clock`, and may raise `MissionFault`."""

    robot: Robot
    clock: Clock
    record: Record

    def plan(self, step: Step) -> Plan | None:
        """The look-around, the planner's plan or the gate's recovery; None if there is none."""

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


class Loop:
    """Runs horizons until a rule stops it or `interrupt` is set.

    `observers` are called after each horizon, off the clock. `is_full` says whether the map can
    take no more than so many surfels.
    """

    def __init__(
        self,
        settings: MissionSettings,
        stages: Stages,
        checkpoint: Checkpoint | None = None,
        interrupt: threading.Event | None = None,
        observers: Sequence[Callable[[], None]] = (),
        *,
        is_full: Callable[[int], bool] = lambda surfels: False,
    ) -> None:
        self._settings, self._stages, self._observers = settings, stages, observers
        self._checkpoint = checkpoint if settings.checkpoint_interval else None
        self._interrupt = interrupt or threading.Event()
        self._is_full = is_full
        self._pending: tuple[Step, Plan] | None = None
        self._saved_at = self._saved_at_wall = 0.0

    def run(self) -> str:
        """Explore, and return why it ended."""
        reason = self._explore()
        self._save()
        return reason

    def _explore(self) -> str:
        settings, stages = self._settings, self._stages
        clock, record = stages.clock, stages.record
        while not self._interrupt.is_set():
            reason = rules.stop_reason(settings, record, clock.now, self._is_full)
            if reason and not self._pending:
                return reason
            self._pending = self._pending or self._next_plan()
            if not self._pending:
                return rules.NOTHING_REACHABLE
            step, plan = self._pending
            self._save_if_due(plan)

            motion = stages.move(plan, rules.allowance(settings, clock.now))
            growth = stages.map()

            record.close(step, clock.seconds, growth, motion, plan.costs)
            self._pending = None
            for observer in self._observers:
                observer()
        return rules.INTERRUPTED

    def _next_plan(self) -> tuple[Step, Plan] | None:
        for step in rules.next_steps(self._settings, self._stages.record):
            if (plan := self._stages.plan(step)) is not None:
                return step, plan
        return None

    def _save_if_due(self, plan: Plan) -> None:
        """Save now, with the plan, if the checkpoint would be too old by the horizon's end."""
        clock, horizons = self._stages.clock, self._stages.record.horizons
        if not (self._checkpoint and horizons):
            return
        mapping = np.diff([0.0, *(horizon.seconds["map"] for horizon in horizons)])[-5:].max()
        end = clock.now + rules.timed(self._stages.robot, plan, np.inf).duration + mapping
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
        self._checkpoint.save(state | nest("stages", stages.state_dict()))
        self._saved_at, self._saved_at_wall = stages.clock.now, stages.clock.wall

    def restore(self, state: State) -> None:
        """Carry on from a checkpoint's content."""
        stages = self._stages
        try:
            stages.clock.restore(unnest("clock", state))
            stages.record.restore(unnest("record", state))
            stages.restore(unnest("stages", state))
            if pending := unnest("pending", state):
                self._pending = _restored_plan(pending)
        except (LookupError, ValueError, TypeError) as error:
            raise InputError(
                f"the checkpoint is of another kind of mission ({error!r:.100}). "
                "Resume it with the command that started it."
            ) from error
        self._saved_at, self._saved_at_wall = stages.clock.now, stages.clock.wall


def _plan_state(step: Step, plan: Plan) -> State:
    notes = json.dumps([step, plan.costs, bool(plan.senses_in_transit)], default=float)
    views = {} if plan.views is None else {"views": plan.views}
    return {"waypoints": plan.waypoints, "notes": np.array(notes), **views}


def _restored_plan(state: State) -> tuple[Step, Plan]:
    step, costs, senses_in_transit = json.loads(str(state["notes"]))
    return step, Plan(state["waypoints"], state.get("views"), costs, senses_in_transit)
