"""The `sim_bridge` node for a robot without a driver's SDK: one state, one frame, one check."""

import time
from collections.abc import Callable

from trace_core import poses
from trace_core.arrays import Array, State, nest, unnest
from trace_core.simulated import VirtualDriver
from trace_core.trajectory import Trajectory
from trace_robots.executor import PAUSED, Executor
from trace_robots.gate import Gate
from trace_robots.settings import DriverSettings
from trace_ros import requests, topics
from trace_ros.node import BEAT
from trace_ros.nodes.bridge import site_of
from trace_ros.nodes.executor import ExecutorNode
from trace_ros.wire import maps
from trace_ros.wire.camera import SteppedCamera
from trace_ros.wire.messages import NANOSECONDS, pose_of
from trace_ros.wire.states import StateWriter, carrier_pose
from trace_ros.worker import NodeContext
from trace_sim_bridge.rig import Rig
from trace_sim_bridge.world import World


class LockstepNode(ExecutorNode):
    """Simulated time stands still until each frame is mapped, so none is lost to a slow machine.

    `make` builds the robot, given what tells the (4, 4) motion from odometry into the map.
    """

    def __init__(
        self,
        context: NodeContext,
        gate: Gate,
        settings: DriverSettings,
        world: World,
        make: Callable[[Callable[[], Array]], VirtualDriver],
    ) -> None:
        super().__init__(context)
        self._world, self._rig = world, Rig(world, self.robot)
        self._driver = make(lambda: self.robot_executor.correction)
        self._camera = SteppedCamera(self, StateWriter(self, self.robot))
        self.robot_executor = Executor(self._driver, gate, settings, self._driver.clock)
        self.robot_executor.connect()
        self._rest()
        self._show(0.0)

    def stamp(self) -> int:
        return self._stamp

    def on_start(self, _: requests.Start) -> requests.Site:
        self.robot_executor.start()
        return site_of(self._world)

    def on_open_motion(self, request: requests.OpenMotion) -> int:
        super().on_open_motion(request)
        # What the user vouches for is the first view.
        self.robot_executor.saw(self.mirror.space, self._driver.clock())
        self._rest()
        self._show(0.0)
        return self._stamp

    def on_contacts(self, _: requests.Contacts) -> dict[str, int]:
        return self._rig.report()

    def take_correction(self) -> None:
        self.robot_executor.correction = pose_of(self.correction.message)

    def set_off(self, wanted: Trajectory, extends: bool) -> None:
        executor = self.robot_executor
        if not executor.busy:
            self._rest()
        if extends:
            self.motion = executor.extend(wanted)
            return
        if executor.needs_start == PAUSED:  # A pause that still holds is heeded below.
            executor.start()
        self.motion = executor.follow(self.mirror.space, wanted)
        self._look(0.0, wanted.keyframes[0])

    def proceed(self, until: Callable[[], bool]) -> None:
        executor, driver, began = self.robot_executor, self._driver, self._stamp
        while executor.busy:
            while self.held_since() is not None and not self.halted():
                self.wait(lambda: self.held_since() is None, BEAT)
            if self.halted():
                executor.stop("the mission has ended")
            self.heed_operator()
            driver.tick()
            before = time.perf_counter()
            executor.step()
            self.moved.gating += time.perf_counter() - before
            self._rig.note(driver.clock(), driver.truth())
            if arrival := driver.take_arrival():
                self._look(*arrival)
                self._record((self._stamp - began) / NANOSECONDS)
                self.moved.seconds += arrival.seconds
                if until():
                    break

    def idle(self) -> None:
        if not self.robot_executor.busy:
            self.heed_operator()
        super().idle()

    def state_dict(self) -> State:
        own = {"here": self.robot_executor.state} | nest("rig", self._rig.state_dict())
        own |= nest("executor", self.robot_executor.state_dict())
        return super().state_dict() | self._driver.state_dict() | own

    def restore(self, state: State) -> None:
        super().restore(state)
        self._rig.restore(unnest("rig", state))
        self._driver.restore(state)
        self.robot_executor.start()  # To the executor, a restored clock has stood still.
        self.robot_executor.restore(self.mirror.space, unnest("executor", state))
        self.motion = self.robot_executor.motion

    def _rest(self) -> None:
        self._rig.rest(self._driver.clock(), self._driver.truth())

    def _record(self, seconds: float) -> None:
        """Add the true track up to the present, which is so many seconds into the motion."""
        for ago, truth in self._rig.passed():
            self.visit(seconds - ago, truth.state)
            self.moved.cameras.append(poses.to_tum(truth.camera).tolist())

    def _show(self, seconds: float) -> None:
        """Publish the frame where the robot is, `seconds` after the last."""
        frame = self._rig.capture(self._camera.seconds + seconds)
        state, camera = self._driver.reported()
        turn = carrier_pose(self.robot, camera)[:3, :3] if self.robot.planar else None
        self._stamp = self._camera.send(frame, seconds, state, turn)
        self.idle()

    def _look(self, seconds: float, keyframe: bool) -> None:
        self._show(seconds)
        if keyframe:
            self.take_view()
        changes = self.arrival(self.changes, self._stamp)
        self.mirror.take_changes(changes)
        self.expect(lambda: self.correction.reached(self._stamp), topics.CORRECTION)
        self.take_correction()
        self.robot_executor.saw(self.mirror.space, self._driver.clock(), maps.is_blind(changes))
