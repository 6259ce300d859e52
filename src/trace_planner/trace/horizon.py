"""One horizon's optimisation: a trajectory towards each goal, all in one batch."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from trace_core.arrays import Array
from trace_core.occupancy import DistanceField
from trace_core.snapshot import MapSnapshot
from trace_core.trajectory import Plan
from trace_planner.costs import Clearance, blind_flight, limits, repulsion
from trace_planner.fields import tensor
from trace_planner.motion import MotionModel
from trace_planner.optimiser import Objective, Term, Terms, minimise
from trace_planner.settings import TraceSettings
from trace_planner.trace.information_model import InformationModel
from trace_planner.trace.starts import variations
from trace_planner.trace.terms import Coverage, Geodesic, fading, roughness
from trace_planner.trace.viewpoints import GoalCandidates

#: First guesses along each route, of which the cheapest is optimised.
_GUESSES = 16
#: Each stage: the softness of the view's edge in radians, and Adam's first step in shares of the
#: longest. Sight lines are traced afresh after each.
_STAGES = (0.1, 0.08), (0.05, 0.05)
#: States per step at which clearance is costed, and the fine cells to spare there.
_STRIDE, _SPARE = 6, 0.8
#: The tangent of half the view's angle when `whole_frustum` is off.
_AXIS = 0.1
#: The information term's unit is this share of the nearby weight, about what a good horizon gains,
#: plus this share of the best goal's gain, so that small gains nearby do not outweigh a far goal.
_NEARBY_SHARE, _GOAL_SHARE = 0.4, 0.15
_REPULSION, _ROUGHNESS, _CLEARANCE, _LIMITS = 0.1, 0.1, 0.5, 2.0
#: A horizon that takes twice as long loses half of the 1 that it gains.
_BLIND_FLIGHT = 0.5


class Horizon:
    """The cost of going to each goal candidate. Controls are shares of the longest step."""

    def __init__(
        self,
        settings: TraceSettings,
        motion: MotionModel,
        information: InformationModel,
        snapshot: MapSnapshot,
        candidates: GoalCandidates,
    ) -> None:
        self._settings, self._motion, self._information = settings, motion, information
        self._space, self._candidates = snapshot.space, candidates
        self._longest = tensor(motion.speeds * settings.step_seconds)
        times = np.arange(settings.waypoints + 1) * settings.step_seconds
        self._marks = np.stack([route.at(times) for route in candidates.routes])
        self._extent = information.camera.half_extent if settings.whole_frustum else (_AXIS, _AXIS)
        self._coverage = Coverage(
            candidates.targets, self._extent, information.closest, settings.depletion
        )

    def optimise(self, field: DistanceField, rng: np.random.Generator) -> list[Plan]:
        """A plan for each route. Clearance is a cost here, so a plan may still be unsafe."""
        settings, motion, state = self._settings, self._motion, self._marks[0, 0]
        start = tensor(state)
        objective = Objective(
            lambda shares: motion.roll_out(start, self._steps(shares), _STRIDE), self._terms(field)
        )
        shares = self._search(objective, rng)
        costs = objective.costs(shares)
        return [
            motion.plan(
                state,
                steps,
                {name: float(cost[n]) for name, cost in costs.items()},
                settings.views_per_step,
            )
            for n, steps in enumerate(self._steps(shares))
        ]

    def shares(self, views: Array) -> Array:
        """(V, T) the share of each target that each of (V, 4, 4) camera poses would gain."""
        self._look_from(views[:, :3, 3])
        shares = self._coverage.shares(tensor(views[:, :3, 3]), tensor(views[:, :3, :3]))
        return (shares * self._coverage.visible).numpy()

    def _search(self, objective: Objective, rng: np.random.Generator) -> Tensor:
        """(B, K, C) controls, optimised from the cheapest guess along each route."""
        self._look_from(self._motion.robot.place(self._marks[:, 1:]).position)
        shares = self._first_guess(objective, rng)
        for softness, rate in _STAGES:
            self._coverage.softness = softness
            shares = minimise(objective, shares, self._settings.iterations // len(_STAGES), rate)
            self._look_from(objective.roll_out(shares).position.numpy())
        return shares

    def _first_guess(self, objective: Objective, rng: np.random.Generator) -> Tensor:
        seconds = self._settings.step_seconds
        guesses = tensor(variations(self._motion, self._marks, seconds, _GUESSES, rng))
        cheapest = torch.stack([objective(batch) for batch in guesses.unbind(1)]).argmin(0)
        return guesses[torch.arange(len(guesses)), cheapest]

    def _terms(self, field: DistanceField) -> Terms:
        """Information and the pull of the goals, each scaled so that its best is about -1."""
        settings, motion = self._settings, self._motion
        targets, _, routes, gains, _ = self._candidates
        seconds = settings.horizon_seconds
        left = np.array([route.times[-1] for route in routes]) - seconds
        best = float((gains * fading(np.maximum(left, 0) / seconds)).max())
        unit = _NEARBY_SHARE * float(targets.weight.sum()) + _GOAL_SHARE * best
        geodesic = Geodesic(gains / best, self._marks[:, -1], left, motion.pace, seconds)
        corners = partial(roughness, motion.pace / settings.step_seconds)
        terms: dict[str, tuple[float, Term]] = {
            "information": (1 / unit, self._coverage),
            "geodesic": (settings.geodesic_weight, geodesic),
            "roughness": (_ROUGHNESS * motion.robot.braking_time, corners),
        }
        return terms | self._barriers(field)

    def _barriers(self, field: DistanceField) -> dict[str, tuple[float, Term]]:
        motion, spare = self._motion, _SPARE * field.grid.cell.min()
        terms: dict[str, tuple[float, Term]] = {
            "repulsion": (_REPULSION, partial(repulsion, self._information.closest / 2)),
            "clearance": (_CLEARANCE, Clearance(motion.robot, field, spare)),
            "limits": (_LIMITS, partial(limits, motion)),
        }
        if (speed := motion.robot.blind_speed) is not None:
            longest = speed * self._settings.step_seconds
            terms["blind_flight"] = _BLIND_FLIGHT, partial(blind_flight, longest)
        return terms

    def _steps(self, shares: Tensor) -> Tensor:
        return self._motion.bounded(shares) * self._longest

    def _look_from(self, positions: Array) -> None:
        """Trace the sight lines from (..., 3) camera positions."""
        origins = positions.reshape(-1, 3).astype(np.float64)
        visible = self._information.visibility(self._space, origins, self._candidates.targets)
        self._coverage.visible = tensor(visible).view(*positions.shape[:-1], -1)
