"""`trace`: ergodic trajectory optimisation against what the camera can really see and reach."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from trace_core.arrays import Array, State, nest, unnest
from trace_core.camera import Camera
from trace_core.grid import Box
from trace_core.robots.base import Robot
from trace_core.snapshot import MapSnapshot
from trace_core.space import Space
from trace_core.trajectory import Plan
from trace_planner.costs import Clearance, Limits, Repulsion
from trace_planner.fields import tensor
from trace_planner.motion import motion_of
from trace_planner.optimiser import Objective, minimise
from trace_planner.roadmaps.base import passes
from trace_planner.settings import TraceSettings
from trace_planner.trace import survey
from trace_planner.trace.demand import Demand, Targets
from trace_planner.trace.starts import Route, variations
from trace_planner.trace.terms import Coverage, Geodesic, Roughness

import os

E = lambda k, v: float(os.environ.get(k, v))

_RAYS_PER_SITE = 128
#: Below this mean gain of a ray, from every place that was probed, nothing is left to do.
_NEGLIGIBLE = 1e-5
#: Metres around the camera, at most, in which a horizon is planned.
_SURROUNDINGS = 5.0
_VARIATIONS = int(E("VAR", 24))
#: Each stage of the optimisation: the softness of the view's edge, and Adam's first step.
_STAGES = (E("S1", 0.12), E("R1", 0.15)), (0.05, E("R2", 0.06))
#: States per step at which clearance is costed, and the fine cells to spare there.
_STRIDE, _SPARE = 6, 0.8
#: Half the angle, in radians, of the view when `whole_frustum` is off.
_AXIS = 0.1
#: What a trajectory that the gate would cut loses, where the best one gains about 1.
_UNSAFE = 0.1


class TracePlanner:
    """Probes the map, seeds trajectories along routes to the best goals, and optimises them."""

    def __init__(self, settings: TraceSettings, robot: Robot, camera: Camera, seed: int) -> None:
        self._settings, self._robot, self._camera, self._seed = settings, robot, camera, seed
        self._motion = motion_of(robot)
        self._roadmap = self._motion.roadmap()
        self._demand = Demand(settings, camera)
        self._seconds = settings.waypoints * settings.step_seconds
        self._longest = tensor(self._motion.speeds * settings.step_seconds)
        self._horizon = 0
        self._goal = np.zeros((0, len(robot.state_names)))
        # The last plan, and the targets that each of its states was to show first.
        self._states, self._views = self._goal, np.zeros(0, bool)
        self._watched = Targets(*(np.zeros((0, 3)),) * 2, np.zeros(0, int), *(np.zeros(0),) * 2)
        self._watched_at = np.zeros(0, int)

    @torch.no_grad()
    def plan(self, snapshot: MapSnapshot, state: Array) -> Plan | None:
        settings, robot, space = self._settings, self._robot, snapshot.space
        rng = np.random.default_rng([self._seed, self._horizon])
        self._horizon += 1
        focus = robot.focus(snapshot.grid.box)
        travelled = self._take_stock(snapshot, focus, state)

        around = Box.around(travelled, min(self._camera.far, _SURROUNDINGS))
        field = robot.distance_field(space, around)
        reach = self._roadmap.search(space, field, state, rng)
        sites = survey.choose_sites(self._roadmap, reach, self._goal, self._seconds, rng)
        places = reach.states[sites.nodes]
        rays = self._motion.sight(places, self._camera, _RAYS_PER_SITE, rng)
        found, gains = self._demand.probe(snapshot, focus, robot.place(places).position, rays)
        if gains.max() < _NEGLIGIBLE:
            return None
        nearby = found.take(np.repeat(sites.near, _RAYS_PER_SITE))
        targets = survey.resample(nearby, settings.targets, rng)

        gains = gains * sites.favour * (1 if settings.geodesic_weight else sites.near)
        delay = np.maximum(reach.seconds[sites.nodes], self._seconds / 2)
        scores = gains / (1 + delay / self._seconds)
        goals = survey.choose_goals(self._roadmap, places, scores, settings.starts, self._seconds)
        routes = [Route.along(reach.route(node), self._motion.pace) for node in sites.nodes[goals]]
        times = np.arange(settings.waypoints + 1) * settings.step_seconds
        marks = np.stack([route.at(times) for route in routes])
        left = np.array([route.times[-1] for route in routes]) - self._seconds

        extent = self._camera.half_extent if settings.whole_frustum else (_AXIS, _AXIS)
        coverage = Coverage(targets, extent, self._demand.closest, settings.depletion)
        geodesic = Geodesic(gains[goals], marks[:, -1], left, self._motion.pace, self._seconds)
        scale = 1 / (E("SC", 0.4) * targets.worth.sum() + scores.max() * 0.5)
        start = tensor(state)
        objective = Objective(
            lambda shares: self._motion.roll_out(start, self._steps(shares), _STRIDE),
            {
                "information": (scale, coverage),
                "geodesic": (scale * settings.geodesic_weight, geodesic),
                "repulsion": (E("REP", 0.1), Repulsion(self._demand.closest / 2)),
                "roughness": (
                    E("ROUGH", 0.1) * robot.braking_time,
                    Roughness(
                        settings.step_seconds
                        / np.where(self._motion.pace > 0, self._motion.pace, 1)
                    ),
                ),
                "clearance": (E("CL", 2), Clearance(robot, field, _SPARE * space.grid.cell.min())),
                "limits": (2, Limits(self._motion)),
            },
        )
        shares = self._optimise(objective, coverage, space, targets, marks, rng)

        costs = {name: cost.numpy() for name, cost in objective.costs(shares).items()}
        plans = [
            self._motion.plan(state, steps, {name: float(cost[n]) for name, cost in costs.items()})
            for n, steps in enumerate(self._steps(shares))
        ]
        ranking = sum(cost for name, cost in costs.items() if name != "clearance")
        safe = [self._safe_part(field, plan) for plan in plans]
        ranking = ranking + _UNSAFE * np.array([s is not p for s, p in zip(safe, plans)])
        self.debug = []
        for n in np.argsort(ranking, kind="stable"):
            plan = safe[n]
            if len(plan.waypoints) <= len(plans[n].waypoints) / 2:
                self.debug.append("fallback")
                plan = self._safe_part(field, self._follow(routes[n], plans[n].costs))
                if len(plan.waypoints) < min(4, len(routes[n].states)) or len(plan.waypoints) < 2:
                    self.debug.append("snag")
                    self._roadmap.avoid(
                        routes[n].states[min(len(plan.waypoints), len(routes[n].states) - 1)]
                    )
                    continue
            elif plan is not plans[n]:
                self.debug.append("cut")
            self._goal = places[goals[n], None][: int(left[n] > 0)]
            self.debug.append(
                (
                    int(n),
                    round(float(left[n]), 1),
                    round(float(gains[goals[n]]), 4),
                    round(float(targets.worth.sum()), 4),
                    np.bincount(targets.kinds, minlength=3).tolist(),
                )
            )
            views = np.ones(len(plan.waypoints), bool) if plan.views is None else plan.views.copy()
            views[0], views[-1] = False, True
            plan = Plan(plan.waypoints, views, plan.costs)
            self._expect(space, plan, coverage, targets)
            return plan
        return None

    def blocked(self, state: Array) -> None:
        self._roadmap.avoid(state)

    def state(self) -> State:
        return {
            "horizon": np.array(self._horizon),
            "goal": self._goal,
            "states": self._states,
            "views": self._views,
            "watched_at": self._watched_at,
            **nest("watched", self._watched._asdict()),
            **nest("roadmap", self._roadmap.state()),
            **nest("demand", self._demand.state()),
        }

    def restore(self, state: State) -> None:
        self._horizon, self._goal = int(state["horizon"]), state["goal"]
        self._states, self._views = state["states"], state["views"]
        self._watched, self._watched_at = Targets(**unnest("watched", state)), state["watched_at"]
        self._roadmap.restore(unnest("roadmap", state))
        self._demand.restore(unnest("demand", state))

    def _steps(self, shares: Tensor) -> Tensor:
        return self._motion.bounded(shares) * self._longest

    def _take_stock(self, snapshot: MapSnapshot, focus: Box, state: Array) -> Array:
        """Credit the part of the last plan that was carried out. Returns its (N, 3) path."""
        self._demand.begin(snapshot)
        here = self._robot.camera_poses(state)
        if not len(self._states):
            return here[None, :3, 3]
        planned = self._robot.camera_poses(self._states)
        done = int(np.abs(planned - here).sum((1, 2)).argmin()) + 1
        self._demand.credit(snapshot.space, planned[:done][self._views[:done]])
        self._demand.review(snapshot, focus, self._watched.take(self._watched_at < done))
        self._states = self._states[:0]
        return np.vstack([planned[:done, :3, 3], here[:3, 3]])

    def _optimise(self, objective, coverage, space, targets, marks, rng) -> Tensor:
        settings = self._settings

        def look(position: Array) -> None:
            visible = self._demand.visibility(space, position.reshape(-1, 3), targets)
            coverage.visible = tensor(visible).view(*position.shape[:2], -1)

        look(self._robot.place(marks[:, 1:]).position.astype(np.float64))
        guesses = tensor(variations(self._motion, marks, settings.step_seconds, _VARIATIONS, rng))
        costs = torch.stack([objective(guess) for guess in guesses.unbind(1)], 1)
        shares = guesses[torch.arange(len(guesses)), costs.argmin(1)]
        self.trace = [float(costs.min())]
        for softness, rate in _STAGES:
            coverage.softness = softness
            shares = minimise(objective, shares, settings.iterations // len(_STAGES), rate)
            look(objective.roll_out(shares).position.double().numpy())
            self.trace.append(float(objective(shares).min()))
        return shares

    def _follow(self, route: Route, costs: dict[str, float]) -> Plan:
        """A horizon's length of the route itself, for a passage too tight for the optimiser."""
        kept = route.times <= self._seconds
        steps = np.floor(route.times[kept] / self._settings.step_seconds)
        views = np.diff(steps, prepend=0) > 0
        views[-1] = True
        return Plan(route.states[kept], views, costs)

    def _safe_part(self, field, plan: Plan) -> Plan:
        """The plan, or its waypoints before the first that the gate would refuse on the way."""
        waypoints = plan.waypoints
        count = (
            int(
                self._robot.displacement(waypoints[1:], waypoints[:-1]).max(initial=0)
                / field.grid.cell.min()
                * 2
            )
            + 1
        )
        shares = np.arange(1, count + 1)[:, None] / count
        ways = waypoints[:-1, None] + shares * np.diff(waypoints, axis=0)[:, None]
        margins = self._roadmap.margins(field, np.vstack([waypoints[:1], *ways]))
        clear = passes(margins).reshape(-1, count).all(1)
        if clear.all():
            return plan
        kept = slice(int(clear.argmin()) + 1)
        return Plan(waypoints[kept], None if plan.views is None else plan.views[kept], plan.costs)

    def _expect(self, space: Space, plan: Plan, coverage: Coverage, targets: Targets) -> None:
        """Note which targets the plan's views should gain, to see afterwards whether they did."""
        self._states, self._views = plan.waypoints, plan.views
        position, rotation, _ = self._robot.place(plan.waypoints)
        coverage.visible = tensor(self._demand.visibility(space, position[plan.views], targets))
        shares = coverage.shares(tensor(position[plan.views]), tensor(rotation[plan.views])).numpy()
        watched = (shares > 0.5).any(0)
        self._watched = targets.take(watched)
        self._watched_at = np.flatnonzero(plan.views)[(shares > 0.5).argmax(0)[watched]]
