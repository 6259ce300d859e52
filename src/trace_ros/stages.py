"""A horizon's stages as orders to the nodes. The loop and its rules are those of `run`."""

import math
from collections.abc import Callable

import numpy as np

from trace_core import poses
from trace_core.arrays import Array, State
from trace_core.errors import InputError, MissionFault
from trace_core.grid import Box
from trace_core.trajectory import Plan
from trace_mapping.memory import check_memory
from trace_mission import rules
from trace_mission.clock import VOXEL_UPDATE_SECONDS, Clock
from trace_mission.record import Growth, MotionOutcome, Record, Step
from trace_mission.robots import make_robot
from trace_ros.launching.description import Launch
from trace_ros.node import Fields, TraceNode
from trace_ros.supervisor import Supervisor
from trace_ros.wire import plans
from trace_ros.wire.messages import NANOSECONDS

VOXELS, SPLATS, PLANNER = "voxel_mapper", "splat_mapper", "planner"

_POLL = 0.01  #: seconds between looks at the clock while another node trains
_AGREEMENT = 0.15  #: metres by which the mapper's and the driver's robot may differ at rest


class RemoteSurfels:
    """The splat mapper's map, as the clock and the metrics see it."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor = supervisor
        self.totals: Fields = {"surfels": 0, "training_views": 0.0, "backend": None}

    @property
    def training_views(self) -> float:
        return self.totals["training_views"]

    def ask(self, verb: str, **arguments: object) -> Fields:
        self.totals = self._supervisor.ask(SPLATS, verb, **arguments)
        return self.totals

    def train(self, views: float, stop: Callable[[], bool] | None = None) -> None:
        self._supervisor.send(SPLATS, "train", views=views if math.isfinite(views) else None)
        while not self._supervisor.answered(SPLATS, _POLL) and not (stop and stop()):
            self._supervisor.check()
        self.ask("count")


class NodeStages:
    """The loop's `Stages` for a robot, real or simulated.

    Each horizon ends with a map that bears the stamp of its last frame. An order names the stamp
    of the messages that it builds on, and its node waits for them.
    """

    def __init__(self, node: TraceNode, supervisor: Supervisor, launch: Launch) -> None:
        self._supervisor, self._launch, self._settings = supervisor, launch, launch.settings
        self._node, self._mover = node, launch.mover
        self.robot = make_robot(launch.settings)
        self.clock, self.record = Clock(launch.settings), Record()
        self.surfels = RemoteSurfels(supervisor)
        self.site: Fields = {"to_user": np.eye(4).tolist()}
        self._plans = plans.PlanWriter(node, self.robot)
        self._published: Plan | None = None  # what the planner last put on /trace/trajectory
        self._slot: str | None = None  # which of its two checkpoints each node wrote last
        self._measured = launch.settings.mission.clock == "measured"

    def open(self) -> None:
        """Have every node set up for this place, afresh or from the restored checkpoint."""
        supervisor, settings, slot = self._supervisor, self._settings, self._slot
        for name in dict.fromkeys([*self._launch.simulator, self._mover]):
            self.site |= supervisor.ask(name, "start")
        box = self._launch.box or Box(*np.array(self.site["box"]))
        check_memory(box, settings.camera.build(), settings.voxels, settings.surfels)
        self._check_inside(box, np.array(self.site["start"]))
        corners = [box.lower.tolist(), box.upper.tolist()]
        grids = supervisor.ask(VOXELS, "open", box=corners, start=self.site["start"], slot=slot)
        supervisor.ask(SPLATS, "open", grid=grids["grid"], to_user=self.site["to_user"], slot=slot)
        self.surfels.ask("count")
        stamp = supervisor.ask(self._mover, "open", fine=grids["fine"], slot=slot)["stamp"]
        self._settle(stamp, last_view=-1)
        if PLANNER in self._launch.workers:
            supervisor.ask(PLANNER, "open", **grids, camera=self._settled["camera"], slot=slot)

    def plan(self, step: Step) -> Plan | None:
        if step == "look":
            return self.robot.look_around(self._here)
        if step == "recover":
            with self.clock.gating():
                return plans.plan_of(self._supervisor.ask(self._mover, "recover"))
        with self.clock.planning():
            self._supervisor.ask(SPLATS, "summarise", stamp=self._stamp)
            reply = self._supervisor.ask(
                PLANNER, "plan", stamp=self._stamp, state=self._here.tolist()
            )
        self._published = plans.plan_of(reply)
        return self._published

    def move(self, plan: Plan, seconds: float) -> MotionOutcome:
        supervisor, clock = self._supervisor, self.clock
        if plan is not self._published:
            plan = self._from_here(plan)
            self._plans.send(self._stamp, plan)
        wanted = rules.timed(self.robot, plan, seconds)
        self._node.announce(senses_in_transit=plan.senses_in_transit)
        if not self.record.times:
            self.record.visit(clock.now, self.robot.camera_poses(self._here), self._here)
        if self._launch.live and self._settings.surfels.train_while_moving:
            supervisor.send(SPLATS, "train", views=None)

        views = np.flatnonzero(wanted.keyframes).tolist()
        done = supervisor.insist(
            self._mover, "move", stamp=self._stamp, count=len(wanted), views=views
        )
        if done and done["track"]:
            self._record_track(done)
        done = self._end_motion(done)
        if done["blocked"] is not None:
            supervisor.ask(PLANNER, "blocked", state=done["blocked"])
        return rules.outcome(wanted, min(done["passed"], len(wanted)))

    def map(self) -> Growth:
        with self.clock.training(self.surfels):
            totals = self.surfels.ask("map", keyframes=self._settled["keyframes"])
        self._supervisor.ask(SPLATS, "show", stamp=self._stamp)
        return Growth(*(totals[name] for name in Growth._fields))

    def state_dict(self) -> State:
        """Each node writes beside its last checkpoint; the mission's own then says which counts."""
        slot = "b" if self._slot == "a" else "a"
        for name in self._launch.workers:
            self._supervisor.send(name, "checkpoint", slot=slot)
        for name in self._launch.workers:
            self._supervisor.reply(name)
        self._slot = slot
        return {"nodes": np.array(slot)}

    def restore(self, state: State) -> None:
        if "nodes" not in state:
            raise InputError("this checkpoint was not made by ROS nodes: resume it with `run`")
        self._slot = str(state["nodes"])

    def _record_track(self, done: Fields) -> None:
        """Record the states that the mover reports, or the true ones where its odometry drifts."""
        track = np.array(done["track"])
        offsets, states = track[:, 0], track[:, 1:]
        if self._launch.drifts:
            times = done["stamp"] / NANOSECONDS - done["seconds"] + offsets
            truth = self._supervisor.insist("sim_bridge", "truth", times=times.tolist())
            states = np.array(truth["states"]) if truth else states
        for offset, pose, state in zip(
            offsets, self.robot.camera_poses(states), states, strict=True
        ):
            self.record.visit(self.clock.now + offset, pose, state)

    def _end_motion(self, done: Fields | None) -> Fields:
        """Charge the motion, bring the voxels up to its end, and train for the rest of its time."""
        clock = self.clock
        clock.move(done["seconds"] if done else 0.0)
        self._supervisor.check()
        if done is None:
            raise MissionFault(f"{self._mover}: {self._supervisor.fault_of(self._mover)}")
        self._settle(done["stamp"], done["last_view"])
        if self._launch.live:
            # Frames were mapped, and surfels trained, while the robot really moved.
            clock.spare = 0.0
            self.surfels.ask("count")
            return done
        modelled = self._settled["frames"] * VOXEL_UPDATE_SECONDS
        clock.spend("map", self._settled["seconds"] if self._measured else modelled)
        clock.spend("plan", done.get("gating", 0.0) * self._measured)
        clock.train_while_moving(self.surfels)
        return done

    def _settle(self, stamp: int, last_view: int) -> None:
        self._settled = self._supervisor.ask(VOXELS, "settle", stamp=stamp, last_view=last_view)
        self._stamp = self._settled["stamp"]
        self._locate()

    def _locate(self) -> None:
        self._here = np.array(
            self._supervisor.ask(self._mover, "locate", stamp=self._stamp)["state"]
        )
        apart = self.robot.displacement(self._here, np.array(self._settled["state"]))
        if apart > _AGREEMENT and not self._supervisor.halting:
            raise MissionFault(
                f"the camera's poses put the robot {apart:.2f} m from where {self._mover} has it: "
                "give both the same odometry (ros.pose_topic), and check the camera's mounting"
            )

    def _from_here(self, plan: Plan) -> Plan:
        """The plan with a first leg from where the robot is, if it was moved since a checkpoint."""
        if np.allclose(plan.waypoints[0], self._here):
            return plan
        views = None if plan.views is None else np.pad(plan.views, (1, 0))
        waypoints = np.vstack([self._here, plan.waypoints])
        for angle in self.robot.periodic:
            turn = waypoints[1, angle] - waypoints[0, angle]
            waypoints[1:, angle] += poses.wrap(turn) - turn
        return Plan(waypoints, views, plan.costs, plan.senses_in_transit)

    def _check_inside(self, box: Box, start: Array) -> None:
        position = self.robot.place(start).position
        if not box.contains(position):
            where = ", ".join(f"{value:.2f}" for value in position)
            raise InputError(f"the camera starts at {where}, outside the box")


class ReplayStages(NodeStages):
    """The stages for a recording: there is nothing to plan, and a horizon is what is played."""

    _ended = False

    def plan(self, step: Step) -> Plan | None:
        return None if self._ended else Plan(np.array([self.site["start"]]))

    def move(self, plan: Plan, seconds: float) -> MotionOutcome:
        done = self._supervisor.insist(self._mover, "play")
        for time, *pose in done["track"] if done else ():
            self.record.visit(time, poses.from_tum(np.array(pose)))
        done = self._end_motion(done)
        self._ended = not done["track"]
        return MotionOutcome(done["seconds"])

    def _locate(self) -> None:
        """A recording has no robot to find."""
