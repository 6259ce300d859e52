"""Where a robot could be in the true scene, and which surface it could see from there."""

from abc import ABC, abstractmethod

import cv2
import numpy as np
from numpy.random import Generator
from scipy import ndimage
from scipy.spatial import KDTree

from trace_core import poses
from trace_core.arrays import Array
from trace_core.grid import Box, Grid
from trace_core.occupancy import DistanceField
from trace_core.robot import Robot
from trace_eval.scores.motion import obstacles
from trace_robots.platforms.fr3.model import Fr3
from trace_robots.platforms.go2.model import Go2
from trace_sim_bridge.starts import DOWN
from trace_sim_bridge.world import World

_CELL = 0.05
_MAX_CELLS = 16_000_000  # cells grow in a scene that would need more
_SKIN = 0.001  # metres next to a surface point in which nothing hides it
_HEADINGS = 24
_ARM_DRAWS = 60_000
_ARM_POSES = 1200


class Workspace(ABC):
    """The poses that keep the robot's clearance and are connected to its start."""

    #: Random tries at seeing each surface point.
    tries = 96

    def __init__(self, world: World) -> None:
        self.world = world

    @abstractmethod
    def draw(self, count: int, rng: Generator) -> Array:
        """(at most count, 4, 4) camera poses, spread over all that can be reached."""

    @abstractmethod
    def _glimpse(self, points: Array, rng: Generator) -> Array:
        """Indices of the (N, 3) surface points that one random try shows."""

    def sees(self, points: Array, rng: Generator) -> Array:
        """(N,) bool: which of (N, 3) surface points are in view and in range of some pose."""
        seen = np.zeros(len(points), bool)
        for _ in range(self.tries):
            hidden = np.flatnonzero(~seen)
            if len(hidden):
                seen[hidden[self._glimpse(points[hidden], rng)]] = True
        return seen

    def _in_sight(self, eyes: Array, points: Array) -> Array:
        length = np.linalg.norm(points - eyes, axis=1)
        return self.world.scene.cast(eyes, points - eyes).distance > 1 - _SKIN / length


def reach_of(world: World, robot: Robot) -> Workspace:
    if isinstance(robot, Fr3):
        return _ArmWorkspace(world, robot)
    return (
        _FloorWorkspace(world, robot) if isinstance(robot, Go2) else _FlightWorkspace(world, robot)
    )


def random_poses(positions: Array, rng: Generator) -> Array:
    """(N, 4, 4) poses at (N, 3) positions, facing evenly over the sphere."""
    return poses.look_at(positions, positions + rng.standard_normal(positions.shape))


class _FlightWorkspace(Workspace):
    def __init__(self, world: World, robot: Robot) -> None:
        super().__init__(world)
        self._clearance = robot.clearance
        cell = max(_CELL, (world.box.extent.prod() / _MAX_CELLS) ** (1 / 3))
        self._grid = Grid.covering(world.box, cell)
        distance = DistanceField.of(self._grid, ~world.scene.occupancy(self._grid)).values
        roomy = distance > robot.clearance + cell / 4
        self._open = _region(roomy, self._grid.index(world.start[:3]))

    def draw(self, count: int, rng: Generator) -> Array:
        points = self._grid.origin + random_cells(self._open, count, rng) * self._grid.cell
        return random_poses(points[self.world.scene.distance(points) >= self._clearance], rng)

    def _glimpse(self, points: Array, rng: Generator) -> Array:
        """Follow a ray from each point, and look for a reachable cell along its free length."""
        camera, away = self.world.camera, rng.standard_normal(points.shape, np.float32)
        away /= np.linalg.norm(away, axis=1, keepdims=True)
        free = self.world.scene.cast(points + _SKIN * away, away).distance.clip(max=camera.far)
        rays = np.flatnonzero(free > max(camera.near, self._clearance))
        along = camera.near + (free[rays, None] - camera.near) * np.array([0.1, 0.3, 0.5, 0.8])
        cells = self._grid.index(points[rays, None] + along[..., None] * away[rays, None])
        return rays[_look_up(self._open, cells).any(1)]


