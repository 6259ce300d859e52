"""A subscription to somebody else's topic, which fits its publisher and says what is wrong."""

import time
from collections.abc import Callable
from typing import Any

from rclpy.qos import QoSProfile, ReliabilityPolicy

from trace_ros.node import TraceNode


class Subscriber:
    """Reliable where the publisher allows it, else best effort.

    A `timely` one is always best effort: waiting for a lost message would hold up those behind it.
    """

    def __init__(
        self,
        node: TraceNode,
        kind: type,
        topic: str,
        depth: int,
        store: Callable[[Any], None],
        timely: bool = False,
    ) -> None:
        self.topic = node.resolve_topic_name(topic)  #: in its namespace, and remapped
        self._name = topic  # rclpy resolves the names that it is given, and must do so only once.
        self._node, self._kind, self._depth, self._store = node, kind, depth, store
        self._heard = time.monotonic()
        self._timely = self._lossy = timely
        self._subscription = self._subscribe()

    def check(self, needed: bool) -> None:
        """Follow the publishers' reliability, and name the topic if it is `needed` but silent."""
        node, topic = self._node, self.topic
        offers = node.get_publishers_info_by_topic(self._name)
        lossy = any(o.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT for o in offers)
        if not self._timely and lossy != self._lossy:
            self._lossy = lossy
            node.destroy_subscription(self._subscription)
            self._subscription = self._subscribe()
        mismatch = f"QoS: {topic} is best effort, not reliable; matched, but messages may be lost"
        node.complain(f"{topic} qos", mismatch if lossy and not self._timely else None)

        silence = time.monotonic() - self._heard
        if not needed or silence < node.ros.silence:
            node.complain(topic, None)
            return
        wanted = self._kind.__name__
        others = {o.topic_type for o in offers if o.topic_type.rpartition("/")[2] != wanted}
        cause = f": it carries {others.pop()}, not {wanted}" if others else ""
        cause = cause if offers else ": nobody publishes it"
        node.complain(topic, f"{topic} has been silent for {silence:.0f} s{cause}")

    def _subscribe(self) -> Any:
        policy = ReliabilityPolicy.BEST_EFFORT if self._lossy else ReliabilityPolicy.RELIABLE
        qos = QoSProfile(depth=self._depth, reliability=policy)
        return self._node.listen(self._kind, self._name, qos, self._receive)

    def _receive(self, message: Any) -> None:
        self._heard = time.monotonic()
        self._store(message)
