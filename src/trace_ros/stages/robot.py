"""The stages for a robot, real or simulated: its plans, and their motion."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from trace_core import poses
from trace_core.arrays import Array, State, nest, unnest
from trace_core.errors import MissionFault
from trace_core.states import all_corrected
from trace_core.trajectory import Plan, Trajectory
from trace_mission import rules
from trace_mission.record import MotionOutcome, Step
from trace_ros import requests
from trace_ros.launching.description import Launch
from trace_ros.node import TraceNode
from trace_ros.protocol import Request
from trace_ros.stages.opening import OpeningStages
from trace_ros.stages.roles import PLANNER, SPLATS
from trace_ros.supervisor import Supervisor
from trace_ros.wire import plans
from trace_ros.wire.messages import NANOSECONDS

_AGREEMENT = 0.15  #: metres by which the mapper's and the driver's robot may differ at rest
#: Seconds. A plan that was handed over later than this has waited for something else.
_SLOWEST_PLAN = 5.0
_POLL = 0.05  #: seconds
_ANY_LEAD = 1e9  #: seconds; JSON has no infinity


class NodeStages(OpeningStages):
    """The loop's `OverlappingStages` and `FinishingStages`.

    A real robot gets a plan as soon as it is made, and goes on while the mission maps and saves.
    """

    def __init__(
        self,
        node: TraceNode,
        supervisor: Supervisor,
        launch: Launch,
        hold: Callable[[], bool] = lambda: False,
    ) -> None:
        super().__init__(node, supervisor, launch, hold)
        self.ahead: Trajectory | None = None
        self.real_time, self.done = launch.live, False
        self._plans = plans.PlanWriter(node, self.robot)
        self._published: Plan | None = None  # what the planner last put on trace/trajectory
        self._left: Plan | None = None  # what a pause has left of the present horizon's plan
        self._handed = False  # whether the robot has that plan already
        self._outcomes: list[MotionOutcome] = []  # of this horizon's parts
        self._summarised: int | None = None  # the stamp of the surfels' last summary
        self._ended_at = 0.0  # the last motion, on a steady clock

    @property
    def here(self) -> Array:
        return self._here

    def plan(self, step: Step) -> Plan | None:
        ask, stamp = self._supervisor.ask, self._settled.stamp
        if step == "look":
            return self.robot.look_around(self._here)
        if step == "recover":
            with self.clock.gating():
                return ask(self._executor_role, requests.Recover()).plan
        orders, keep_out = self.orders, self.orders.keep_out
        if self._summarised is None or not self.ahead:  # Under way, an older summary must do.
            self.checkpoints.commit()
        with self.clock.planning():
            if step == "home":
                trail = orders.trail.states, orders.trail.snags
                return ask(PLANNER, requests.FindWayHome(stamp, keep_out, self._here, *trail)).plan
            if step == "visit":
                view = requests.FindView(stamp, keep_out, self._here, orders.visiting)
                return ask(PLANNER, view).plan
            return self._plan_scan()

    def hand_over(self, plan: Plan, seconds: float) -> None:
        if self.real_time:
            self._set_off(plan, seconds)
            self._handed = True

    def move(self, plan: Plan, seconds: float) -> MotionOutcome:
        """A pause splits the motion. The map takes in each part, and the horizon goes on."""
        self._node.announce(senses_in_transit=bool(plan.senses_in_transit))
        if not self.record.times:
            self.record.visit(self.clock.now, self.robot.camera_poses(self._here), self._here)
        self._left, self._outcomes, ends_at = plan, [], self.clock.now + seconds
        self.wait_out_pause()
        while self._left and (self._handed or self.ahead or not self._supervisor.halting):
            if not self._handed:
                self._set_off(self._left, max(ends_at - self.clock.now, 0.0))
            mission, needed = self._settings.mission, self.clock.lead
            lead = rules.lead(mission, self._left, self._own, needed, self.real_time)
            self._proceed(lead if math.isfinite(lead) else None)
            if self._left:
                self._map_keyframes()
                self.wait_out_pause()
        self._left = None
        if not self._outcomes:
            self._outcomes.append(rules.outcome(rules.timed(self.robot, plan, seconds), passed=0))
        return self._outcome()

    def finish(self) -> MotionOutcome:
        if not self.ahead:
            self.clock.catch_up()
        else:
            self._outcomes.pop()
            self._proceed(None)
            self._left = None
        return self._outcome()

    def polish(self, seconds: float) -> float:
        self.checkpoints.commit()
        self.clock.train(self.surfels, seconds, lambda: self._supervisor.halting)
        return self.surfels.training_views

    def wait_out_pause(self) -> None:
        """After a pause, take in what a real camera has seen meanwhile, and find the robot."""
        supervisor = self._supervisor
        if self.ahead or self._handed:  # Its next motion brings it to rest first.
            return
        if self._hold() and self.real_time and not supervisor.halting:
            stood = self._here
            self._settle(supervisor.ask(self._executor_role, requests.Now()), last_view=-1)
            self._map_keyframes()
            if self.robot.displacement(self._here, stood) > _AGREEMENT:
                self._left = None  # Somebody has moved it off its way.

    def close(self) -> None:
        """A real robot that was under way has been stopped. Its last track is still to come."""
        if self.real_time and (self.ahead or self._handed):
            moved = self._supervisor.call(self._executor_role, requests.Proceed(0))
            self._record_track(moved)
            self.clock.move(moved.seconds if moved else 0.0)

    def state_dict(self) -> State:
        """A real robot will be at rest when the mission resumes."""
        ahead = self.ahead.state_dict() if self.ahead and not self.real_time else {}
        return super().state_dict() | nest("ahead", ahead)

    def restore(self, state: State) -> None:
        super().restore(state)
        if ahead := unnest("ahead", state):
            self.ahead = Trajectory(ahead["states"], ahead["times"], ahead["keyframes"])

    @property
    def _goal(self) -> Array:
        """The (D,) state at which the robot stands, or will."""
        return self.ahead.states[-1] if self.ahead else self._here

    def _plan_scan(self) -> Plan | None:
        ask, stamp, orders = self._supervisor.ask, self._settled.stamp, self.orders
        if not self.checkpoints.is_writing:
            ask(SPLATS, requests.Summarise(stamp, self._settled.floor))
            self._summarised = stamp
        left = rules.seconds_left(self._settings.mission, self.clock.now)
        request = requests.MakePlan(
            stamp,
            self._goal,
            *self._observed.arrays(),
            orders.keep_out,
            orders.region,
            self.ahead,
            left if math.isfinite(left) else None,
            self._summarised,
        )
        proposal = ask(PLANNER, request)
        self._published, self.done = proposal.plan, proposal.done
        self._observed.clear()
        return proposal.plan

    def _set_off(self, plan: Plan, seconds: float) -> None:
        """Give the robot a plan, at the time at which that is ready."""
        clock, stamp, ahead = self.clock, self._settled.stamp, self.ahead
        seconds *= self._node.status.speed_scale
        if plan is not self._published:
            plan = rules.from_state(self.robot, plan, self._goal)
            self._plans.send(stamp, plan)
        self._own, self._wanted = rules.wanted(self.robot, plan, seconds, self._here, ahead)
        if not self.real_time:
            if ahead:
                delay = clock.motion_for(clock.owed["plan"])
                self._call(requests.Proceed(len(ahead), _ANY_LEAD, delay))
            clock.await_plan()
        views = np.flatnonzero(self._own.keyframes).tolist()
        moved = self._call(requests.Move(stamp, len(self._own), views, extends=bool(ahead)))
        if self.real_time:
            clock.stand(moved.stood)
            if plan.overlaps:
                clock.expect_plan(min(time.monotonic() - self._ended_at, _SLOWEST_PLAN))

    def _proceed(self, lead: float | None) -> None:
        """Move until the plan ends, or a pause does, or the next is due within `lead` seconds."""
        clock, supervisor, wanted = self.clock, self._supervisor, self._wanted
        earliest = clock.motion_for(sum(clock.owed.values())) - clock.spare
        request = requests.Proceed(len(wanted), lead, 0.0 if self.real_time else earliest)
        self._handed, self.ahead = False, None
        moved = self._call(request, self._train_meanwhile)
        self._left, self.ahead, self._ended_at = moved.left, moved.ahead, time.monotonic()
        if self.real_time:
            # Frames were mapped, and surfels trained, while the robot really moved.
            clock.stand(moved.stood)
            if not self.checkpoints.is_writing:
                self.surfels.ask(requests.Train(0))
            self._settle(moved.stamp, moved.last_view)
        else:
            self._end_stepped_motion(moved)
        if moved.blocked is not None:
            supervisor.ask(PLANNER, requests.Blocked(moved.blocked))
        undone = max(moved.undone, len(moved.left.waypoints) if moved.left else 0)
        self._outcomes.append(rules.outcome(wanted, len(wanted) - undone, self.ahead))

    def _train_meanwhile(self) -> None:
        """While a real robot moves, once the splat mapper has written its checkpoint."""
        supervisor, checkpoints = self._supervisor, self.checkpoints
        while checkpoints.is_writing and not supervisor.halting:
            if supervisor.answered(self._executor_role, _POLL):
                return
            if supervisor.answered(SPLATS, 0):
                checkpoints.commit()
        if self.real_time and self._settings.surfels.train_while_moving and not supervisor.halting:
            supervisor.send(SPLATS, requests.Train(None))

    def _outcome(self) -> MotionOutcome:
        first, last = self._outcomes[0], self._outcomes[-1]
        return first._replace(refused_s=last.refused_s)

    def _call(
        self, request: Request[requests.Moved], meanwhile: Callable[[], None] = lambda: None
    ) -> requests.Moved:
        """Its track is recorded even if it ends in a fault."""
        self._supervisor.send(self._executor_role, request)
        meanwhile()
        moved = self._supervisor.outcome(self._executor_role, request)
        self._record_track(moved)
        return self._charge(moved)

    def _record_track(self, moved: requests.Moved | None) -> None:
        """Record the states that the robot reports, or the true ones where its odometry drifts."""
        if not (moved and moved.track):
            return
        track = np.array(moved.track)
        offsets, states = track[:, 0], track[:, 1:]
        cameras = self.robot.camera_poses(states)
        if moved.cameras:
            cameras = poses.from_tum(np.array(moved.cameras))
        elif self._launch.drifts:
            times = moved.stamp / NANOSECONDS - moved.seconds - moved.stood + offsets
            if (truth := self._supervisor.call("sim_bridge", requests.Truth(times))) is not None:
                states, cameras = truth[:, :-7], poses.from_tum(truth[:, -7:])
        for offset, pose, state in zip(offsets, cameras, states, strict=True):
            self.record.visit(self.clock.now + offset, pose, state)

    def _take_settled(self, settled: requests.Settled) -> None:
        super()._take_settled(settled)
        motion = np.eye(4) if self.tracking.robot is None else self.tracking.robot
        if left := self._left:  # A new plan, so that it is sent again under the new stamp.
            self._left = replace(left, waypoints=all_corrected(self.robot, left.waypoints, motion))
        if ahead := self.ahead:
            self.ahead = replace(ahead, states=all_corrected(self.robot, ahead.states, motion))
        self._locate(motion)
        if self.tracking.far:
            self._open_planner(None)

    def _locate(self, motion: Array) -> None:
        """Find the robot in a map that has just made a (4, 4) motion."""
        self.orders.see_floor(self._settled.floor, self._grids.coarse.cell[2])
        request = requests.Locate(self._settled.stamp, self.tracking.robot, self.orders.keep_out)
        located = self._supervisor.ask(self._executor_role, request)
        self._here = located.state
        self.orders.hear_battery(located.battery)
        places, allowed = self._here[None], _AGREEMENT
        if self.ahead and self.real_time:  # It has gone on since that frame, and not exactly.
            places, allowed = all_corrected(self.robot, self._wanted.states, motion), 2 * allowed
        apart = self.robot.displacement(places, self._settled.state).min()
        if apart > allowed and located.standing and not self._supervisor.halting:
            raise MissionFault(
                f"the camera's poses put the robot {apart:.2f} m from where "
                f"{self._executor_role} has it: "
                "give both the same odometry (ros.pose_topic), and check the camera's mounting"
            )
