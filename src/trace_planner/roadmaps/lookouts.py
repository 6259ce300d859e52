"""Where a ground robot must stand to see the patch of floor that keeps it from going on.

A low, level camera is blind to the floor within about a metre. Beside a door or a bed, that leaves
unseen patches with known floor beyond them. They are too small to attract a planner.
"""

import numpy as np
from scipy import ndimage

from trace_core import poses
from trace_core.arrays import Array, State
from trace_core.camera import Camera
from trace_core.occupancy import DistanceField
from trace_core.robot import Robot
from trace_core.trajectory import Plan
from trace_planner.graph import NEIGHBOURS, Routes, grid_neighbours
from trace_planner.roadmaps.base import Reachable

#: A place is cut off if none within this many metres can be reached, over so many m² at least.
_CUT_OFF, _LEAST_AREA = 1.3, 0.05
#: The planner has so many plans in which to see a patch by itself.
_PATIENCE = 2
#: A patch with more metres of room than this around it lies in the open, and shows by itself.
_NARROW = 0.75
#: Metres of the way there, at most, and the factor on those that lead over unseen floor.
_LONGEST_WAY, _UNSEEN = 4.0, 3.0
#: Metres beyond the nearest floor in view within which the floor shows well, even if it is glossy.
_BAND = 0.05, 0.75
#: A view must show this share of a patch. Seconds that any look costs, beside the way to it.
_LEAST_SHARE, _LOOK_SECONDS = 0.2, 6.0
#: The longest way to a lookout, and the metres that the body moves between its keyframes.
_FARTHEST_SECONDS, _BETWEEN_VIEWS = 15.0, 0.2
#: A patch is given up after so many looks at places within so many metres of it.
_TRIES, _SAME_PATCH = 3, 0.6
#: Metres and radians within which two views are the same.
_SAME_VIEW = 0.25
#: Points that stand for a patch, views whose lines of sight are checked, and places remembered.
_POINTS, _SHORTLIST, _KEPT = 24, 200, 256
_STEPS = NEIGHBOURS[NEIGHBOURS[:, 2] == 0]


