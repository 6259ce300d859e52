"""A roadmap of random states, for an arm and for any robot without a lattice of its own."""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from trace_core.arrays import Array, State
from trace_core.grid import Box
from trace_core.occupancy import DistanceField, OccupancyGrid
from trace_core.robot import Robot
from trace_planner.fields import tensor
from trace_planner.optimiser import minimise
from trace_planner.roadmaps.base import Graph, Roadmap, margins

_VANTAGES = 256
#: The part of the focus that they aim at. An object stands in the middle, on the bottom.
_AIMS = (0.4, 0.4, 0.05), (0.6, 0.6, 0.45)
#: The most nodes that are kept besides the vantage points, and how many each search tries.
_GROWN, _GROWTH = 128, 48
#: A new node lies about this many seconds from an old one.
_GROWTH_SECONDS = 1.0
_EDGES, _EDGE_CHECKS = 6, 2


class SampledRoadmap(Roadmap):
    """Grows by random steps from the states that it has.

    Where the robot has a focus inside the box, it starts from states that look at it from all
    sides, since random steps would seldom find those.
    """

    def __init__(self, robot: Robot, pace: Array) -> None:
        super().__init__(robot, pace)
        self._vantages = self._grown = np.zeros((0, len(pace)))

    def _graph(
        self, space: OccupancyGrid, field: DistanceField, state: Array, rng: np.random.Generator
    ) -> Graph:
        box = space.grid.box
        focus = self.robot.focus(box)
        if not len(self._grown) and focus.extent.prod() < box.extent.prod() / 2:
            self._vantages = self._looking_at(focus, state, rng)
        if field.grid.shape[:2] != space.grid.shape[:2]:
            field = self.robot.distance_field(space, box)
        self._grow(field, state, rng)

        states = np.vstack([self._vantages, self._grown])
        states = states[margins(self.robot, field, states) > 0]
        if len(states) < 2:
            return Graph(states, np.full((len(states), 1), -1), np.ones((len(states), 1)))
        ranks = np.arange(2, min(_EDGES + 1, len(states)) + 1)
        _, nearest = KDTree(states * self.pace).query(states * self.pace, ranks)
        linked = np.zeros((len(states), len(states)), bool)
        np.put_along_axis(linked, nearest, True, axis=1)
        first, second = np.nonzero(np.triu(linked | linked.T, 1))
        shares = np.linspace(0, 1, _EDGE_CHECKS + 2)[1:-1, None, None]
        ways = states[first] + shares * (states[second] - states[first])
        clear = (margins(self.robot, field, ways) > 0).all(0)
        linked[first, second] = linked[second, first] = clear
        seconds = np.abs((states[:, None] - states) * self.pace).max(-1) + 1e-6
        return Graph(states, np.where(linked, np.arange(len(states)), -1), seconds)

    def _grow(self, field: DistanceField, state: Array, rng: np.random.Generator) -> None:
        """Add the present state and random steps from it and others. Drop the most crowded."""
        old = np.vstack([self._grown, state])
        parents = np.where(np.arange(_GROWTH)[:, None] % 2, state, rng.choice(old, _GROWTH))
        spread = _GROWTH_SECONDS / np.sqrt(len(state)) / self.pace
        children = parents + rng.normal(size=parents.shape) * spread
        nodes = np.vstack([old, children[margins(self.robot, field, children) > 0]])
        while len(nodes) > _GROWN:
            gaps, _ = KDTree(nodes * self.pace).query(nodes * self.pace, [2])
            nodes = np.delete(nodes, gaps.argmin(), axis=0)
        self._grown = nodes

    def _looking_at(self, focus: Box, state: Array, rng: np.random.Generator) -> Array:
        """States, as near to a (D,) state as may be, that face `focus` from a dome around it."""
        # Most lie low: an underside shows only from there, and the top from anywhere.
        azimuth, height = rng.uniform(0, 2 * np.pi, _VANTAGES), rng.uniform(0, 1, _VANTAGES) ** 2
        level = np.sqrt(1 - height**2)
        outward = tensor(np.stack([level * np.cos(azimuth), level * np.sin(azimuth), height], 1))
        aims = tensor(focus.lower + focus.extent * rng.uniform(*_AIMS, (_VANTAGES, 3)))
        size = float(np.linalg.norm(focus.extent))
        places = aims + outward * tensor(size * rng.uniform(0.5, 0.75, (_VANTAGES, 1)))
        start, pace = tensor(state), tensor(self.pace)

        def cost(offsets: Tensor) -> Tensor:
            states = start + offsets[:, 0]
            position, rotation, _ = self.robot.place(states, torch)
            towards = torch.nn.functional.normalize(aims - position, dim=1)
            misplaced = ((position - places) / size).square().sum(1)
            misaimed = (rotation[..., 2] - towards).square().sum(1)
            violation = (0.03 - self.robot.own_margins(states, torch)).relu().sum(1)
            return (
                2 * misplaced
                + misaimed
                + 5 * violation
                + 5e-4 * (offsets[:, 0] * pace).square().sum(1)
            )

        offsets = minimise(cost, torch.zeros(_VANTAGES, 1, len(state)), 70, 0.15)
        return state + offsets[:, 0].numpy()

    def state_dict(self) -> State:
        return {**super().state_dict(), "vantages": self._vantages, "grown": self._grown}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._vantages, self._grown = state["vantages"], state["grown"]
