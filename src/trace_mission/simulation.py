"""A horizon's stages in one process, with a simulated robot and camera."""

import threading
from dataclasses import replace
from typing import Any

import numpy as np

from trace_core.arrays import Array, State, nest, unnest
from trace_core.camera import Frame
from trace_core.robot import Robot
from trace_core.trajectory import Plan
from trace_mapping.sensing.frontend import Frontend
from trace_mapping.surfel_map import SurfelMap
from trace_mapping.voxels import VoxelMap
from trace_mission import rules
from trace_mission.clock import Clock
from trace_mission.mapper import take_snapshot
from trace_mission.record import Growth, MotionOutcome, Record, Step
from trace_mission.settings import Settings
from trace_planner.registry import make_planner
from trace_robots.gate import Gate
from trace_sim_bridge.odometry import DriftingOdometry
from trace_sim_bridge.world import World


class Simulation:
    """The loop's `Stages`. Of the world it uses only the box, the start and the camera's frames."""

    def __init__(self, settings: Settings, world: World, robot: Robot) -> None:
        self.settings, self.world, self.robot = settings, world, robot
        self.clock, self.record = Clock(settings), Record()
        self.interrupt = threading.Event()
        self.camera, seed = settings.camera.build(), settings.mission.seed
        self.frontend = Frontend(settings.tracking, planar=robot.planar)
        self.voxels = VoxelMap(world.box, settings.voxels)
        self.surfels = SurfelMap(settings.surfels, seed)
        self.planner = make_planner(settings.planner, robot, self.camera, seed)
        self.gate = Gate(robot, settings.gate)
        #: The (D,) state that the robot is in, as far as it knows.
        self.here: Array = np.array(world.start, np.float64)
        drifts = settings.sim.drift_distance or settings.sim.drift_yaw_deg
        self.odometry = DriftingOdometry(settings.sim, self.here) if drifts else None
        #: The latest plan, and the keyframes that were taken along it.
        self.latest_plan = Plan(self.here[None])
        self.keyframes: list[Frame] = []
        robot.vouch(self.voxels.space, self.here)
        # Settings that the gate cannot work with are refused now, before anything is written.
        self.gate.admit(self.voxels.space, robot.trajectory(self.latest_plan))

    def plan(self, step: Step) -> Plan | None:
        if step == "look":
            return self.robot.look_around(self.here)
        if step == "recover":
            with self.clock.gating():
                return self.gate.recovery(self.voxels.space, self.here)
        with self.clock.planning():
            return self.planner.plan(take_snapshot(self.voxels, self.surfels), self.here)

    def move(self, plan: Plan, seconds: float) -> MotionOutcome:
        space, clock = self.voxels.space, self.clock
        self.latest_plan, self.keyframes = plan, []
        with clock.gating():
            wanted = rules.timed(self.robot, plan, seconds)
            trajectory, result = self.gate.admit(space, wanted)
        blocked = result.blocked
        if trajectory.keyframes[0] or not self.record.times:
            self._look(trajectory.keyframes[0], plan, moved=not self.record.times)
        step = 1
        while step < len(trajectory) and not self.interrupt.is_set():
            clock.move(float(trajectory.times[step] - trajectory.times[step - 1]))
            self.here = trajectory.states[step]
            self._look(trajectory.keyframes[step], plan)
            with clock.gating():
                self.gate.passed(space, self.here)
                trajectory, result = self.gate.recheck(space, trajectory, step)
            blocked = blocked if result.blocked is None else result.blocked
            step += 1
        if blocked is not None:
            self.planner.blocked(blocked)
        clock.train_while_moving(self.surfels, self.interrupt.is_set)
        return rules.outcome(wanted, len(trajectory))

    def map(self) -> Growth:
        with self.clock.training(self.surfels):
            new = self.surfels.map_horizon(self.keyframes)
        return Growth(len(self.keyframes), new, len(self.surfels), self.surfels.training_views)

    def _look(self, keyframe: bool, plan: Plan, moved: bool = True) -> None:
        """Take a frame where the robot is, in colour only for a keyframe, and update the voxels."""
        if self.odometry:
            self.odometry.walk_to(self.here, self.frontend.correction)
        state = self.odometry.truth if self.odometry else self.here
        pose = self.robot.camera_poses(state)
        if moved:
            self.record.visit(self.clock.now, pose, state)
        frame = self.world.capture(pose, self.clock.now, color=bool(keyframe))
        if self.odometry:
            frame = replace(frame, pose=self.robot.camera_poses(self.odometry.reading))
        with self.clock.sensing():
            frame = self.frontend.process(frame)
            self.voxels.integrate(frame, coarse=bool(keyframe or plan.senses_in_transit))
        if keyframe:
            self.keyframes.append(frame)

    def state_dict(self) -> State:
        state = {"here": self.here}
        for name, part in self._parts().items():
            state |= nest(name, part.state_dict())
        return state

    def restore(self, state: State) -> None:
        self.here = state["here"]
        for name, part in self._parts().items():
            part.restore(unnest(name, state))

    def _parts(self) -> dict[str, Any]:
        """By their keys in a checkpoint."""
        parts: dict[str, Any] = {
            "frontend": self.frontend,
            "voxels": self.voxels,
            "surfels": self.surfels,
        }
        parts |= {"planner": self.planner, "gate": self.gate, "odometry": self.odometry}
        return {key: part for key, part in parts.items() if part is not None}
