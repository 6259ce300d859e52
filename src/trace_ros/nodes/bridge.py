"""The `sim_bridge` node for a simulated robot that answers its driver."""

import time
from collections import deque

import numpy as np

from trace_core.arrays import Array
from trace_core.platform import SimulatedRobot
from trace_ros import requests
from trace_ros.wire.camera import CameraTopics
from trace_ros.wire.messages import NANOSECONDS
from trace_ros.wire.states import state_topic
from trace_ros.worker import NodeContext, Worker
from trace_sim_bridge.world import World

_FRAME_RATE = 15.0
_REMEMBERED = 5000  #: frames whose true state is kept
_DRIVER_EXIT_SECONDS = 5.0


def site_of(world: World) -> requests.Site:
    return requests.Site(world.start, world.box, world.to_user, world.generated)


class LiveBridge(Worker):
    """Renders from where the robot truly is, in real time."""

    def __init__(self, context: NodeContext, world: World, body: SimulatedRobot) -> None:
        super().__init__(context)
        self.pace = 1 / _FRAME_RATE
        self._world, self._body, self._topics = world, body, CameraTopics(self)
        self._truth: deque[list[float]] = deque(maxlen=_REMEMBERED)
        self.idle()
        self.announce(address=body.address)

    def serve(self) -> None:
        try:
            super().serve()
        finally:
            # The robot must outlast its driver, which stops it on the way out.
            topic = self.resolve_topic_name(state_topic(self.robot, self.ros))
            self.wait(lambda: not self.count_publishers(topic), _DRIVER_EXIT_SECONDS)

    def on_start(self, _: requests.Start) -> requests.Site:
        return site_of(self._world)

    def on_truth(self, request: requests.Truth) -> Array:
        stamps, *columns = np.array(self._truth).T
        return np.transpose([np.interp(request.times, stamps, values) for values in columns])

    def idle(self) -> None:
        began, stamp, state = time.monotonic(), time.time_ns(), self._body.state
        self._truth.append([stamp / NANOSECONDS, *state])
        pose = self.robot.camera_poses(state)
        self._topics.send(stamp, self._world.capture(pose, began))
        self.pace = max(1 / _FRAME_RATE - (time.monotonic() - began), 0.2 / _FRAME_RATE)
