"""An arm's viewpoints: it goes straight to each, by inverse kinematics."""

import numpy as np

from trace_core.arrays import Array
from trace_core.grid import Box
from trace_core.occupancy import FREE, OCCUPIED
from trace_core.robot import Robot
from trace_core.snapshot import MapSnapshot
from trace_core.trajectory import Plan
from trace_planner.baselines.settings import BaselineSettings
from trace_planner.baselines.viewpoints.base import Viewpoints
from trace_planner.information import touching

_ITERATIONS = 40
_DAMPING = 0.03
_LARGEST_STEP_RAD = 0.3
_LEVER_M = 0.2  #: a radian of aim counts like this much position
_TOLERANCE_M = 0.01


class Reaching(Viewpoints):
    """The free voxels around the object. No path is planned to them."""

    def __init__(
        self, robot: Robot, start: Array, snapshot: MapSnapshot, settings: BaselineSettings
    ) -> None:
        super().__init__(robot, start)
        grid, space = snapshot.grid, snapshot.space
        self._space = space if settings.safe_paths else None
        focus = robot.focus(grid.box)
        around = Box(focus.lower - settings.farthest, focus.upper + settings.farthest)
        occupied = snapshot.voxels == OCCUPIED
        centres = grid.centres(np.argwhere(~occupied & ~touching(occupied)))
        free = space.cells[tuple(space.grid.index(centres).T)] == FREE
        self.positions = centres[free & around.contains(centres)]
        self.lengths = np.linalg.norm(self.positions - robot.place(start).position, axis=1)

    def states(self, places: Array, directions: Array) -> Array:
        states = _solve(self.robot, self.start, self.positions[places], directions)
        solved = np.flatnonzero(np.isfinite(states[:, 0]))
        if self._space is not None and len(solved):
            moves = [self.robot.trajectory(Plan(self.route(0, goal))) for goal in states[solved]]
            margins = self.robot.margins(self._space, np.vstack([move.states for move in moves]))
            least = np.minimum.reduceat(margins, np.cumsum([0, *map(len, moves[:-1])]))
            states[solved[least < min(margins[0], 0)]] = np.nan
        return states

    def route(self, place: int, goal: Array) -> Array:
        return np.stack([self.start, goal])


def _solve(arm: Robot, start: Array, positions: Array, directions: Array) -> Array:
    """(M, D) joint angles that put the camera at (M, 3) positions, facing (M, 3) directions.

    Damped least squares from `start`, within the joint limits. Roll is free. A row is NaN where
    there is no solution.
    """
    wanted = np.hstack([positions, _LEVER_M * directions])
    assert arm.joint_limits is not None
    (lower, upper), identity, nudge = arm.joint_limits, np.eye(len(start)), 1e-6
    states = np.tile(start, (len(wanted), 1))

    def view(angles: Array) -> Array:
        position, rotation, _ = arm.place(angles)
        return np.concatenate([position, _LEVER_M * rotation[..., 2]], axis=-1)

    for _ in range(_ITERATIONS):
        now = view(states)
        slopes = (view(states[:, None] + nudge * identity) - now[:, None]) / nudge
        normal = slopes @ slopes.swapaxes(1, 2) + _DAMPING**2 * identity
        step = np.linalg.solve(normal, slopes @ (wanted - now)[..., None])[..., 0]
        step /= np.maximum(np.abs(step).max(1, keepdims=True) / _LARGEST_STEP_RAD, 1)
        states = np.clip(states + step, lower + nudge, upper - nudge)
    states[np.linalg.norm(view(states) - wanted, axis=1) > _TOLERANCE_M] = np.nan
    return states
