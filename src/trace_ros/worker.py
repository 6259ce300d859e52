"""A node that carries out the mission node's orders."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

from trace_core.arrays import State
from trace_core.errors import InputError, MissionFault, TraceError
from trace_core.robot import Robot
from trace_ros.node import BEAT, Fields, Latest, Peer, TraceNode
from trace_ros.settings import RosSettings

_T = TypeVar("_T")


class Store(Protocol):
    """One checkpoint."""

    def save(self, state: State) -> None: ...

    def load(self) -> State | None: ...


class NodeContext(NamedTuple):
    """What every worker is given."""

    name: str
    ros: RosSettings
    robot: Robot
    interrupt: threading.Event  #: set by SIGINT or SIGTERM
    store: Callable[[str], Store]  #: this node's checkpoint in a slot


class Preempted(Exception):
    """The order that a worker was waiting on no longer stands."""


class Worker(TraceNode):
    """Answers the order `VERB` by calling `on_VERB` with its arguments, once.

    The mission's status holds one order for each worker, `{id, verb, arguments}`. The worker's
    holds `done` (that id) with the `reply`, and any `fault`. The mission also raises flags: `hold`
    pauses motion, `halt` ends it, `abort` ends all waiting and `over` dismisses everyone.
    """

    pace = BEAT  #: most seconds between calls of `idle`

    def __init__(self, context: NodeContext) -> None:
        super().__init__(context.name, context.ros)
        self.robot = context.robot
        self.mission = Peer(self, "mission")
        self._given = context
        self._taken: int | None = None
        self._fault: TraceError | None = None
        self.watch(self.mission.check)
        self.watch(self._note_signal)

    def serve(self) -> None:
        """Work until the mission ends, and leave it to name any fault. Raises if it is lost."""
        self.announce(ready=True)
        while not self.dismissed():
            self.wait(lambda: self._order().get("id") != self._taken or self.busy(), self.pace)
            if (order := self._order()).get("id") == self._taken:
                self._attempt(self.idle)
                continue
            self._taken = order.get("id")
            self.announce(done=None, reply=None)
            if order:
                with suppress(Preempted):
                    handler = getattr(self, f"on_{order['verb']}")
                    reply = self._attempt(partial(handler, **order["arguments"]))
                    self.announce(done=order["id"], reply=reply)
        if self.mission.lost and not self.mission.status.get("over"):
            self.mission.check()
            raise self._fault or MissionFault("the mission node is lost")

    def fail(self, error: TraceError) -> None:
        """Have the mission end. This node goes on serving, so that everything can be saved."""
        if self._fault is None:
            self._fault = error
            self.complain("fault", str(error), fatal=True)
            self.announce(fault=str(error), bad_input=isinstance(error, InputError))

    def busy(self) -> bool:
        """Whether `idle` has something to do at once."""
        return False

    def idle(self) -> None:
        """Work that needs no order."""

    def state_dict(self) -> State:
        """This node's part of a checkpoint."""
        return {}

    def on_checkpoint(self, slot: str) -> None:
        self._given.store(slot).save(self.state_dict())

    def saved(self, slot: str) -> State:
        """What `on_checkpoint` wrote."""
        state = self._given.store(slot).load()
        if state is None:
            raise InputError("its part of the checkpoint is missing or damaged: start afresh")
        return state

    def held(self) -> bool:
        """Whether motion must pause, because some node's heartbeat is late."""
        return self.mission.late or self.mission.status.get("hold", False)

    def halted(self) -> bool:
        """Whether the present order is to be cut short."""
        stopping = self._given.interrupt.is_set() or self.mission.status.get("halt", False)
        return stopping or self.preempted()

    def expect(self, probe: Callable[[], _T | None], what: str) -> _T:
        """Wait for something that another node owes."""
        self.wait(lambda: probe() or self.preempted(), self.ros.patience)
        if self.preempted():
            raise Preempted
        if not (found := probe()):
            raise MissionFault(f"{what} did not come within {self.ros.patience:g} s")
        return found

    def arrival(self, latest: Latest, stamp: int) -> Any:
        """Wait for the message that bears this stamp."""
        return self.expect(lambda: latest.at(stamp), latest.topic)

    def _attempt(self, work: Callable[[], Fields | None]) -> Fields | None:
        """What `work` gives, or None after a fault."""
        try:
            return work() or {}
        except TraceError as error:
            self.fail(error)
            return None

    def _order(self) -> Fields:
        orders: dict[str, Any] = self.mission.status.get("orders", {})
        return orders.get(self.get_name(), {})

    def preempted(self) -> bool:
        """Whether the present order no longer stands."""
        replaced = self._order().get("id") != self._taken
        return replaced or self.dismissed() or self.mission.status.get("abort", False)

    def dismissed(self) -> bool:
        """Whether it is time to exit."""
        if not self.mission.known:
            return self._given.interrupt.is_set()
        return self.mission.lost or self.mission.status.get("over", False)

    def _note_signal(self) -> None:
        """A signal to any one node ends the mission in good order."""
        if self._given.interrupt.is_set():
            self.announce(interrupted=True)
