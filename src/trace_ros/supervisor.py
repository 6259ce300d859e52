"""The other nodes as the mission node sees them: their health, and their requests."""

import itertools
import threading
import time
from collections.abc import Sequence
from typing import NamedTuple

from trace_core.errors import InputError, MissionFault, TraceError
from trace_robots.executor import MAY_BE_MOVING
from trace_ros.node import BEAT, TraceNode
from trace_ros.peer import INTRUDER, Peer
from trace_ros.protocol import Envelope, Reply, Request, Status, load

_QUIET_START = 30.0  #: seconds for which a node that has not come up goes unmentioned in the log


class _Sent(NamedTuple):
    envelope: Envelope
    seconds: float
    deadline: float


class Supervisor:
    """Sends requests to `Worker` nodes, holds them to their deadlines, and stops them."""

    def __init__(self, node: TraceNode, roles: Sequence[str], interrupt: threading.Event) -> None:
        self._node, self._interrupt = node, interrupt
        self._peers = {role: Peer(node, role) for role in roles}
        self._rival = Peer(node, node.role)
        self._sent: dict[str, _Sent] = {}
        self._ids = itertools.count()
        self._trouble: TraceError | None = None
        self._ended = self._dismissed = False
        self.begun = False  #: until then there is nothing to save, and a signal ends all waiting
        node.watch(self._watch)

    def wait_until_ready(self) -> None:
        """Wait for every node, however long kernels take to compile."""
        if not self._node.wait(lambda: not self._awaited() or self._must_end(), _QUIET_START):
            self._node.get_logger().info(f"waiting for {', '.join(self._awaited())}")
        while self._awaited():
            self.check()
            self._node.wait(lambda: not self._awaited() or self._must_end(), BEAT)

    def status_of(self, role: str) -> Status:
        return self._peers[role].status

    def ask(self, role: str, request: Request[Reply]) -> Reply:
        """Send a request and wait for the reply. Raises as soon as any node is in trouble."""
        self.send(role, request)
        return self.reply(role, request)

    def send(self, role: str, request: Request) -> None:
        """Send a request in place of the node's last one."""
        seconds = request.seconds(self._node.ros.patience)
        envelope = Envelope.of(next(self._ids), request)
        self._sent[role] = _Sent(envelope, seconds, time.monotonic() + seconds)
        self._node.announce(requests={name: sent.envelope for name, sent in self._sent.items()})

    def answered(self, role: str, timeout: float) -> bool:
        """Wait for the reply for so long. Raises once the request's deadline has passed."""
        peer, sent = self._peers[role], self._sent[role]
        if self._node.wait(lambda: peer.status.done == sent.envelope.id, timeout):
            return True
        if peer.status.needs_start:  # The operator may take any time.
            self._sent[role] = sent._replace(deadline=time.monotonic() + sent.seconds)
        elif time.monotonic() > sent.deadline:
            late = f"{role} did not answer `{sent.envelope.verb}` within {sent.seconds:g} s"
            self._trouble = self._trouble or MissionFault(f"{late} (ros.patience)")
            raise self._trouble
        return False

    def reply(self, role: str, request: Request[Reply]) -> Reply:
        while not self.answered(role, BEAT):
            self.check()
        self._watch()
        self.check()
        return load(request.reply_type, self.status_of(role).reply)

    def call(self, role: str, request: Request[Reply]) -> Reply | None:
        """Like `ask`, whatever is wrong elsewhere. None if this node is lost, late or fails."""
        self.send(role, request)
        return self.outcome(role, request)

    def outcome(self, role: str, request: Request[Reply]) -> Reply | None:
        """As `call`, for a request that has been sent."""
        return load(request.reply_type, self.status_of(role).reply) if self.succeeds(role) else None

    def succeeds(self, role: str) -> bool:
        """Wait for a node to do its last request, whatever is wrong elsewhere."""
        try:
            while not self.answered(role, BEAT):
                if self._peers[role].lost:
                    return False
        except TraceError:
            return False
        finally:
            self._watch()
        return not self.status_of(role).failed

    def check(self) -> None:
        """Raise what ends the mission, if anything does."""
        if self._trouble:
            raise self._trouble
        if self._must_end():
            raise KeyboardInterrupt

    @property
    def halting(self) -> bool:
        return self._ended or self._interrupt.is_set() or bool(self._trouble)

    def fault_of(self, role: str) -> str:
        return self.status_of(role).fault or "the node is lost or does not answer"

    def end(self) -> None:
        """Keep the robot at rest from here on."""
        self._ended = True
        self._watch()

    def dismiss(self) -> None:
        """Tell every node to exit, and give them a moment to hear it."""
        if not self._dismissed:
            self._dismissed = True
            self._node.announce(over=True, halt=True)
            peers = [peer for peer in self._peers.values() if peer.known]
            self._node.wait(lambda: all(peer.late for peer in peers), self._node.ros.lost_after)

    def _awaited(self) -> tuple[str, ...]:
        return tuple(role for role, peer in self._peers.items() if not peer.status.ready)

    def _must_end(self) -> bool:
        return bool(self._trouble) or (self._interrupt.is_set() and not self.begun)

    def _watch(self) -> None:
        if self._dismissed:
            return
        peers = self._peers.values()
        for peer in peers:
            peer.check(log=self.begun and not self._ended)
            status = peer.status
            if status.interrupted:
                self._interrupt.set()
            if status.fault and (self._trouble is None or MAY_BE_MOVING in status.fault):
                kind = InputError if status.bad_input else MissionFault
                self._trouble = kind(f"{peer.role}: {status.fault}")
        if self._trouble is None and any(peer.intruded for peer in (self._rival, *peers)):
            self._trouble = (MissionFault if self.begun else InputError)(INTRUDER)
        if self._trouble is None and (lost := [peer.role for peer in peers if peer.lost]):
            self._trouble = MissionFault(f"lost the node {' and '.join(lost)}")
        self._node.figures["waiting for"] = ", ".join(self._awaited())
        self._node.announce(
            awaited=self._awaited(),
            late=round(max((peer.silence for peer in peers if peer.late), default=0.0), 1),
            halt=self.halting,
            abort=bool(self._trouble),
        )