class Lookouts:
    """Finds such places for a robot with a `terrain`, and remembers which it has tried."""

    def __init__(self, robot: Robot, camera: Camera) -> None:
        assert robot.terrain
        self._robot, self._camera, self._level = robot, camera, robot.terrain.level
        self._needed = robot.radii.max() + robot.clearance
        eye = robot.camera_poses(np.zeros(len(robot.state_names)))
        lowest = eye[:3, :3] @ (0, camera.half_extent[1], 1)
        blind = (eye[2, 3] - self._level) * np.hypot(*lowest[:2]) / max(-lowest[2], 1e-3)
        self._farthest = blind + _BAND[1]
        self._tried = np.zeros((0, 5))  # a patch's x and y, and the state from which it was seen
        self._stood = np.zeros((0, 3))  # the states from which it has planned
        self._noticed = np.zeros((0, 2))  # each patch's x and y, at each plan

    def plan(
        self, sure: DistanceField, hopeful: DistanceField, reachable: Reachable
    ) -> Plan | None:
        """The way to where the most of a patch shows soonest, if there is a patch to look at.

        The planar fields are the robot's `distance_field` and `hopeful_field`, on one grid.
        """
        self._stood = np.vstack([self._stood, reachable.states[-1]])[-_KEPT:]
        if not (patches := self._patches(sure, hopeful)):
            return None
        nodes = np.flatnonzero(reachable.seconds < _FARTHEST_SECONDS)
        nodes = nodes[self._robot.field_margins(sure, reachable.states[nodes]) > 0]
        best, most, looked_at, earlier = -1, 0.0, np.zeros(2), self._noticed
        for patch in patches:
            middle = patch.mean(0)[:2]
            self._noticed = np.vstack([self._noticed, middle])[-_KEPT:]
            tried = _at_patch(self._tried, middle)[:, 2:]
            if len(tried) >= _TRIES or len(_at_patch(earlier, middle)) < _PATIENCE:
                continue
            near = nodes[np.hypot(*(reachable.states[nodes, :2] - middle).T) < self._farthest + 1]
            near = near[~_is_among(reachable.states[near], tried)]
            worth = self._worth(hopeful, patch, reachable.states[near], reachable.seconds[near])
            if worth.max(initial=0) > most:
                best, most, looked_at = int(near[worth.argmax()]), worth.max(), middle
        if best < 0 or len(way := reachable.route(best)) < 2:
            return None
        self._tried = np.vstack([self._tried, np.append(looked_at, way[-1])])[-_KEPT:]
        moved = np.cumsum(self._robot.displacement(way[1:], way[:-1])) // _BETWEEN_VIEWS
        return Plan(way, np.array([False, *(np.diff(moved, prepend=0)[:-1] > 0), True]))

    def state_dict(self) -> State:
        return {"tried": self._tried, "stood": self._stood, "noticed": self._noticed}

    def restore(self, state: State) -> None:
        if state:
            self._tried, self._stood = state["tried"], state["stood"]
            self._noticed = state["noticed"]

    def _patches(self, sure: DistanceField, hopeful: DistanceField) -> list[Array]:
        """For each place that is cut off from all where it stood, the (P, 3) floor in doubt."""
        grid, cell = sure.grid, sure.grid.cell[0]
        roomy = sure.values > self._needed
        stood, columns = np.zeros(grid.shape, bool), grid.index(self._stood) * (1, 1, 0)
        stood[tuple(columns[grid.holds(columns)].T)] = True
        roomy |= ndimage.maximum_filter(stood, 5)  # It may have stood in a tight place.
        parts = ndimage.label(roomy, np.ones((3, 3, 3)))[0]
        reached = np.isin(parts, parts[stood])
        possible = (hopeful.values > self._needed - cell / 2) | roomy
        apart = ndimage.distance_transform_edt(~reached) * cell
        labels = ndimage.label(possible & (sure.values > 0) & (apart > _CUT_OFF))[0]
        large = np.flatnonzero(np.bincount(labels.ravel())[1:] * cell**2 >= _LEAST_AREA) + 1
        if not len(large):
            return []

        cells, neighbours = grid_neighbours(possible, _STEPS)
        factors = np.where(roomy[possible], 1, _UNSEEN)[:, None]
        metres = cell * np.linalg.norm(_STEPS, axis=1) * factors
        ways = Routes.search(neighbours, metres, np.flatnonzero(reached[possible]))
        in_doubt, patches = np.argwhere((sure.values <= 0) & (hopeful.values > 0)), []
        for label in large:
            costs = np.where(labels[possible] == label, ways.cost, np.inf)
            if costs.min() > _UNSEEN * _LONGEST_WAY:
                continue
            way = cells[ways.path(int(costs.argmin()))]
            patch = _first_beside(way, in_doubt, self._needed / cell)
            if len(patch) and hopeful.values[tuple(patch.T)].max() < _NARROW:
                points = grid.centres(patch[:: len(patch) // _POINTS + 1])
                points[:, 2] = self._level
                patches.append(points)
        # Several places may lie behind one patch.
        middles = np.reshape([patch.mean(0)[:2] for patch in patches], (-1, 2))
        return [
            each for n, each in enumerate(patches) if not len(_at_patch(middles[:n], middles[n]))
        ]

    def _worth(self, hopeful: DistanceField, patch: Array, states: Array, seconds: Array) -> Array:
        """(N,) the share of a (P, 3) patch that each of (N, 3) states shows, for its time."""
        eyes, rotations, _ = self._robot.place(states)
        offsets = patch - eyes[:, None]
        x, y, z = np.moveaxis(offsets @ rotations, -1, 0)
        wide, high = self._camera.half_extent
        shown = (np.abs(x) < 0.85 * wide * z) & (y < high * (z - _BAND[0])) & (z < self._farthest)
        worth = shown.mean(1) / (seconds + _LOOK_SECONDS)
        short = np.argsort(-worth, kind="stable")[:_SHORTLIST]
        # The last part of a line of sight is the patch itself.
        along = np.linspace(0.1, 0.95, 24)[:, None]
        lines = eyes[short, None, None] + offsets[short, :, None] * along
        shares = (shown[short] & (hopeful.at(lines) > 0).all(-1)).mean(1)
        worth[:] = 0
        worth[short] = np.where(shares < _LEAST_SHARE, 0, shares) / (seconds[short] + _LOOK_SECONDS)
        return worth


def _at_patch(rows: Array, middle: Array) -> Array:
    """The rows whose first two columns are the x and y of the patch with this (2,) middle."""
    return rows[np.hypot(*(rows[:, :2] - middle).T) < _SAME_PATCH]


def _first_beside(way: Array, cells: Array, reach: float) -> Array:
    """Those of (N, 3) cells within `reach` cells of a (W, 3) way, where it first comes by any."""
    cells = cells[((cells >= way.min(0) - reach) & (cells <= way.max(0) + reach)).all(1)]
    beside = np.linalg.norm(way[:, None] - cells, axis=-1) <= reach
    first = int(beside.any(1).argmax())
    return cells[beside[first : first + 2 * round(reach)].any(0)]


def _is_among(states: Array, others: Array) -> Array:
    """(N,) bool: which of (N, 3) states give the same view as one of (M, 3) others."""
    offsets = states[:, None] - others
    turns = np.abs(poses.wrap(offsets[..., 2]))
    return np.asarray((np.maximum(np.hypot(*offsets.T[:2]).T, turns) < _SAME_VIEW).any(1))
