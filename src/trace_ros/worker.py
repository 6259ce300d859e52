"""A node that answers the mission node's requests."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

from trace_core.arrays import State
from trace_core.errors import InputError, MissionFault, TraceError
from trace_core.robot import Robot
from trace_ros.node import BEAT, Latest, TraceNode
from trace_ros.peer import INTRUDER, Peer
from trace_ros.protocol import Envelope, Identity, dump
from trace_ros.requests import SaveCheckpoint
from trace_ros.settings import RosSettings

_T = TypeVar("_T")


class Store(Protocol):
    """One checkpoint."""

    def save(self, state: State) -> None: ...

    def load(self) -> State | None: ...


class NodeContext(NamedTuple):
    """What every worker is given."""

    role: str
    ros: RosSettings
    robot: Robot
    interrupt: threading.Event  #: set by a signal, or when the output is closed
    store: Callable[[str], Store]  #: this node's checkpoint in a slot
    identity: Identity = Identity()


class Preempted(Exception):
    """The request that a worker was waiting on no longer stands."""


class Worker(TraceNode):
    """Answers each request of its own mission once, with the method `on_` and its verb."""

    pace = BEAT  #: most seconds between calls of `idle`

    def __init__(self, context: NodeContext) -> None:
        super().__init__(context.role, context.ros, context.identity)
        self.robot = context.robot
        self.mission = Peer(self, "mission")
        self._given = context
        self._taken: int | None = None
        self._fault: TraceError | None = None
        self.watch(self.mission.check)
        self.watch(self._look_out)

    def serve(self) -> None:
        """Work until the mission ends, and leave it to name any fault. Raises if it is lost."""
        self.announce(ready=True)
        while not self.dismissed():
            self.wait(lambda: self._is_replaced() or self.busy(), self.pace)
            if not self._is_replaced():
                self._attempt(self.idle)
            elif envelope := self._request():
                self._taken = envelope.id
                self.announce(done=None, reply=None)
                with suppress(Preempted):
                    if not self._attempt(partial(self._answer, envelope)):
                        self.announce(done=envelope.id, failed=True)
        self.announce(over=True)
        if self.mission.lost and not self.mission.status.over:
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
        """Work that needs no request."""

    def state_dict(self) -> State:
        """This node's part of a checkpoint."""
        return {}

    def on_save_checkpoint(self, request: SaveCheckpoint) -> None:
        self.write(self._given.store(request.slot), self.state_dict())

    def write(self, store: Store, state: State) -> None:
        store.save(state)

    def saved(self, slot: str) -> State:
        """What `on_save_checkpoint` wrote."""
        state = self._given.store(slot).load()
        if state is None:
            raise InputError("its part of the checkpoint is missing or damaged: start afresh")
        return state

    def held_since(self) -> float | None:
        """When, on the steady clock, a node whose heartbeat is late was last heard, if any is."""
        mission = self.mission
        if mission.heard_at is not None and (mission.late or mission.status.late):
            return mission.heard_at - mission.status.late
        return None

    def camera_expected(self) -> bool:
        """Not while the nodes are coming up, nor when the mission is over."""
        status = self.mission.status
        return not (status.awaited or status.halt)

    def told_to_halt(self) -> bool:
        """Whether the robot is to stop for good."""
        return self._given.interrupt.is_set() or self.mission.status.halt or self.dismissed()

    def halted(self) -> bool:
        """Whether the present request is to be cut short."""
        return self.told_to_halt() or self.preempted()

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

    def preempted(self) -> bool:
        """Whether the present request no longer stands."""
        return self._is_replaced() or self.dismissed() or self.mission.status.abort

    def dismissed(self) -> bool:
        """Whether it is time to exit."""
        if not self.mission.known:
            return self._given.interrupt.is_set()
        return self.mission.lost or self.mission.status.over

    def _request(self) -> Envelope | None:
        return self.mission.status.requests.get(self.role)

    def _is_replaced(self) -> bool:
        envelope = self._request()
        return envelope is not None and envelope.id != self._taken

    def _answer(self, envelope: Envelope) -> None:
        request = envelope.open()
        reply = getattr(self, f"on_{request.verb}")(request)
        self.announce(done=envelope.id, failed=False, reply=dump(request.reply_type, reply))

    def _attempt(self, work: Callable[[], None]) -> bool:
        """Whether `work` ended without a fault."""
        try:
            work()
        except TraceError as error:
            self.fail(error)
            return False
        return True

    def _look_out(self) -> None:
        """A signal to any one node ends the mission in good order, and so does an intruder."""
        if self._given.interrupt.is_set():
            self.announce(interrupted=True)
        self.complain("intruder", INTRUDER if self.mission.intruded else None)
        if self.mission.intruded and self.mission.known:
            self.fail(MissionFault(INTRUDER))
