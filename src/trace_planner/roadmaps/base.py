"""What every roadmap offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from trace_core import poses
from trace_core.arrays import Array, State
from trace_core.occupancy import DistanceField, OccupancyGrid
from trace_core.robot import Robot
from trace_planner.graph import Routes

#: The robot joins the graph at this many of the nearest nodes, where it can get to them.
_ENTRANCES = 48
#: A route has come through a door after this many steps in it.
_THROUGH = 8
#: How many blocked states are remembered, and the factor on travel time within seconds of one.
_BLOCKED_KEPT, _BLOCKED_COST, _BLOCKED_SECONDS = 16, 12.0, 0.3
#: That factor where a noisy map has since made room. A robot should not prefer to back through.
_OPENED_COST = 2.0


class Graph(NamedTuple):
    """N safe states and up to E edges from each."""

    states: Array  #: (N, D)
    neighbours: Array  #: (N, E), -1 for no edge
    seconds: Array  #: (N, E) travel time, made longer where the way is tight
    narrow: Sequence[int] = ()  #: the nodes in doors, each door's in order; to be kept to exactly


class Reachable(NamedTuple):
    """Where the robot can go from its present state, which is the last node."""

    states: Array  #: (N, D) nodes
    routes: Routes
    periodic: tuple[int, ...]
    narrow: Sequence[int] = ()  #: as the graph's

    @property
    def seconds(self) -> Array:
        """(N,) travel times, infinite for the nodes that cannot be reached."""
        return self.routes.cost

    def route(self, node: int) -> Array:
        """(P, D) states from the present one to a node, with angles unwrapped."""
        states = self.states[self.routes.path(node)]
        states[:, self.periodic] = np.unwrap(states[:, self.periodic], axis=0)
        return states

    def narrow_along(self, node: int) -> Array:
        """(P,) bool: which states of the route to a node are narrow."""
        return np.isin(self.routes.path(node), self.narrow)

    def beyond_doors(self) -> Array:
        """The nodes at which a route has just come forwards through a door."""
        nodes = before = np.array(self.narrow, int)
        for steps in range(1, _THROUGH + 1):
            before = self.routes.previous[before]
            kept = np.isin(before, self.narrow) & (before == nodes - steps)
            nodes, before = nodes[kept], before[kept]
        return np.setdiff1d(nodes, self.routes.previous[nodes])


class Roadmap(ABC):
    """A graph over one robot's states. `pace` is (D,) seconds per unit of each coordinate."""

    def __init__(self, robot: Robot, pace: Array) -> None:
        self.robot = robot
        self.pace = pace
        #: With more than 0 metres, routes also lead into doors that the robot may turn out to fit.
        self.door_doubt = 0.0
        #: Metres along x and y from the robot to which a search may be limited.
        self.window = np.inf
        self._blocked = np.zeros((0, len(pace)))

    @abstractmethod
    def _graph(
        self, space: OccupancyGrid, field: DistanceField, state: Array, rng: np.random.Generator
    ) -> Graph:
        """The graph as it is now. `field` covers the robot's surroundings."""

    def search(
        self, space: OccupancyGrid, field: DistanceField, state: Array, rng: np.random.Generator
    ) -> Reachable:
        """The quickest way to every node from a (D,) state, around which `field` is valid."""
        states, neighbours, seconds, narrow = self._graph(space, field, state, rng)
        states = np.where(self.pace > 0, states, state)
        for blocked in self._blocked:
            opened = self.door_doubt and margins(self.robot, field, blocked[None])[0] > 0
            cost = _OPENED_COST if opened else _BLOCKED_COST
            seconds[self.seconds_between(states, blocked) < _BLOCKED_SECONDS] *= cost

        away = self.seconds_between(states, state)
        near = _smallest(away, _ENTRANCES)
        ways = state + np.linspace(0, 1, 7)[:, None] * self.offsets(states[near], state)[:, None]
        near = near[passes(margins(self.robot, field, ways)).all(1)][: neighbours.shape[1]]
        spare = (0, neighbours.shape[1] - len(near))
        neighbours = np.vstack(
            [neighbours, np.pad(near, spare, constant_values=-1)], dtype=np.int32
        )
        seconds = np.vstack([seconds, np.pad(away[near] + 1e-6, spare)])
        routes = Routes.search(neighbours, seconds, len(states))
        return Reachable(np.vstack([states, state]), routes, self.robot.periodic, narrow)

    def covers(self, states: Array, origin: Array, inset: float = 0.0) -> Array:
        """(N,) bool: which (N, D) states a search from `origin` holds, by `inset` metres."""
        return np.ones(len(states), bool)

    def avoid(self, state: Array) -> None:
        """Prefer routes that keep away from a (D,) state at which the robot could not pass."""
        self._blocked = np.vstack([self._blocked, state])[-_BLOCKED_KEPT:]

    def offsets(self, states: Array, origin: Array) -> Array:
        """(..., D) steps from `origin` to `states`, the short way round."""
        offsets = states - origin
        offsets[..., self.robot.periodic] = poses.wrap(offsets[..., self.robot.periodic])
        return offsets

    def seconds_between(self, states: Array, origin: Array) -> Array:
        """(...) rough travel times from `origin` to (..., D) states, if nothing is in the way."""
        # A matrix product would wake the BLAS threads, which then spin beside the optimiser's.
        return np.sqrt(np.einsum("...i,i", self.offsets(states, origin) ** 2, self.pace**2))

    def state_dict(self) -> State:
        return {"snags": self._blocked}

    def restore(self, state: State) -> None:
        self._blocked = state["snags"]


def margins(robot: Robot, field: DistanceField, states: Array) -> Array:
    """(...) `Robot.margins` of (..., D) states, from a field that is already at hand."""
    room = robot.field_margins(field, states)[..., None]
    return np.concatenate([room, robot.own_margins(states)], axis=-1).min(-1)


def passes(along: Array) -> Array:
    """(..., N - 1) bool: which of (..., N) margins along a way the gate accepts, after the first.

    A robot that is too close to something may move, so long as it gets no closer.
    """
    return along[..., 1:] >= np.minimum(np.maximum.accumulate(along, -1)[..., :-1] - 1e-3, 2e-3)


def _smallest(values: Array, count: int) -> Array:
    """The indices of the `count` smallest of (N,) values in order, without sorting them all."""
    bound = np.partition(values, count)[count] if count < len(values) else np.inf
    chosen = np.flatnonzero(values <= bound)
    return chosen[np.argsort(values[chosen], kind="stable")[:count]]
