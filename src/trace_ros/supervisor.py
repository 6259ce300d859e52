"""The other nodes as the mission node sees them: their health, and the orders that they have."""

import itertools
import threading
import time
from collections.abc import Sequence
from typing import Any

from trace_core.errors import InputError, MissionFault, TraceError
from trace_ros.node import BEAT, Fields, Peer, TraceNode

_QUIET_START = 30.0  #: seconds for which a node that has not come up goes unmentioned in the log


class Supervisor:
    """Gives orders to `Worker` nodes, and raises the flags that stop them. See that class."""

    def __init__(self, node: TraceNode, names: Sequence[str], interrupt: threading.Event) -> None:
        self._node, self._interrupt = node, interrupt
        self._peers = {name: Peer(node, name) for name in names}
        self._orders: dict[str, Fields] = {}
        # Not from zero, lest a worker take this mission's orders for an earlier one's.
        self._ids = itertools.count(time.time_ns() // 1000)
        self._trouble: TraceError | None = None
        self._ended = self._dismissed = False
        self.begun = False  #: until then there is nothing to save, and a signal ends all waiting
        node.watch(self._watch)

    def wait_until_ready(self) -> None:
        """Wait until every node is ready, however long kernels take to compile."""
        if not self._node.wait(lambda: not self._awaited() or self._must_end(), _QUIET_START):
            self._node.get_logger().info(f"waiting for {', '.join(self._awaited())}")
        while self._awaited():
            self.check()
            self._node.wait(lambda: not self._awaited() or self._must_end(), BEAT)

    def ask(self, name: str, verb: str, **arguments: Any) -> Fields:
        """Give an order and wait for the reply. Raises as soon as any node is in trouble."""
        self.send(name, verb, **arguments)
        return self.reply(name)

    def send(self, name: str, verb: str, **arguments: Any) -> None:
        """Give an order in place of the node's last one."""
        order = {"id": next(self._ids), "verb": verb, "arguments": arguments}
        self._orders = self._orders | {name: order}
        self._node.announce(orders=self._orders)

    def answered(self, name: str, timeout: float) -> bool:
        peer, order = self._peers[name], self._orders[name]
        return self._node.wait(lambda: peer.status.get("done") == order["id"], timeout)

    def reply(self, name: str) -> Fields:
        while not self.answered(name, BEAT):
            self.check()
        self._watch()
        self.check()
        return self._peers[name].status["reply"]

    def insist(self, name: str, verb: str, **arguments: Any) -> Fields | None:
        """Like `ask`, whatever is wrong elsewhere. None if this node is lost or fails at it."""
        self.send(name, verb, **arguments)
        while not self.answered(name, BEAT):
            if self._peers[name].lost:
                return None
        self._watch()
        return self._peers[name].status["reply"]

    def check(self) -> None:
        """Raise what ends the mission, if anything does."""
        if self._trouble:
            raise self._trouble
        if self._must_end():
            raise KeyboardInterrupt

    @property
    def halting(self) -> bool:
        return self._ended or self._interrupt.is_set() or bool(self._trouble)

    def fault_of(self, name: str) -> str:
        return self._peers[name].status.get("fault") or "the node is lost"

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

    def _awaited(self) -> list[str]:
        return [name for name, peer in self._peers.items() if not peer.status.get("ready")]

    def _must_end(self) -> bool:
        return bool(self._trouble) or (self._interrupt.is_set() and not self.begun)

    def _watch(self) -> None:
        if self._dismissed:
            return
        peers = self._peers.values()
        for peer in peers:
            peer.check(log=self.begun and not self._ended)
            if peer.status.get("interrupted"):
                self._interrupt.set()
            if self._trouble is None and (fault := peer.status.get("fault")):
                kind = InputError if peer.status["bad_input"] else MissionFault
                self._trouble = kind(f"{peer.name}: {fault}")
        if self._trouble is None and (lost := [peer.name for peer in peers if peer.lost]):
            self._trouble = MissionFault(f"lost the node {' and '.join(lost)}")
        self._node.figures["waiting for"] = ", ".join(self._awaited())
        self._node.announce(
            awaited=self._awaited(),
            hold=any(peer.late for peer in peers),
            halt=self.halting,
            abort=bool(self._trouble),
        )
