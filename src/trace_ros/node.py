"""The base of every node: its heartbeat, its diagnostics, and waiting for messages.

Callbacks run on an executor's thread and only store what arrives. The work is done on the main
thread, so a long computation delays no heartbeat.
"""

import json
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.duration import Duration
from rclpy.event_handler import SubscriptionEventCallbacks
from rclpy.executors import Executor, SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import LivelinessPolicy, QoSProfile
from std_msgs.msg import Header, String

from trace_ros import topics
from trace_ros.settings import RosSettings
from trace_ros.wire.messages import stamp_of

#: What JSON can hold, by name.
Fields: TypeAlias = dict[str, Any]

BEAT = 0.1  #: seconds between heartbeats
_REPORT_PERIOD = 1.0
_NOTICE_SECONDS = 5.0
_T = TypeVar("_T")


@contextmanager
def spinning() -> Iterator[Executor]:
    """An executor that runs the callbacks of the nodes added to it, on a thread of its own."""
    executor, done = SingleThreadedExecutor(), threading.Event()

    def spin() -> None:
        while not done.is_set():
            executor.spin_once(BEAT)

    thread = threading.Thread(target=spin, daemon=True)
    thread.start()
    try:
        yield executor
    finally:
        done.set()
        thread.join()
        executor.shutdown()


class TraceNode(Node):
    """A node that repeats its status ten times a second, and at once when it changes.

    Nodes act on each other's latest status and never on a single message, so they may start in
    any order and a lost packet costs one beat.
    """

    def __init__(self, name: str, ros: RosSettings) -> None:
        super().__init__(name)
        self.ros = ros
        self.figures: Fields = {}  #: shown on /diagnostics
        self._changed = threading.Condition()
        self._status: Fields = {}
        self._pulse = String(data="{}")
        self._problems: dict[str, tuple[bytes, str]] = {}
        self._expiry: dict[str, float] = {}
        self._checks: list[Callable[[], None]] = []
        # The middleware asserts liveliness from its own thread: it ends only with the process.
        self.status_qos = QoSProfile(
            depth=1,
            liveliness=LivelinessPolicy.AUTOMATIC,
            liveliness_lease_duration=Duration(seconds=ros.lost_after),
        )
        self._heart = self.create_publisher(String, f"{topics.STATUS}/{name}", self.status_qos)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self.create_timer(BEAT, self._beat)
        self.create_timer(_REPORT_PERIOD, self._report)

    def announce(self, **fields: Any) -> None:
        """Change these fields of the status."""
        with self._changed:
            if any(self._status.get(name, ...) != value for name, value in fields.items()):
                self._status |= fields
                self._pulse = String(data=json.dumps(self._status))
                self._heart.publish(self._pulse)

    def watch(self, check: Callable[[], None]) -> None:
        """Call `check` with every heartbeat."""
        self._checks.append(check)

    def complain(self, about: str, text: str | None, fatal: bool = False, log: bool = True) -> None:
        """Name a problem on /diagnostics, or withdraw it with None."""
        with self._changed:
            before = self._problems.pop(about, None)
            level = DiagnosticStatus.ERROR if fatal else DiagnosticStatus.WARN
            if text is not None:
                self._problems[about] = level, text
        if text is not None and (before is None or before[0] != level):
            if log and not fatal:  # What ends the mission is printed once, at its end.
                self.get_logger().warning(text)
            self._report()

    def notice(self, about: str, text: str) -> None:
        """Name an event, which stays on /diagnostics for a few seconds."""
        self._expiry[about] = time.monotonic() + _NOTICE_SECONDS
        self.complain(about, text)

    def problems(self) -> list[str]:
        with self._changed:
            return [text for _, text in self._problems.values()]

    def listen(
        self, kind: type, topic: str, qos: QoSProfile, store: Callable[[Any], None], **options: Any
    ) -> Any:
        """Subscribe. `store` runs under the lock that `wait` and `locked` hold."""

        def receive(message: Any) -> None:
            with self._changed:
                store(message)
                self._changed.notify_all()

        return self.create_subscription(kind, topic, receive, qos, **options)

    def wait(self, probe: Callable[[], _T], timeout: float) -> _T:
        """The first true value of `probe`, or its false one after `timeout` seconds."""
        with self._changed:
            return self._changed.wait_for(probe, timeout)

    def locked(self) -> threading.Condition:
        """A context in which no callback stores anything."""
        return self._changed

    def _beat(self) -> None:
        for check in self._checks:
            check()
        for about, expiry in list(self._expiry.items()):
            if expiry < time.monotonic():
                self.complain(about, None)
        with self._changed:
            self._heart.publish(self._pulse)
            self._changed.notify_all()

    def _report(self) -> None:
        with self._changed:
            levels = [level for level, _ in self._problems.values()]
            status = DiagnosticStatus(
                level=max(levels, default=DiagnosticStatus.OK),
                name=self.get_name(),
                message="; ".join(self.problems()) or "ok",
                hardware_id="trace_recon",
                values=[KeyValue(key=key, value=str(x)) for key, x in dict(self.figures).items()],
            )
        head = Header(stamp=self.get_clock().now().to_msg())
        self._diagnostics.publish(DiagnosticArray(header=head, status=[status]))


class Latest:
    """The newest message on a latched topic."""

    def __init__(self, node: TraceNode, kind: type, topic: str) -> None:
        self.topic = topic
        self.message: Any = None
        node.listen(kind, topic, topics.LATEST, lambda message: setattr(self, "message", message))

    def at(self, stamp: int) -> Any:
        """The message if it bears this stamp, else None."""
        message = self.message
        return message if message is not None and stamp_of(message.header) == stamp else None

    def reached(self, stamp: int) -> bool:
        """Whether the message bears this stamp or a later one."""
        return self.message is not None and stamp_of(self.message.header) >= stamp


class Peer:
    """Another node, as its heartbeats show it. Times are on a steady clock."""

    def __init__(self, node: TraceNode, name: str) -> None:
        self.name = name
        self.status: Fields = {}
        self._node = node
        self._heard: float | None = None
        self._alive = True
        events = SubscriptionEventCallbacks(liveliness=self._note_liveliness)
        topic = f"{topics.STATUS}/{name}"
        node.listen(String, topic, node.status_qos, self._hear, event_callbacks=events)

    @property
    def known(self) -> bool:
        return self._heard is not None

    @property
    def late(self) -> bool:
        """Its heartbeat is overdue. It may be dead, or only short of processor time."""
        return self._silence() > self._node.ros.hold_after

    @property
    def lost(self) -> bool:
        """Its process is gone or out of reach, or it hangs."""
        ros = self._node.ros
        return self._silence() > (ros.patience if self._alive else ros.lost_after)

    def check(self, log: bool = False) -> None:
        """Name it on /diagnostics while it is late."""
        lost = self.lost
        text = f"{self.name} {'is lost' if lost else 'sends no heartbeat'}"
        self._node.complain(self.name, text if lost or self.late else None, lost, log)

    def _silence(self) -> float:
        return 0.0 if self._heard is None else time.monotonic() - self._heard

    def _hear(self, message: String) -> None:
        self.status = json.loads(message.data)
        self._heard = time.monotonic()

    def _note_liveliness(self, event: Any) -> None:
        self._alive = event.alive_count > 0
