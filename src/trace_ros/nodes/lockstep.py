"""The `sim_bridge` node for a robot without a driver's SDK: one state, one frame, one check."""

import time

from trace_core.arrays import State
from trace_core.trajectory import Trajectory
from trace_robots.executor import Executor
from trace_robots.gate import Gate
from trace_robots.motion import Motion
from trace_robots.settings import DriverSettings
from trace_ros import requests
from trace_ros.node import BEAT
from trace_ros.nodes.bridge import site_of
from trace_ros.nodes.executor import ExecutorNode
from trace_ros.wire import maps
from trace_ros.wire.camera import SteppedCamera
from trace_ros.wire.messages import NANOSECONDS
from trace_ros.wire.states import StateWriter
from trace_ros.worker import NodeContext
from trace_sim_bridge.driver import LockstepDriver
from trace_sim_bridge.world import World


class LockstepNode(ExecutorNode):
    """Simulated time stands still until each frame is mapped, so none is lost to a slow machine."""

    def __init__(
        self, context: NodeContext, gate: Gate, settings: DriverSettings, world: World
    ) -> None:
        super().__init__(context)
        self._world, self._driver = world, LockstepDriver(self.robot, world.start)
        self._camera = SteppedCamera(self, StateWriter(self, self.robot))
        self.robot_executor = Executor(self._driver, gate, settings, self._driver.clock)
        self.robot_executor.connect()
        self._show(0.0)

    def stamp(self) -> int:
        return self._stamp

    def on_start(self, _: requests.Start) -> requests.Site:
        self.robot_executor.start()
        return site_of(self._world)

    def on_open_motion(self, request: requests.OpenMotion) -> int:
        super().on_open_motion(request)
        self.robot_executor.saw(
            self.mirror.space, 0.0
        )  # What the user vouches for is the first view.
        self._show(0.0)
        return self._stamp

    def execute(self, wanted: Trajectory) -> Motion:
        executor, began = self.robot_executor, self._stamp
        motion = executor.follow(self.mirror.space, wanted)
        self._look(0.0, wanted.keyframes[0])
        while executor.busy:
            while self.held_since() is not None and not self.halted():
                self.wait(lambda: self.held_since() is None, BEAT)
            if self.halted():
                executor.stop("the mission has ended")
            before = time.perf_counter()
            executor.step()
            self.moved.gating += time.perf_counter() - before
            if arrival := self._driver.take_arrival():
                self._look(*arrival)
                self.visit((self._stamp - began) / NANOSECONDS, self._driver.state)
                self.moved.seconds += arrival.seconds
        return motion

    def state_dict(self) -> State:
        return super().state_dict() | {"here": self._driver.state}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._driver.place(state["here"])
        self.robot_executor.step()

    def _show(self, seconds: float) -> None:
        """Publish the frame where the robot is, `seconds` after the last."""
        state = self._driver.state
        frame = self._world.capture(self.robot.camera_poses(state), self._camera.seconds + seconds)
        self._stamp = self._camera.send(frame, seconds, state)
        self.idle()

    def _look(self, seconds: float, keyframe: bool) -> None:
        self._show(seconds)
        if keyframe:
            self.take_view()
        changes = self.arrival(self.changes, self._stamp)
        self.mirror.take_changes(changes)
        self.robot_executor.saw(self.mirror.space, self._driver.clock(), maps.is_blind(changes))
