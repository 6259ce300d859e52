"""A horizon's stages in one process: the pipeline and executor of a robot, on the simulator."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from trace_core.arrays import Array, State, nest, nest_parts, restore_parts, unnest
from trace_core.camera import Frame
from trace_core.keep_out import KeepOut
from trace_core.robot import Robot
from trace_core.snapshot import Planner
from trace_core.states import corrected
from trace_core.trajectory import Plan, Trajectory
from trace_mapping.pipeline import MappingPipeline, make_voxels
from trace_mapping.surfel_map import SurfelMap
from trace_mission import rules
from trace_mission.arrival import Arrival
from trace_mission.clock import Clock
from trace_mission.orders import Orders
from trace_mission.progress import share_mapped
from trace_mission.record import Growth, MotionOutcome, Record, Step
from trace_mission.revisit import Revisit, look_for_place
from trace_mission.settings import Settings
from trace_planner.registry import make_planner
from trace_planner.way_home import way_home
from trace_planner.way_to_view import way_to_view
from trace_robots.executor import Executor
from trace_robots.gate import Gate
from trace_robots.platforms.registry import find_platform
from trace_sim_bridge.driver import virtual_driver
from trace_sim_bridge.rig import Rig
from trace_sim_bridge.world import World


class Simulation:
    """The loop's `OverlappingStages`.

    Of the world it uses only the box, the start and the camera's frames.
    """

    real_time = False

    def __init__(self, settings: Settings, world: World, robot: Robot) -> None:
        self.settings, self.world, self.robot = settings, world, robot
        self.clock, self.record = Clock(settings), Record()
        self.interrupt = threading.Event()
        self.camera, seed = settings.camera.build(), settings.mission.seed
        self.voxels = make_voxels(world.box, settings.voxels, settings.tracking, robot)
        self.surfels = SurfelMap(settings.surfels, seed)
        self.pipeline = MappingPipeline(settings.tracking, self.voxels, self.surfels, robot)
        self.planner = self._new_planner()
        self.gate = Gate(robot, settings.gate)
        self.orders = Orders()
        self.orders.open(settings, robot, world.start, world.to_user)
        self.orders.check_within(world.box)
        self.rig, platform = Rig(world, robot), find_platform(settings.mission.robot)
        self._driver = virtual_driver(
            platform, robot, settings, world, lambda: self.pipeline.correction
        )
        self._executor = Executor(self._driver, self.gate, settings.driver, self._driver.clock)
        #: The latest plan, and the keyframes that were taken along it.
        self.latest_plan = Plan(world.start[None])
        self.keyframes: list[Frame] = []
        self.arrival: Arrival | None = None  #: in an earlier run's map
        self.ahead: Trajectory | None = None
        self._wanted = robot.trajectory(self.latest_plan)  # this horizon's whole motion
        self._unsettled = False  # whether frames have come since the maps last followed the poses
        robot.vouch(self.voxels.space, world.start)
        self._executor.connect()
        # What the user vouches for is the first view.
        self._executor.saw(self.voxels.space, self._driver.clock())
        # Settings that the gate cannot work with are refused now, before anything is written.
        self.gate.admit(self.voxels.space, self._wanted)

    @property
    def here(self) -> Array:
        """The (D,) state that the robot is in, as far as it knows."""
        return corrected(self.robot, self._driver.reported().state, self.pipeline.correction)

    def find_place(self) -> None:
        """Before the loop: look around, and go on in the map of `mission.from_run`, if any.

        Raises:
            InputError: if that cannot be read, or the place in it is not sure.
        """
        if self.settings.mission.from_run and not self.arrival:
            revisit = Revisit(self.settings, self.robot)
            self.pipeline.await_relocation(np.eye(4))
            look_for_place(self, partial(self._arrive, revisit))

    def plan(self, step: Step) -> Plan | None:
        with self.clock.gating():
            self._settle()
        robot, orders, keep_out = self.robot, self.orders, self._place_keep_out()
        if step == "look":
            return robot.look_around(self.here)
        if step == "recover":
            with self.clock.gating():
                return self.gate.recovery(self.voxels.space, self.here)
        with self.clock.planning():
            if step == "home":
                trail = orders.trail.states, orders.trail.snags
                return way_home(robot, self.voxels.space, keep_out, self.here, *trail)
            snapshot = self.pipeline.snapshot().limited(robot, keep_out, orders.region)
            if step == "visit":
                return way_to_view(robot, self.camera, snapshot, self.here, orders.visiting)
            start = self.ahead.states[-1] if self.ahead else self.here
            left = rules.seconds_left(self.settings.mission, self.clock.now)
            plan = self.planner.plan(replace(snapshot, ahead=self.ahead, seconds_left=left), start)
        self.pipeline.observed.clear()
        return plan

    def hand_over(self, plan: Plan, seconds: float) -> None:
        """Its robot waits for `move`."""

    def move(self, plan: Plan, seconds: float) -> MotionOutcome:
        executor, clock, ahead = self._executor, self.clock, self.ahead
        self.latest_plan, self.keyframes = plan, []
        self._place_keep_out()
        with self._gating():
            seconds -= max(clock.owed["plan"] - (ahead.duration if ahead else 0.0), 0.0)
            own, self._wanted = rules.wanted(self.robot, plan, seconds, self.here, ahead)
        if ahead:
            self._drive(until=clock.has_planned)
        clock.await_plan()
        if not executor.busy:
            self.rig.rest(self._driver.clock(), self._driver.truth())
        if ahead:
            executor.extend(own)
        else:
            self._set_off(own)
        lead = rules.lead(self.settings.mission, plan, own, clock.lead)
        self._drive(until=lambda: clock.has_caught_up() and bool(executor.ahead(lead)))
        return self._end_motion()

    def finish(self) -> MotionOutcome:
        if self.ahead:
            self._drive(until=lambda: False)
            return self._end_motion()
        self.clock.catch_up()
        return self._outcome()

    def map(self) -> Growth:
        with self.clock.training(self.surfels):
            self._settle()
            new = self.pipeline.map_horizon()
        return self._growth(new)

    @property
    def done(self) -> bool:
        return bool(getattr(self.planner, "done", False))

    def polish(self, seconds: float) -> float:
        self.clock.train(self.surfels, seconds, self.interrupt.is_set)
        self.surfels.round()
        return self.surfels.training_views

    def _set_off(self, wanted: Trajectory) -> None:
        with self.clock.gating():
            self._executor.start()
            self._executor.follow(self.voxels.space, wanted)
        if wanted.keyframes[0] or not self.record.times:
            self._look(bool(wanted.keyframes[0]), moved=not self.record.times)

    def _drive(self, until: Callable[[], bool]) -> None:
        """Move until the robot is at rest, or up to the first frame after which `until()`."""
        executor, driver, clock = self._executor, self._driver, self.clock
        while executor.busy:
            if self.interrupt.is_set():
                executor.stop("the mission was interrupted")
            driver.tick()
            with self._gating():
                executor.step()
            self.rig.note(driver.clock(), driver.truth())
            if arrival := driver.take_arrival():
                clock.move(arrival.seconds)
                self._look(arrival.keyframe)
                if until():
                    break
        executor.check()

    @contextmanager
    def _gating(self) -> Iterator[None]:
        """A robot that comes into a horizon under way has nothing spare yet, but does not stand."""
        clock = self.clock
        with clock.deferring() if self.ahead and not clock.spare else nullcontext(), clock.gating():
            yield

    def _end_motion(self) -> MotionOutcome:
        motion, self.ahead, self._unsettled = self._executor.motion, self._executor.ahead(), True
        if motion and motion.blocked is not None:
            self.planner.blocked(motion.blocked)
        self.clock.train_while_moving(self.surfels, self.interrupt.is_set)
        self.orders.hear_battery(self._driver.battery())
        return self._outcome()

    def _outcome(self) -> MotionOutcome:
        motion, wanted = self._executor.motion, self._wanted
        assert motion
        return rules.outcome(wanted, len(wanted) - motion.undone, self.ahead)

    def _arrive(self, revisit: Revisit) -> Growth:
        """In place of `map`, after the look-around."""
        with self.clock.planning():
            self._settle()
            revisit.hold(self.pipeline.take_keyframes())
            arrival = revisit.find(self.world.to_user)
        start = corrected(self.robot, self.world.start, arrival.motion)
        self.orders.open(self.settings, self.robot, start, self.world.to_user)
        self._take(arrival)
        with self.clock.training(self.surfels):
            self.pipeline.relocate(arrival.motion, start)
            self._executor.correction = self.pipeline.correction
            self.gate.move(arrival.motion)
            _, new = revisit.begin(self.surfels, arrival)
        return self._growth(new)

    def _take(self, arrival: Arrival | None) -> None:
        """From now on, results are in the earlier run's coordinates."""
        if arrival:
            self.arrival, self.world = arrival, replace(self.world, to_user=arrival.to_user)

    def _growth(self, new: int) -> Growth:
        grid, surfels = self.voxels.grid, self.surfels
        mapped = share_mapped(grid, self.voxels.classes(), self.orders.focus(self.robot, grid.box))
        return Growth(len(self.keyframes), new, len(surfels), surfels.training_views, mapped)

    def _new_planner(self) -> Planner:
        settings = self.settings
        return make_planner(settings.planner, self.robot, self.camera, settings.mission.seed)

    def _place_keep_out(self) -> KeepOut | None:
        """Give the gate the keep-out boxes, over the floor as it is known now."""
        if self.orders.keep_out:
            self.orders.see_floor(self.voxels.floor_layers(), self.voxels.grid.cell[2])
        self.gate.keep_out = self.orders.keep_out
        return self.gate.keep_out

    def _settle(self) -> None:
        """Have the maps, and all that remembers places in them, follow the poses."""
        if not self._unsettled:
            return
        shift, self._unsettled = self.pipeline.settle(), False
        self._executor.correction = self.pipeline.correction
        self._executor.carry(shift.robot if shift else np.eye(4))
        self.ahead = self._executor.ahead()
        if shift and shift.far:
            self.planner = self._new_planner()

    def _look(self, keyframe: bool, moved: bool = True) -> None:
        """Take a frame where the robot is, in colour if it is kept or tracked, and map it."""
        reading, pose = self._driver.reported()
        for ago, truth in self.rig.passed() if moved else ():
            self.record.visit(self.clock.now - ago, truth.camera, truth.state)
        color = keyframe or self.settings.tracking.correct_poses
        frame = replace(self.rig.capture(self.clock.now, color), pose=pose)
        with self.clock.sensing():
            coarse = keyframe or self.latest_plan.senses_in_transit
            seen = self.pipeline.add(frame, reading, coarse)
            self._executor.correction = self.pipeline.correction
            blind = self.pipeline.is_blind(seen)
            self._executor.saw(self.voxels.space, self._driver.clock(), blind)
        if keyframe and not seen.lost:
            self.keyframes.append(self.pipeline.keep(seen)[0])
            self.record.views.append(len(self.record.times) - 1)

    def state_dict(self) -> State:
        state = {"here": self.here} | self._driver.state_dict() | self.pipeline.state_dict()
        state |= nest("arrival", self.arrival.state_dict()) if self.arrival else {}
        state |= nest("executor", self._executor.state_dict())
        return state | nest_parts(self._parts())

    def restore(self, state: State) -> None:
        self._take(Arrival.restored(unnest("arrival", state)))
        self.pipeline.restore(state)
        restore_parts(self._parts(), state)
        self._driver.restore(state)
        self._executor.correction = self.pipeline.correction
        self._executor.saw(self.voxels.space, self._driver.clock())
        self._executor.restore(self.voxels.space, unnest("executor", state))
        self.ahead = self._executor.ahead()

    def _parts(self) -> dict[str, Any]:
        """By their keys in a checkpoint."""
        return {"planner": self.planner, "gate": self.gate, "rig": self.rig}
