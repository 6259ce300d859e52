"""Regular lattices over the mission's box, for flying robots and ground robots."""

from abc import abstractmethod

import numpy as np
from scipy.spatial import KDTree

from trace_core import poses
from trace_core.arrays import Array, State
from trace_core.grid import Box, Grid
from trace_core.occupancy import REACH, DistanceField, OccupancyGrid
from trace_core.robot import Robot
from trace_planner.graph import NEIGHBOURS, grid_neighbours
from trace_planner.roadmaps.base import Graph, Roadmap, margins
from trace_planner.roadmaps.passages import Passage, doubtful_passages, find_passages

#: Travel takes up to twice as long where the margin is under this many metres.
_COMFORT = 0.12


def _tightness(room: Array) -> Array:
    """(N, 1) factors on the travel time from nodes with (N,) margins."""
    return 2 - np.minimum(room / _COMFORT, 1)[:, None].astype(np.float64)


class _Lattice(Roadmap):
    """Keeps every node's margin, and measures again only those around the robot."""

    def __init__(self, robot: Robot, pace: Array) -> None:
        super().__init__(robot, pace)
        self._margins = np.zeros(0, np.float32)

    @abstractmethod
    def _grid(self, box: Box) -> Grid:
        """The cells whose centres are the nodes' positions or states."""

    @abstractmethod
    def _measure(self, field: DistanceField, grid: Grid) -> Array:
        """(X, Y, Z) margins of the nodes of `grid`."""

    def _updated(self, space: OccupancyGrid, field: DistanceField) -> Grid:
        grid, whole, near = self._grid(space.grid.box), space.grid.box, field.grid.box
        if self._margins.shape != grid.shape:
            self._margins = self._measure(self.robot.distance_field(space, whole), grid)
            return grid
        # Near its rim a field is too cautious, unless the mission's box ends there too.
        rim = (REACH + 1) * space.grid.cell + self._body_reach()
        lower = np.where(near.lower > whole.lower + 1e-6, near.lower + rim, -1e6)
        upper = np.where(near.upper < whole.upper - 1e-6, near.upper - rim, 1e6)
        flat = np.array(field.grid.shape) == 1
        window, cells = grid.window(Box(np.where(flat, -1e6, lower), np.where(flat, 1e6, upper)))
        self._margins[cells] = self._measure(field, window)
        return grid

    def _body_reach(self) -> float:
        spheres = self.robot.place(np.zeros(len(self.pace))).spheres
        return float(np.linalg.norm(spheres[:, :2], axis=1).max())

    def state_dict(self) -> State:
        return {**super().state_dict(), "margins": self._margins.copy()}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._margins = state["margins"].copy()


class FlyingLattice(_Lattice):
    """Positions 0.2 m apart, so that one lies in the safe part of any 0.8 m door."""

    _SPACING = 0.2
    _STEPS = NEIGHBOURS[np.abs(NEIGHBOURS).sum(1) < 3]

    def _grid(self, box: Box) -> Grid:
        return Grid.covering(box, self._SPACING)

    def _measure(self, field: DistanceField, grid: Grid) -> Array:
        # Whatever the clearance, the two ends of an edge must not have a wall between them.
        needed = max(self.robot.clearance, 0.55 * self._SPACING)
        return (field.at(grid.centres()) - needed).astype(np.float32)

    def _graph(
        self, space: OccupancyGrid, field: DistanceField, state: Array, rng: np.random.Generator
    ) -> Graph:
        whole = self._updated(space, field)
        reach = np.minimum((self.window, self.window, np.inf), whole.box.extent)
        grid, within = whole.window(Box.around(state[:3], reach))
        passable = self._margins[within] > 0.005
        cells, neighbours = grid_neighbours(passable, self._STEPS)
        seconds = np.linalg.norm(self._STEPS * grid.cell * self.pace[:3], axis=1)
        states = np.pad(grid.centres(cells), ((0, 0), (0, 2)))
        return Graph(states, neighbours, seconds * _tightness(self._margins[within][passable]))

    def covers(self, states: Array, origin: Array, inset: float = 0.0) -> Array:
        return np.abs(states[:, :2] - origin[:2]).max(1) <= self.window - inset