class _FloorWorkspace(Workspace):
    """Cells of x, y and heading in which the Go2's box stands on floor and clear of obstacles."""

    tries = 160

    def __init__(self, world: World, robot: Go2) -> None:
        super().__init__(world)
        self._robot, body, box = robot, robot.settings, world.box
        cell = max(_CELL / 2, (box.extent[:2].prod() * _HEADINGS / _MAX_CELLS) ** 0.5)
        nx, ny = np.ceil(box.extent[:2] / cell).astype(int).tolist()
        origin = np.append(box.lower[:2], body.floor + body.floor_tolerance)
        slab = Grid(origin, np.array([cell, cell, body.height - body.floor_tolerance]), (nx, ny, 1))
        blocked = obstacles(world, robot).occupancy(slab)
        ground = world.scene.cast(slab.centres(), DOWN).distance
        blocked |= ground > slab.cell[2] / 2 + 2 * body.floor_tolerance + _SKIN
        # Headings are cells too: cell k is centred on k steps.
        step = 2 * np.pi / _HEADINGS
        self._grid = Grid(
            np.append(origin[:2], -step / 2), np.array([cell, cell, step]), (nx, ny, _HEADINGS)
        )
        fits = [self._fits(blocked[..., 0], k * step, cell) for k in range(_HEADINGS // 2)]
        start = self._grid.index(np.append(world.start[:2], 0))
        # The box is the same turned half round, so half a turn's regions are joined end to end.
        turns = _region(np.stack(fits * 4, axis=-1), start + np.array([0, 0, _HEADINGS]))
        self._open = np.tile(turns.reshape(nx, ny, 4, -1).any(2), 2)

    def draw(self, count: int, rng: Generator) -> Array:
        states = self._grid.origin + random_cells(self._open, count, rng) * self._grid.cell
        return self._robot.camera_poses(states)

    def _fits(self, blocked: Array, yaw: float, cell: float) -> Array:
        body = self._robot.settings
        radius = int((self._robot.turning_radius + body.clearance) / cell) + 1
        x, y = np.mgrid[-radius : radius + 1, -radius : radius + 1] * cell
        along = np.abs(x * np.cos(yaw) + y * np.sin(yaw)) - body.length / 2
        across = np.abs(y * np.cos(yaw) - x * np.sin(yaw)) - body.width / 2
        outline = np.hypot(along.clip(0), across.clip(0)) <= body.clearance
        return cv2.dilate(blocked.astype(np.uint8), outline.astype(np.uint8)) == 0

    def _glimpse(self, points: Array, rng: Generator) -> Array:
        """Put each point at a random depth and column of the image, for one random heading."""
        camera, yaw = self.world.camera, rng.integers(_HEADINGS) * self._grid.cell[2]
        mounted = self._robot.camera_poses(np.array([0, 0, yaw]))
        right, _, ahead, offset = mounted[:3].T
        across, down = camera.half_extent
        nearest = np.maximum(np.abs(points[:, 2] - offset[2]) / down, camera.near)
        depth = nearest + (camera.far - nearest) * rng.random(len(points)) ** 1.5
        eyes = points - depth[:, None] * (ahead + rng.uniform(-across, across) * right)
        states, eyes[:, 2] = eyes - offset, offset[2]
        states[:, 2] = yaw
        fit = np.flatnonzero(
            (nearest < camera.far) & _look_up(self._open, self._grid.index(states))
        )
        return fit[self._in_sight(eyes[fit], points[fit])]


class _ArmWorkspace(Workspace):
    """A roadmap of joint states that have the object's centre in view. No start changes it."""

    tries = 300

    def __init__(self, world: World, robot: Fr3) -> None:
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


def _region(mask: Array, start: Array) -> Array:
    """The connected part of an (X, Y, Z) mask that holds the (3,) index, or lies nearest to it."""
    labels = ndimage.label(mask)[0]
    label = labels[tuple(start)]
    if not label and mask.any():
        cells = np.argwhere(mask)
        label = labels[tuple(cells[np.abs(cells - start).sum(1).argmin()])]
    return (labels == label) & mask


def random_cells(mask: Array, count: int, rng: Generator) -> Array:
    """(count, 3) positions, in cells, spread evenly over an (X, Y, Z) mask; none if it is empty."""
    cells = np.flatnonzero(mask)
    chosen = np.column_stack(np.unravel_index(rng.choice(cells, count * mask.any()), mask.shape))
    return chosen + rng.random(chosen.shape)


def _look_up(mask: Array, cells: Array) -> Array:
    """An (X, Y, Z) mask at (..., 3) indices; False beyond it."""
    x, y, z = np.moveaxis(cells, -1, 0)
    nx, ny, nz = mask.shape
    inside = (x >= 0) & (x < nx) & (y >= 0) & (y < ny) & (z >= 0) & (z < nz)
    return inside & mask.ravel().take((x * ny + y) * nz + z, mode="clip")
