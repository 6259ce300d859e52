"""Regular lattices over the mission's box, for flying robots and ground robots."""

from abc import abstractmethod

import numpy as np

from trace_core import poses
from trace_core.arrays import Array, State
from trace_core.grid import Box, Grid
from trace_core.occupancy import REACH, DistanceField, OccupancyGrid
from trace_core.robot import Robot
from trace_planner.graph import NEIGHBOURS, grid_neighbours
from trace_planner.roadmaps.base import Graph, Roadmap, margins

#: Travel takes up to twice as long where the margin is under this many metres.
_COMFORT = 0.12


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

    def _tightness(self, passable: Array) -> Array:
        """(N, 1) factors on the travel time from each passable node."""
        return 2 - np.minimum(self._margins[passable] / _COMFORT, 1)[:, None].astype(np.float64)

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
        grid = self._updated(space, field)
        passable = self._margins > 0.005
        cells, neighbours = grid_neighbours(passable, self._STEPS)
        seconds = np.linalg.norm(self._STEPS * grid.cell * self.pace[:3], axis=1)
        states = np.pad(grid.centres(cells), ((0, 0), (0, 2)))
        return Graph(states, neighbours, seconds * self._tightness(passable))


class UnicycleLattice(_Lattice):
    """Places 0.1 m apart, with 16 headings. An edge walks ahead, turns, or backs up."""

    _SPACING = 0.1
    _QUARTER = np.array([(1, 0), (2, 1), (1, 1), (1, 2)]) @ (1, 1j)
    #: The step in cells that goes with each heading, as x + iy.
    _STRIDES = np.outer([1, 1j, -1, -1j], _QUARTER).ravel()
    #: Turning overlaps with walking on the clock, and the camera cannot see behind.
    _TURNING, _BACKING = 0.8, 4.0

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
        passable = self._margins > 0.005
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
        return Graph(self._states(grid, cells), neighbours, seconds * self._tightness(passable))
