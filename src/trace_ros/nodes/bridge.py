"""The `sim_bridge` node's simulator: stepped by the gate, or live under a driver's commands."""

import time
from collections import deque
from typing import Protocol

import numpy as np

from trace_core.arrays import Array
from trace_core.robot import Robot
from trace_ros.node import Fields, TraceNode
from trace_ros.wire.camera import CameraTopics, SteppedCamera
from trace_ros.wire.messages import NANOSECONDS
from trace_ros.wire.states import StateWriter, state_topic
from trace_ros.worker import NodeContext, Worker
from trace_sim_bridge.world import World

_FRAME_RATE = 15.0
_REMEMBERED = 5000  #: frames whose true state is kept
_DRIVER_EXIT_SECONDS = 5.0


def _site(world: World) -> Fields:
    return {
        "box": [world.box.lower.tolist(), world.box.upper.tolist()],
        "start": world.start.tolist(),
        "to_user": world.to_user.tolist(),
        "generated": world.generated,
    }


class SteppedSensor:
    """Renders the robot's view from whichever state it is given."""

    def __init__(self, node: TraceNode, world: World, robot: Robot) -> None:
        self.site = _site(world)
        self._world, self._robot = world, robot
        self._camera = SteppedCamera(node, StateWriter(node, robot))

    def show(self, state: Array, seconds: float) -> int:
        frame = self._world.capture(self._robot.camera_poses(state), self._camera.seconds + seconds)
        return self._camera.send(frame, seconds, state)


class SimulatedRobot(Protocol):
    @property
    def state(self) -> Array:
        """Where it truly is, (D,)."""


class LiveBridge(Worker):
    """Renders from where a robot that answers its SDK truly is, in real time.

    `address` is where its driver finds it.
    """

    def __init__(
        self, context: NodeContext, world: World, body: SimulatedRobot, address: str
    ) -> None:
        super().__init__(context)
        self.pace = 1 / _FRAME_RATE
        self._world, self._body, self._topics = world, body, CameraTopics(self)
        self._truth: deque[list[float]] = deque(maxlen=_REMEMBERED)
        self.idle()
        self.announce(address=address)

    def serve(self) -> None:
        try:
            super().serve()
        finally:
            # The robot must outlast its driver, which stops it on the way out.
            topic = state_topic(self.robot, self.ros)
            self.wait(lambda: not self.count_publishers(topic), _DRIVER_EXIT_SECONDS)

    def on_start(self) -> Fields:
        return _site(self._world)

    def on_truth(self, times: list[float]) -> Fields:
        """Where the robot really was at these ROS times, in seconds. It is for scoring only."""
        stamps, *columns = np.array(self._truth).T
        return {"states": np.transpose([np.interp(times, stamps, x) for x in columns]).tolist()}

    def idle(self) -> None:
        began, stamp, state = time.monotonic(), self.get_clock().now().nanoseconds, self._body.state
        self._truth.append([stamp / NANOSECONDS, *state])
        pose = self.robot.camera_poses(state)
        self._topics.send(stamp, self._world.capture(pose, began))
        self.pace = max(1 / _FRAME_RATE - (time.monotonic() - began), 0.2 / _FRAME_RATE)
