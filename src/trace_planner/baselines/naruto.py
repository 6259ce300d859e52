"""NARUTO's goal search and motion, on the paper's information map in place of a learned one."""

import itertools

import numpy as np
from scipy.spatial import KDTree

from trace_core import poses
from trace_core.arrays import Array
from trace_core.trajectory import Plan
from trace_planner.baselines import regions
from trace_planner.baselines.base import GoalPlanner, Situation
from trace_planner.information import raw_information

_POOL, _TARGETS, _LOOKS = 4000, 300, 10
_LAYER_SPACING_M = 1.0
_SENSING_M = 0.5, 2.0
_STEP_M, _STEP_RAD = 0.1, np.radians(10)
_STEPS_PER_KEYFRAME = 5


class NarutoPlanner(GoalPlanner):
    """Goes wherever most uncertainty is in sight, however far, and looks at the worst of it."""

    def choose(self, situation: Situation) -> Plan | None:
        snapshot, viewpoints = situation.snapshot, situation.viewpoints
        uncertainty = (raw_information(snapshot) * regions.beside_free(snapshot)).ravel()
        for count in _TARGETS, _POOL:
            flat = _draw_targets(uncertainty, count, situation.rng)
            cells = np.transpose(np.unravel_index(flat, snapshot.grid.shape))
            goals, targets = _sightings(situation, cells)
            if len(goals):
                break
        else:
            return None
        weight = np.bincount(goals, uncertainty[flat[targets]])
        goal = int(np.argmax(weight))
        seen = targets[goals == goal]
        strongest = seen[np.argsort(-uncertainty[flat[seen]], kind="stable")[:_LOOKS]]
        route = viewpoints.route(goal, np.append(viewpoints.positions[goal], viewpoints.start[3:]))
        waypoints = _watch_and_look(route, snapshot.grid.centres(cells[strongest]))
        states = self._robot.trajectory(Plan(waypoints)).states
        views = _every_fifth_step(self._robot.camera_poses(states))
        return Plan(states, views, {"uncertainty": -float(weight[goal])})


def _draw_targets(uncertainty: Array, count: int, rng: np.random.Generator) -> Array:
    """Up to `count` indices, drawn from the highest positive values. Ties fall at random."""
    shuffled = rng.permutation(np.flatnonzero(uncertainty > 0))
    pool = shuffled[np.argsort(-uncertainty[shuffled], kind="stable")[:_POOL]]
    return rng.permutation(pool)[:count]


def _sightings(situation: Situation, cells: Array) -> tuple[Array, Array]:
    """Pairs of a viewpoint on the goal lattice and one of (T, 3) cells that it sees in range."""
    snapshot, viewpoints = situation.snapshot, situation.viewpoints
    grid, positions = snapshot.grid, viewpoints.positions
    layers = grid.index(positions)[:, 2]
    spacing = max(round(_LAYER_SPACING_M / grid.cell[2]), 1)
    lattice = np.flatnonzero((layers - layers[viewpoints.lengths.argmin()]) % spacing == 0)
    pairs = KDTree(positions[lattice]).sparse_distance_matrix(
        KDTree(grid.centres(cells)), _SENSING_M[1], output_type="ndarray"
    )
    pairs = pairs[pairs["v"] >= _SENSING_M[0]]
    goals, targets = lattice[pairs["i"]], pairs["j"]
    visible = regions.in_sight(snapshot, positions[goals], cells[targets])
    return goals[visible], targets[visible]


def _watch_and_look(route: Array, points: Array) -> Array:
    """Waypoints that watch the first of (P, 3) points along a route, then face each in turn."""
    legs = [
        np.linspace(first, last, int(np.linalg.norm(last - first) / _STEP_M) + 2)
        for first, last in itertools.pairwise(route[:, :3])
    ]
    positions = np.vstack(legs)
    watching = points[0] - positions
    looking = regions.nearest_first(watching[-1], points[1:] - positions[-1])
    positions = np.pad(positions, [(0, len(points) - 1), (0, 0)], mode="edge")
    looks = np.column_stack([positions, *poses.yaw_pitch(np.vstack([watching, looking]))])
    waypoints = np.vstack([route[0], looks])
    waypoints[:, 3] = np.unwrap(waypoints[:, 3])
    return waypoints


def _every_fifth_step(track: Array) -> Array:
    """(N,) bool keyframes among closely spaced (N, 4, 4) poses. The last pose is one too."""
    distance, angle = poses.steps(track)
    steps = np.cumsum(np.maximum(distance / _STEP_M, angle / _STEP_RAD))
    views = np.append(False, np.diff(steps // _STEPS_PER_KEYFRAME, prepend=0) > 0)
    views[-1] = True
    return views
