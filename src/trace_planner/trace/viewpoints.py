"""Where the information is: goals anywhere in reach, and targets for the coming horizon."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from trace_core.arrays import Array, State
from trace_core.snapshot import MapSnapshot
from trace_core.staging import UP
from trace_planner.motion import MotionModel
from trace_planner.roadmaps.base import Reachable, Roadmap
from trace_planner.settings import TraceSettings
from trace_planner.trace.information_model import InformationModel, Targets
from trace_planner.trace.starts import Route
from trace_planner.trace.terms import fading

#: Places that are probed within `_NEAR` horizons of travel and beyond, and the rays from each.
_NEAR, _NEAR_SITES, _FAR_SITES, _RAYS = 1.2, 160, 160, 128
#: Below this mean gain of a ray, from every place that was probed, nothing is left to do.
_NEGLIGIBLE = 1e-5
#: Goals are at least this many horizons of travel apart, where there are enough of them.
_GOAL_SPACING = 0.3
#: The last goal counts as this much better, so that chance does not turn the robot back and forth.
_COMMITMENT = 1.25
#: The place just beyond a door counts as this much better: a room holds more than shows from there.
_NEW_ROOM = 2.0


class GoalCandidates(NamedTuple):
    """What one horizon is planned against."""

    targets: Targets  #: (T,), whose weights add up to the mean weight of a ray cast nearby
    directions: Array  #: (T, 3) of the rays that met them
    routes: list[Route]  #: to B goals, the most promising first
    gains: Array  #: (B,) the mean gain of a ray cast from each goal
    haste: float = 1.0  #: from 0 if the budget has time for all that is left, to 1


class Probed(NamedTuple):
    """What was found from S places."""

    nodes: Array  #: (S,)
    gains: Array  #: (S,) the mean gain of a ray, with the factors for doors and the last goal
    near: Array  #: (S,) bool, those that a horizon may get to
    targets: Targets  #: (N,) the ends of the rays from the near ones
    directions: Array  #: (N, 3) those rays


class ViewpointSampler:
    """Probes the map from random places in reach, and favours the last goal."""

    def __init__(
        self,
        settings: TraceSettings,
        motion: MotionModel,
        roadmap: Roadmap,
        information: InformationModel,
    ) -> None:
        self._settings, self._motion = settings, motion
        self._roadmap, self._information = roadmap, information
        self._targets = settings.targets
        self._goal = np.zeros((0, len(motion.pace)))

    def candidates(
        self, snapshot: MapSnapshot, reachable: Reachable, rng: np.random.Generator
    ) -> GoalCandidates | None:
        """None if nothing worthwhile can be seen from any place that was tried."""
        probed = self._probe(snapshot, reachable, rng)
        if probed.gains.max() < _NEGLIGIBLE:
            return None
        gains = probed.gains
        if not self._settings.geodesic_weight:
            gains = (gains + _NEGLIGIBLE) * probed.near
        return self._towards(reachable, probed, probed.nodes, gains, rng)

    def commit(self, route: Route) -> None:
        """Favour the end of `route` in the next candidates, unless this horizon gets there."""
        arrives = route.times[-1] <= self._settings.horizon_seconds
        self._goal = route.states[:0] if arrives else route.states[-1:]

    def state_dict(self) -> State:
        return {"goal": self._goal}

    def restore(self, state: State) -> None:
        self._goal = state["goal"]

    def _probe(
        self,
        snapshot: MapSnapshot,
        reachable: Reachable,
        rng: np.random.Generator,
        also: Array | tuple[()] = (),
    ) -> Probed:
        """Look from random nodes, those beyond doors, the last goal's, and `also` these."""
        doors, last = self._entrances(reachable), self._last_goal(reachable)
        nodes = np.concatenate([*self._draw(reachable, rng), doors, last, also]).astype(int)
        entrances, places = np.isin(nodes, doors), reachable.states[nodes]
        rays = self._sight(places, rng)
        # What lies straight ahead of a door was seen through it. The rest of the room was not.
        turns = np.linspace(-np.pi / 2, np.pi / 2, _RAYS)
        rays[entrances] = np.einsum(
            "rij,nrj->nri", Rotation.from_rotvec(np.outer(turns, UP)).as_matrix(), rays[entrances]
        )
        found, gains = self._look(snapshot, places, rays)
        gains *= np.where(np.isin(nodes, last), _COMMITMENT, 1) * np.where(entrances, _NEW_ROOM, 1)
        near = reachable.seconds[nodes] <= _NEAR * self._settings.horizon_seconds
        return Probed(
            nodes, gains, near, found.take(np.repeat(near, _RAYS)), rays[near].reshape(-1, 3)
        )

    def _towards(
        self,
        reachable: Reachable,
        probed: Probed,
        nodes: Array,
        gains: Array,
        rng: np.random.Generator,
    ) -> GoalCandidates:
        """With the best of (N,) nodes as goals, by their (N,) gains and the time to them."""
        horizon, places = self._settings.horizon_seconds, reachable.states[nodes]
        scores = gains * fading(np.maximum(reachable.seconds[nodes] / horizon, 0.5))
        goals = []
        for _ in range(self._settings.starts):
            goals.append(scores.argmax())
            scores[
                self._roadmap.seconds_between(places, places[goals[-1]]) < _GOAL_SPACING * horizon
            ] *= 0.1
        motion = self._motion
        routes = [
            Route.along(
                motion.aimed(reachable.route(node)), motion.pace, reachable.narrow_along(node)
            )
            for node in nodes[goals]
        ]
        # Targets are drawn by weight, and their weights add up to the mean.
        total, count = np.cumsum(probed.targets.weight), self._targets
        drawn = np.searchsorted(total, (np.arange(count) + rng.random()) / count * total[-1])
        weight = np.full(count, total[-1] / len(total) / count)
        targets = probed.targets.take(drawn)._replace(weight=weight)
        return GoalCandidates(targets, probed.directions[drawn], routes, gains[goals])

    def _sight(self, places: Array, rng: np.random.Generator) -> Array:
        return self._motion.sight(places, self._information.camera, _RAYS, rng)

    def _look(self, snapshot: MapSnapshot, places: Array, rays: Array) -> tuple[Targets, Array]:
        return self._information.probe(snapshot, self._motion.robot.place(places).position, rays)

    def _entrances(self, reachable: Reachable) -> Array:
        """The nodes from which a new room may show."""
        return reachable.beyond_doors()

    def _draw(self, reachable: Reachable, rng: np.random.Generator) -> list[Array]:
        """Random nodes in reach: some near, and some far."""
        connected = np.flatnonzero(np.isfinite(reachable.seconds))
        near = reachable.seconds[connected] <= _NEAR * self._settings.horizon_seconds
        pools = (connected[near], _NEAR_SITES), (connected[~near], _FAR_SITES)
        return [rng.choice(pool, min(count, len(pool)), replace=False) for pool, count in pools]

    def _last_goal(self, reachable: Reachable) -> Array:
        """The node in reach that is nearest to it, if there is such a goal."""
        connected = np.flatnonzero(np.isfinite(reachable.seconds))
        away = [self._roadmap.seconds_between(reachable.states[connected], g) for g in self._goal]
        return connected[[seconds.argmin() for seconds in away]]
