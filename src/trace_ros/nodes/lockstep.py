"""Moving a simulated robot in step with the mapper: one state, one frame, one check."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np

from trace_core.arrays import Array, State
from trace_core.trajectory import Trajectory
from trace_robots.gate import Gate
from trace_ros.node import BEAT, Fields, TraceNode
from trace_ros.nodes.executor import ExecutorNode
from trace_ros.wire.messages import NANOSECONDS
from trace_ros.worker import NodeContext


class SimulatedSensor(Protocol):
    """A simulated camera on a robot that is wherever it is put."""

    site: Fields  #: the mission's box, the start and the user's coordinates

    def show(self, state: Array, seconds: float) -> int:
        """Publish the frame at a (D,) state, `seconds` after the last. Returns its stamp."""


class LockstepNode(ExecutorNode):
    """Simulated time stands still until each frame is mapped, so none is lost to a slow machine."""

    def __init__(
        self, context: NodeContext, gate: Gate, sensor: Callable[[TraceNode], SimulatedSensor]
    ) -> None:
        super().__init__(context, gate)
        self._sensor = sensor(self)
        self._show(np.array(self._sensor.site["start"]), 0.0)

    def on_start(self) -> Fields:
        return self._sensor.site

    def on_open(self, fine: list[Any], slot: str | None) -> Fields:
        super().on_open(fine, slot)
        self._show(self.here, 0.0)
        return {"stamp": self.stamp}

    def execute(self, wanted: Trajectory) -> None:
        space, began = self.mirror.space, self.stamp
        with self._gating():
            trajectory, result = self.gate.admit(space, wanted)
        self.note_blocked(result.blocked)
        self._look(trajectory.states[0], 0.0, trajectory.keyframes[0])
        step = 1
        while step < len(trajectory) and self._may_move():
            seconds = float(trajectory.times[step] - trajectory.times[step - 1])
            self._look(trajectory.states[step], seconds, trajectory.keyframes[step])
            self.visit((self.stamp - began) / NANOSECONDS, self.here)
            self.report["seconds"] += seconds
            with self._gating():
                self.gate.passed(space, self.here)
                trajectory, result = self.gate.recheck(space, trajectory, step)
            self.note_blocked(result.blocked)
            self.report["passed"] = len(trajectory)
            step += 1

    def idle(self) -> None:
        self.draw()

    def state_dict(self) -> State:
        return super().state_dict() | {"here": self.here}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.here = state["here"]

    def _show(self, state: Array, seconds: float) -> None:
        self.here, self.stamp = state, self._sensor.show(state, seconds)
        self.draw()

    def _look(self, state: Array, seconds: float, keyframe: bool) -> None:
        self._show(state, seconds)
        if keyframe:
            self.take_view(self.stamp)
        self.mirror.take_changes(self.arrival(self.changes, self.stamp))

    def _may_move(self) -> bool:
        while self.held() and not self.halted():
            self.wait(lambda: not self.held(), BEAT)
        return not self.halted()

    @contextmanager
    def _gating(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.report["gating"] += time.perf_counter() - began
