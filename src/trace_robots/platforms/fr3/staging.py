"""The FR3 in simulation: its cell, what it touches, and where it could look from."""

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree

from trace_core.arrays import Array
from trace_core.grid import Box
from trace_core.staging import (
    Cell,
    CellStaging,
    TrueWorld,
    Workspace,
)
from trace_robots.platforms.fr3.model import READY, Fr3
from trace_robots.staging import (
    SampledWorkspace,
    sphere_clearances,
)

_ARM_DRAWS = 60_000
_ARM_POSES = 1200


class Fr3Staging(CellStaging):
    def __init__(self, robot: Fr3) -> None:
        self._robot, cell = robot, robot.settings
        self.cell = Cell(
            robot.workspace,
            robot.object_box,
            "fr3.object_lower and fr3.object_upper",
            cell.table,
            cell.wall,
            cell.column_radius,
            cell.column_height,
        )

    def start_state(self, rng: Generator) -> Array:
        return self._robot.start_state(rng)

    def clearances(self, world: TrueWorld, states: Array) -> Array:
        """The shoulder, which only the first two joints move, stands inside the column."""
        robot = self._robot
        bent = robot.place(READY + np.outer((0, 1), np.arange(7) >= 2)).spheres
        arm = np.linalg.norm(bent[1] - bent[0], axis=1) > 1e-6
        return sphere_clearances(world.scene, robot.place(states).spheres[:, arm], robot.radii[arm])

    def workspace(self, world: TrueWorld) -> Workspace:
        return _ArmWorkspace(world, self._robot)


class _ArmWorkspace(SampledWorkspace):
    """A roadmap of joint states that have the object's centre in view. No start changes it."""

    tries = 300

    def __init__(self, world: TrueWorld, robot: Fr3) -> None:
        super().__init__(world)
        self._robot, bounds, rng = robot, world.subject.bounds, np.random.default_rng(0)
        states = rng.uniform(robot.lower, robot.upper, (_ARM_DRAWS, len(robot.lower)))
        states = states[
            self._in_view(robot.camera_poses(states), (bounds.lower + bounds.upper) / 2)
        ]
        waiting, joined = states[self._clear(states)][:_ARM_POSES], robot.start_state(rng)[None]
        for _ in range(5):
            nearest = joined[KDTree(joined).query(waiting)[1]]
            way = np.ones(len(waiting), bool)
            for between in np.linspace(nearest, waiting, 18)[1:-1]:
                way[way] = self._clear(between[way])
            waiting, joined = waiting[~way], np.vstack([joined, waiting[way]])
        self._poses = robot.camera_poses(joined)

    def draw(self, count: int, rng: Generator) -> Array:
        return rng.permutation(self._poses)[:count]

    def _clear(self, states: Array) -> Array:
        robot, subject = self._robot, self.world.subject
        spheres = robot.place(states).spheres
        needed = np.broadcast_to(robot.radii + robot.clearance, spheres.shape[:2])
        inside = np.minimum(spheres - robot.workspace.lower, robot.workspace.upper - spheres)
        clear = inside.min(-1) > needed
        near = Box.around(subject.vertices, needed.max(initial=0)).contains(spheres)
        clear[near] &= subject.distance(spheres[near]) > needed[near]
        return clear.all(1) & (robot.own_margins(states).min(1) >= 0)

    def _in_view(self, cameras: Array, points: Array) -> Array:
        camera = self.world.camera
        x, y, z = np.einsum("nji,nj->in", cameras[:, :3, :3], points - cameras[:, :3, 3])
        across, down = camera.half_extent
        return (z > camera.near) & (z < camera.far) & (abs(x) < across * z) & (abs(y) < down * z)

    def _glimpse(self, points: Array, rng: Generator) -> Array:
        cameras = self._poses[rng.integers(len(self._poses), size=len(points))]
        fit = np.flatnonzero(self._in_view(cameras, points))
        return fit[self._in_sight(cameras[fit, :3, 3], points[fit])]
