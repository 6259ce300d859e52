"""`coverage` and `trace`: optimisation against what the camera can really see and reach."""

from dataclasses import replace
from typing import Any

import numpy as np

from trace_core.arrays import Array, State, nest_parts, restore_parts
from trace_core.camera import Camera
from trace_core.grid import Box
from trace_core.occupancy import DistanceField
from trace_core.robot import Robot
from trace_core.snapshot import MapSnapshot
from trace_core.trajectory import Plan
from trace_planner.motion import first_waypoints, motion_of
from trace_planner.roadmaps.base import margins, passes
from trace_planner.roadmaps.lookouts import Lookouts
from trace_planner.roadmaps.rounding import rounded
from trace_planner.settings import TraceSettings
from trace_planner.trace.dwell import DwellModel
from trace_planner.trace.ergodic_horizon import ErgodicHorizon
from trace_planner.trace.history import ObservationHistory
from trace_planner.trace.horizon import Horizon
from trace_planner.trace.information_model import InformationModel
from trace_planner.trace.starts import Route
from trace_planner.trace.touring import TourSampler
from trace_planner.trace.viewpoints import GoalCandidates, ViewpointSampler

#: Metres around the camera, at most, in which a horizon is planned.
_SURROUNDINGS = 5.0
#: Metres around the robot in which `trace` searches the roadmap. Beyond, it goes by regions.
_WINDOW = 6.0
#: What a trajectory that the gate would cut loses, where the best one gains about 1.
_UNSAFE = 0.1
#: Metres before a door in which the robot lines up, and seconds after it that it goes straight.
_LINING_UP, _LEAVING = 0.5, 0.8


