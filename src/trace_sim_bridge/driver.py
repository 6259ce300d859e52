"""The simulator as a driver: a robot that is exactly where it is sent, on a virtual clock."""

from collections.abc import Callable
from typing import Any

import numpy as np

from trace_core import poses
from trace_core.arrays import Array, State, nest, unnest
from trace_core.driver import Reading
from trace_core.platform import Platform
from trace_core.robot import Robot
from trace_core.simulated import Arrival, VirtualDriver, Whereabouts
from trace_core.staging import MobileStaging
from trace_core.states import corrected
from trace_core.trajectory import Trajectory
from trace_sim_bridge.odometry import DriftingOdometry
from trace_sim_bridge.world import World


class LockstepDriver(VirtualDriver):
    """Each control step takes it to the trajectory's next state, and its clock to that time.

    Its owner then takes a frame there. `correction` gives the (4, 4) motion from the odometry
    frame into the map's. With an `odometry` that drifts, it only believes that it is there.
    `lift` is a `MobileStaging`'s, which stands it on a floor that is not level.
    """

    lockstep = True

    def __init__(
        self,
        robot: Robot,
        start: Array,
        correction: Callable[[], Array] = lambda: np.eye(4),
        odometry: DriftingOdometry | None = None,
        lift: Callable[[Array], Array] | None = None,
    ) -> None:
        self.state = np.array(start, np.float64)  #: (D,) in the odometry frame
        self._robot, self._correction, self._odometry = robot, correction, odometry
        self._lift = lift
        self.joins = not robot.fixed_base  # A real arm's driver does not.
        self._arrival: Arrival | None = None
        self._time, self._index = 0.0, 0

    def clock(self) -> float:
        return self._time

    def place(self, state: Array) -> None:
        """Put the robot at a (D,) state in the map's frame."""
        self.state = corrected(self._robot, state, poses.invert(self._correction()))

    def take_arrival(self) -> Arrival | None:
        """The step that it has made since the last call, if any."""
        arrival, self._arrival = self._arrival, None
        return arrival

    def truth(self) -> Whereabouts:
        state = self._odometry.truth if self._odometry else self.state
        level = self._robot.camera_poses(state)
        return Whereabouts(state, self._lift(state) @ level if self._lift else level)

    def reported(self) -> Whereabouts:
        """Its tilt and its height on the floor are true."""
        truth, camera = self.truth(), self._robot.camera_poses(self.state)
        level = self._robot.camera_poses(truth.state)
        if not np.array_equal(truth.camera, level):
            camera = camera @ poses.invert(level) @ truth.camera
        return Whereabouts(self.state, camera)

    def state_dict(self) -> State:
        odometry = nest("odometry", self._odometry.state_dict()) if self._odometry else {}
        moved = {"seconds_moved": np.array(self._time), "waypoint": np.array(self._index)}
        return {"reading": self.state} | moved | odometry

    def restore(self, state: State) -> None:
        """Without a `reading`, an older checkpoint has the state in the map's frame, as `here`."""
        self._time = float(state.get("seconds_moved", 0))
        self._index = int(state.get("waypoint", 0))
        if "reading" in state:
            self.state = state["reading"]
        else:
            self.place(state["here"])
        if self._odometry:
            self._odometry.restore(unnest("odometry", state))

    def read(self) -> Reading:
        return Reading(self.state, self._time, waypoint=self._index)

    def begin(self, trajectory: Trajectory) -> None:
        self._index = 0

    def join(self, passed: int) -> None:
        self._index -= passed

    def steer(self, trajectory: Trajectory, state: Array, seconds: float) -> bool:
        if self._index + 1 >= len(trajectory):
            return False
        self._index += 1
        step = float(trajectory.times[self._index] - trajectory.times[self._index - 1])
        self._time += step
        self.place(trajectory.states[self._index])
        if self._odometry:
            self._odometry.walk_to(self.state, np.eye(4))
        self._arrival = Arrival(step, bool(trajectory.keyframes[self._index]))
        return True

    def halt(self) -> None:
        """It moves only when steered."""


def virtual_driver(
    platform: Platform, robot: Robot, settings: Any, world: World, correction: Callable[[], Array]
) -> VirtualDriver:
    """The platform's own simulated robot if the mission's `settings` call for it, else lockstep."""
    if driver := platform.virtual_driver(robot, settings, world):
        return driver
    sim, odometry = world.settings, None
    if sim.drift_distance or sim.drift_yaw_deg or (sim.sensor == "field" and not robot.fixed_base):
        odometry = DriftingOdometry(sim, world.start, world.seed, robot.state_names)
    staging = robot.staging()
    lift = staging.lift(world.scene, world.start) if isinstance(staging, MobileStaging) else None
    return LockstepDriver(robot, world.start, correction, odometry, lift)