class UnicycleLattice(_Lattice):
    """Places 0.1 m apart, with 16 headings. An edge walks ahead, turns, or backs up.

    No such place need fit a door, so each door gets nodes of its own, in a straight line.
    """

    _SPACING = 0.1
    _QUARTER = np.array([(1, 0), (2, 1), (1, 1), (1, 2)]) @ (1, 1j)
    #: The step in cells that goes with each heading, as x + iy.
    _STRIDES = np.outer([1, 1j, -1, -1j], _QUARTER).ravel()
    #: Turning overlaps with walking on the clock, and the camera cannot see behind.
    _TURNING, _BACKING = 0.8, 4.0
    #: Metres of margin that a place needs, as the way between two is not measured.
    _SPARE = 0.02
    #: The factor on the time that other nodes take within a door, so that the robot lines up first.
    _ASKEW = 5.0

    def _grid(self, box: Box) -> Grid:
        """The third axis counts the headings."""
        nx, ny, _ = Grid.covering(box, self._SPACING).shape
        origin, cell = np.append(box.lower[:2], 0), np.array([self._SPACING, self._SPACING, 1])
        return Grid(origin, cell, (nx, ny, len(self._STRIDES)))

    def _states(self, grid: Grid, cells: Array) -> Array:
        states = grid.centres(cells)
        states[..., 2] = np.angle(self._STRIDES)[cells[..., 2]]
        return states

    def _measure(self, field: DistanceField, grid: Grid) -> Array:
        # The heading matters only near something, which the room around the centre tells.
        room = field.at(grid.centres(np.moveaxis(np.indices((*grid.shape[:2], 1)), 0, -1)))
        measured = np.full(grid.shape, -1, np.float32)
        cells = np.argwhere(np.broadcast_to(room > self.robot.radii.max(), grid.shape))
        measured[tuple(cells.T)] = margins(self.robot, field, self._states(grid, cells))
        return measured

    def _graph(
        self, space: OccupancyGrid, field: DistanceField, state: Array, rng: np.random.Generator
    ) -> Graph:
        grid = self._updated(space, field)
        passable = self._margins > self._SPARE
        cells = np.argwhere(passable)
        numbers = np.full(grid.shape, -1, np.int32)
        numbers[passable] = np.arange(len(cells))
        numbers = np.pad(numbers, ((2, 2), (2, 2), (0, 0)), constant_values=-1)

        x, y, heading = (cells + np.array([2, 2, 0])).T
        stride = self._STRIDES[heading]
        dx, dy = stride.real.astype(int), stride.imag.astype(int)
        beside = (heading[:, None] + (1, -1)) % len(self._STRIDES)
        neighbours = np.column_stack(
            [
                numbers[x + dx, y + dy, heading],
                numbers[x - dx, y - dy, heading],
                numbers[x[:, None], y[:, None], beside],
            ]
        )
        walk = np.abs(stride) * self._SPACING * self.pace[0]
        turns = np.abs(poses.wrap(np.angle(self._STRIDES[beside]) - np.angle(stride)[:, None]))
        seconds = np.column_stack(
            [walk, self._BACKING * walk, self._TURNING * turns * self.pace[2]]
        )
        graph = Graph(
            self._states(grid, cells), neighbours, seconds * _tightness(self._margins[passable])
        )
        whole = self.robot.distance_field(space, space.grid.box)
        passages = find_passages(self.robot, whole)
        if self.door_doubt:
            hopeful = self.robot.hopeful_field(space, space.grid.box)
            passages += doubtful_passages(self.robot, hopeful, self.door_doubt, passages)
        if passages:
            nearest = self._nearest(grid, numbers[2:-2, 2:-2], passages)
            graph = self._joined(graph, passages, nearest)
        return graph

    def _nearest(self, grid: Grid, numbers: Array, passages: list[Passage]) -> Array:
        """(M,) the node nearest to each state of the passages, by the cells' `numbers`; or -1.

        A doubtful passage is joined as far before its gap as can be, and again only beyond it.
        """
        nodes = []
        for states, along, doubtful in passages:
            x, y, _ = grid.nearest(states).T
            heading = np.abs(poses.wrap(states[:, 2:] - np.angle(self._STRIDES))).argmin(1)
            nodes.append(numbers[x, y, heading])
            if doubtful:
                nodes[-1][(np.cumsum(nodes[-1] >= 0) > 2) & (along < 0.5)] = -1
        return np.concatenate(nodes)

    def _joined(self, graph: Graph, passages: list[Passage], nearest: Array) -> Graph:
        """With the passages' states as further nodes, each linked both ways to its `nearest`."""
        states = np.vstack([passage.states for passage in passages])
        along = np.concatenate([passage.along for passage in passages])
        nodes = len(graph.states) + np.arange(len(states))
        last = np.zeros(len(states), bool)
        last[np.cumsum([len(passage.along) for passage in passages]) - 1] = True
        # Within this many metres of a door's middle, some of the body is in it or about to be.
        doorway = self._body_reach() + 0.25
        inside = np.abs(along) < doorway

        neighbours = np.full((nodes[-1] + 1, 5), -1, np.int32)
        seconds = np.ones(neighbours.shape)
        neighbours[: nodes[0], :4], seconds[: nodes[0], :4] = graph.neighbours, graph.seconds
        away = KDTree(states[inside, :2]).query(graph.states[:, :2], distance_upper_bound=0.15)[0]
        seconds[: nodes[0]][np.isfinite(away)] *= self._ASKEW
        neighbours[nodes[~last], 0], neighbours[nodes[~last] + 1, 1] = (
            nodes[~last] + 1,
            nodes[~last],
        )
        walk = self.seconds_between(states[1:], states[:-1])[~last[:-1]]
        seconds[nodes[~last], 0], seconds[nodes[~last] + 1, 1] = walk, self._BACKING * walk
        own, other = nodes[nearest >= 0], nearest[nearest >= 0]
        shift = self.seconds_between(states[nearest >= 0], graph.states[other]) + self._SPACING
        neighbours[own, 4], neighbours[other, 4] = other, own
        seconds[own, 4] = seconds[other, 4] = shift * np.where(inside[nearest >= 0], self._ASKEW, 1)
        return Graph(np.vstack([graph.states, states]), neighbours, seconds, nodes[inside].tolist())