class CoveragePlanner:
    """Probes the map, optimises a trajectory towards each of the best goals, and takes the best."""

    def __init__(self, settings: TraceSettings, robot: Robot, camera: Camera, seed: int) -> None:
        self._settings, self._robot, self._seed = settings, robot, seed
        self._surroundings = min(camera.far, _SURROUNDINGS)
        self._motion = motion_of(robot)
        self._roadmap = self._motion.roadmap()
        self._roadmap.door_doubt = settings.door_doubt
        self._information, self._sampler = self._build(camera)
        self._history = ObservationHistory(self._information)
        self._lookouts = Lookouts(robot, camera) if robot.terrain else None
        self._horizons = 0

    def plan(self, snapshot: MapSnapshot, state: Array) -> Plan | None:
        # The body goes round keep-out boxes, and the camera sees through them.
        robot, space, snapshot = self._robot, snapshot.space, snapshot.as_seen()
        rng = np.random.default_rng([self._seed, self._horizons])
        self._horizons += 1

        # The roadmap is measured afresh inside this field, wherever the map may have changed.
        travelled = np.vstack([self._history.start, snapshot.track, robot.place(state).position])
        self._history.update(snapshot)
        if ahead := snapshot.ahead:
            committed = robot.camera_poses(ahead.states[ahead.keyframes])
            self._information.credit(snapshot.space, committed)
        around = Box.around(travelled, self._surroundings)
        field = robot.distance_field(space, around)
        reachable = self._roadmap.search(space, field, state, rng)
        if self._lookouts and (
            look := self._lookouts.plan(field, robot.hopeful_field(space, around), reachable)
        ):
            return rounded(robot, field, look, self._motion.pace)
        candidates = self._sampler.candidates(snapshot, reachable, rng)
        if candidates is None:
            return None
        horizon = self._horizon(snapshot, candidates)
        plan = self._choose(field, horizon.optimise(field, rng), candidates.routes)
        if plan is None:
            return None

        views = np.ones(len(plan.waypoints), bool) if plan.views is None else plan.views.copy()
        views[0], views[-1] = False, True
        plan = replace(plan, views=views, overlaps=True)
        plan = rounded(robot, field, plan, self._motion.pace) if robot.terrain else plan
        assert plan.views is not None
        poses, taken = robot.camera_poses(plan.waypoints), np.flatnonzero(plan.views)
        self._history.expect(poses, taken, candidates.targets, horizon.shares(poses[taken]))
        return plan

    def blocked(self, state: Array) -> None:
        self._roadmap.avoid(state)

    def state_dict(self) -> State:
        return {"horizons": np.array(self._horizons)} | nest_parts(self._parts())

    def restore(self, state: State) -> None:
        self._horizons = int(state["horizons"])
        restore_parts(self._parts(), state)

    def _build(self, camera: Camera) -> tuple[InformationModel, ViewpointSampler]:
        model = InformationModel(self._settings, self._robot, camera)
        return model, ViewpointSampler(self._settings, self._motion, self._roadmap, model)

    def _horizon(self, snapshot: MapSnapshot, candidates: GoalCandidates) -> Horizon:
        return Horizon(self._settings, self._motion, self._information, snapshot, candidates)

    def _parts(self) -> dict[str, Any]:
        """By their keys in a checkpoint."""
        return {
            "roadmap": self._roadmap,
            "demand": self._information,
            "ledger": self._history,
            "survey": self._sampler,
        } | ({"lookouts": self._lookouts} if self._lookouts else {})

    def _choose(self, field: DistanceField, plans: list[Plan], routes: list[Route]) -> Plan | None:
        """The safe part of the cheapest plan that gets anywhere, or else of its bare route.

        Clearance has no say in the order, or no narrow door would ever win. If the best goal lies
        through a door that is near, its route comes first: what is behind a door shows too little
        for the optimiser to go there.
        """
        wanted = [_short_of_door(plan, route) for plan, route in zip(plans, routes, strict=True)]
        parts = [self._safe_part(field, plan, self._motion.spare) for plan in wanted]
        costs = [
            sum(plan.costs.values()) - plan.costs["clearance"] + _UNSAFE * (part is not plan)
            for plan, part in zip(wanted, parts, strict=True)
        ]
        door_first = routes[0].comes_to_door(self._settings.horizon_seconds)
        others = [n for n in np.argsort(costs, kind="stable") if n or not door_first]
        for n in [0, *others] if door_first else others:
            plan, route = parts[n], routes[n]
            if (door_first and n == 0) or len(plan.waypoints) <= len(plans[n].waypoints) / 2:
                bare = self._follow(route, plan.costs)
                plan = self._safe_part(field, bare)
                if plan is not bare:
                    self._roadmap.avoid(bare.waypoints[len(plan.waypoints)])
                if route.times[len(plan.waypoints) - 1] < self._settings.step_seconds:
                    continue
            self._sampler.commit(route)
            return plan
        return None

    def _follow(self, route: Route, costs: dict[str, float]) -> Plan:
        """A horizon's length of the route itself, for a passage too tight for the optimiser.

        If it comes to a door, it ends just beyond that.
        """
        seconds = self._settings.horizon_seconds
        if route.door and route.comes_to_door(seconds):
            seconds = route.times[route.door[1]] + _LEAVING
        kept = route.times <= seconds
        steps = route.times[kept] * self._settings.views_per_step // self._settings.step_seconds
        return Plan(route.states[kept], np.diff(steps, prepend=0) > 0, costs)

    def _safe_part(self, field: DistanceField, plan: Plan, spare: float = 0.0) -> Plan:
        """The plan itself, or its waypoints as far as they pass the gate with `spare` metres."""
        starts, ends = plan.waypoints[:-1], plan.waypoints[1:]
        longest = self._robot.displacement(ends, starts).max(initial=0)
        count = int(2 * longest / field.grid.cell.min()) + 1
        shares = np.arange(1, count + 1)[:, None] / count
        states = np.vstack(
            [plan.waypoints[:1], *(starts[:, None] + shares * (ends - starts)[:, None])]
        )
        clear = passes(margins(self._robot, field, states) - spare).reshape(-1, count).all(1)
        return plan if clear.all() else first_waypoints(plan, int(clear.argmin()) + 1)


class TracePlanner(CoveragePlanner):
    """The same with the ergodic cost, and with goals from a tour of the regions that are left."""

    @property
    def done(self) -> bool:
        """Whether no place that it knows is worth a visit."""
        return self._tour.done

    def _build(self, camera: Camera) -> tuple[InformationModel, ViewpointSampler]:
        self._roadmap.window = _WINDOW
        self._dwell = DwellModel(self._settings, self._robot, camera)
        self._tour = TourSampler(self._settings, self._motion, self._roadmap, self._dwell)
        return self._dwell, self._tour

    def _horizon(self, snapshot: MapSnapshot, candidates: GoalCandidates) -> Horizon:
        return ErgodicHorizon(self._settings, self._motion, self._dwell, snapshot, candidates)


def _short_of_door(plan: Plan, route: Route) -> Plan:
    """The plan, up to where the robot must line up for its route's door, if it comes to one."""
    if route.door is None:
        return plan
    near = (
        np.linalg.norm((plan.waypoints - route.states[route.door[0]])[:, :2], axis=1) < _LINING_UP
    )
    return first_waypoints(plan, int(near.argmax()) + 1) if near.any() else plan
