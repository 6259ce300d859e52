"""The Franka FR3: a seven-joint arm with a wrist camera, in a cell that the user describes."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from trace_core import poses
from trace_core.arrays import Array
from trace_core.errors import InputError
from trace_core.grid import Box
from trace_core.occupancy import FREE, UNKNOWN, DistanceField, OccupancyGrid
from trace_core.robot import Placement, Robot
from trace_core.staging import Staging
from trace_core.trajectory import Plan
from trace_robots.platforms.fr3.settings import Fr3Settings
from trace_robots.timing import Limit, path_times

# Modified Denavit-Hartenberg parameters and limits, from franka_description 1.0.1.
_A = (0, 0, 0, 0.0825, -0.0825, 0, 0.088)
_D = (0.333, 0, 0.316, 0, 0.384, 0, 0)
_ALPHA = np.array([0, -1, 1, 1, -1, 1, 1]) * np.pi / 2
_FLANGE = poses.compose(np.eye(3), np.array([0, 0, 0.107]))
LOWER = np.array([-2.7437, -1.7837, -2.9007, -3.0421, -2.8065, 0.5445, -3.0159])
UPPER = np.array([2.7437, 1.7837, 2.9007, -0.1518, 2.8065, 4.5169, 3.0159])
#: Elbow up, with the flange above the table and tilted towards the object.
READY = np.array([0, -0.7, 0, -2.0, 0, 1.6, np.pi / 4])

# Spheres that hold each link's collision mesh: the link, then x, y, z and radius in its frame.
# What the flange carries is link 8, in the frame of link 7.
_TOOL = 8
_ARM_SPHERES = [
    (1, 0.001, 0.000, -0.148, 0.074),
    (1, 0.001, -0.023, -0.053, 0.078),
    (1, -0.002, -0.055, 0.006, 0.079),
    (2, 0.000, 0.007, 0.056, 0.078),
    (2, -0.001, -0.049, 0.017, 0.076),
    (2, 0.000, -0.146, 0.002, 0.077),
    (3, 0.000, 0.000, -0.083, 0.071),
    (3, 0.071, 0.015, -0.005, 0.070),
    (3, 0.078, 0.054, -0.008, 0.068),
    (4, 0.000, 0.000, 0.043, 0.072),
    (4, -0.054, 0.024, 0.029, 0.070),
    (4, -0.083, 0.083, -0.001, 0.072),
    (5, 0.001, 0.006, -0.228, 0.069),
    (5, -0.004, 0.073, -0.150, 0.070),
    (5, 0.002, 0.112, -0.037, 0.070),
    (5, 0.000, 0.065, 0.001, 0.070),
    (6, 0.021, -0.001, 0.001, 0.076),
    (6, 0.088, 0.010, -0.002, 0.080),
    (7, -0.005, -0.004, 0.072, 0.053),
    (7, 0.032, 0.033, 0.080, 0.052),
]
_HAND_SPHERES = [
    (_TOOL, -0.025, -0.023, 0.103, 0.072),
    (_TOOL, -0.042, -0.042, 0.170, 0.076),
    (_TOOL, 0.032, 0.032, 0.160, 0.075),
]

#: Turns of joints 5 and 6, in radians, that pan and tilt the camera.
_GLANCES = 0.35 * np.array([(0, -1), (1, 0), (0, 1), (-1, 0)])
#: Metres for noise and the cells' coarseness, around the object's box and the column.
_SPARE = 0.04
_START_SPREAD = np.array([1.0, 0.6, 0.6, 0.6, 0.9, 0.6, 0.9])
#: A start's optical axis passes the object's centre within this cosine.
_START_AIM = 0.9


class Fr3(Robot):
    """State: the seven joint angles in radians. The world frame is the arm's base frame."""

    name = "fr3"
    state_names = tuple(f"q{joint}" for joint in range(1, 8))

    def __init__(self, settings: Fr3Settings) -> None:
        self.settings = settings
        self.clearance = settings.clearance
        self.limits = [
            Limit(slice(j, j + 1), settings.speed, settings.acceleration) for j in range(7)
        ]
        self.braking_time = settings.speed / settings.acceleration
        self.lower, self.upper = LOWER + settings.joint_margin, UPPER - settings.joint_margin
        self.joint_limits = self.lower, self.upper
        self.workspace = Box(np.array(settings.workspace_lower), np.array(settings.workspace_upper))
        self.object_box = Box(np.array(settings.object_lower), np.array(settings.object_upper))

        self._camera = _FLANGE @ poses.from_tum(np.array(settings.hand_eye))
        camera = (_TOOL, *self._camera[:3, 3], settings.camera_radius)
        table = np.array([*_ARM_SPHERES, *(_HAND_SPHERES if settings.hand else []), camera])
        self._links, self.radii = table[:, 0].astype(int), table[:, 4]
        self._joint_terms = _joint_terms()
        # Row 4 j + k of this matrix weighs column k of joint j's frame, for each sphere.
        carried = np.minimum(self._links, 7)[:, None] == np.arange(1, 8)
        centres = np.column_stack([table[:, 1:4], np.ones(len(table))])
        self._weights = (carried[:, :, None] * centres[:, None]).reshape(-1, 28).T
        # Links that are nearer in the chain are kept apart by the joint limits. The wrist's end of
        # the forearm always overlaps the tool.
        apart = self._links - self._links[:, None] >= 3
        apart[np.ix_((self._links == 5) & (table[:, 3] > -0.1), self._links == _TOOL)] = False
        self._pairs = np.nonzero(apart)

    def place(self, states: Any, xp: Any = np) -> Placement:
        angles = states[..., None, None]
        cos, sin = xp.cos(angles), xp.sin(angles)
        fixed, by_cos, by_sin = xp.asarray(self._joint_terms, dtype=cos.dtype)
        steps = iter(xp.moveaxis(fixed + cos * by_cos + sin * by_sin, -3, 0))
        frames = [next(steps)[..., :3, :]]
        for step in steps:
            frames.append(frames[-1] @ step)
        camera = frames[-1] @ xp.asarray(self._camera, dtype=cos.dtype)
        spheres = xp.concatenate(frames, axis=-1) @ xp.asarray(self._weights, dtype=cos.dtype)
        return Placement(camera[..., 3], camera[..., :3], spheres.swapaxes(-1, -2))

    def own_margins(self, states: Any, xp: Any = np) -> Any:
        """(..., 11): each joint's radians from its limits, then metres beyond the clearance from
        the table, the wall, the column and the arm itself."""
        cell = self.settings
        spheres = self.place(states, xp).spheres
        lower, upper, radii = (
            xp.asarray(values, dtype=spheres.dtype)
            for values in (self.lower, self.upper, self.radii)
        )
        x, y, z = spheres[..., 0], spheres[..., 1], spheres[..., 2]
        above = xp.clip(z - cell.column_height, 0, None)
        from_column = xp.sqrt(x**2 + y**2 + above**2 + 1e-12) - cell.column_radius - radii
        first, second = self._pairs
        apart = xp.linalg.norm(spheres[..., first, :] - spheres[..., second, :], axis=-1)
        gaps = [
            z - cell.table - radii,
            x - cell.wall - radii,
            from_column[..., int((self._links < 3).sum()) :],
            apart - radii[first] - radii[second],
        ]
        room = xp.stack([xp.amin(gap, -1) for gap in gaps], -1) - self.clearance
        return xp.concatenate([xp.minimum(states - lower, upper - states), room], axis=-1)

    def times(self, states: Array) -> Array:
        return path_times(states, self.limits)

    def look_around(self, state: Array) -> Plan:
        """Pan and tilt with the wrist, in the directions where the cell has room, and come back."""
        glances = np.tile(np.asarray(state, np.float64), (len(_GLANCES), 1))
        glances[:, 4:6] += _GLANCES
        return Plan(np.vstack([state, glances[self._has_room(glances)], state]))

    def staging(self) -> Staging:
        from trace_robots.platforms.fr3.staging import Fr3Staging

        return Fr3Staging(self)

    def mission_box(self, given: Box | None, cell: float) -> Box | None:
        return given or self.workspace

    def focus(self, box: Box) -> Box:
        return self.object_box

    def vouch(self, space: OccupancyGrid, start: Array) -> None:
        """All that is above the table and outside the object's box."""
        vouched = np.ones(space.grid.shape, bool)
        vouched[space.grid.window(self.object_box)[1]] = False
        heights = space.grid.origin[2] + (np.arange(space.grid.shape[2]) + 0.5) * space.grid.cell[2]
        space.assume_free(vouched & (heights > self.settings.table))

    def sweep(self, space: OccupancyGrid, state: Array) -> None:
        spheres = self.place(state).spheres
        inside = self._outside_object_box(spheres) < 0
        if inside.any() and (space.crop(self.object_box).cells == UNKNOWN).any():
            for centre, radius in zip(spheres[inside], self.radii[inside], strict=True):
                space.vouch_ball(centre, radius)

    def distance_field(self, space: OccupancyGrid, box: Box) -> DistanceField:
        """The column is left out: the shoulder stands in it, and `own_margins` guards the rest."""
        near = space.surroundings(box)
        cells = OccupancyGrid(near.grid, near.cells.copy())
        top, radius = self.settings.column_height, self.settings.column_radius + _SPARE
        column = cells.crop(Box.around(np.array([[0, 0, 0], [0, 0, top]]), radius))
        x, y, z = np.moveaxis(column.grid.centres(), -1, 0)
        column.cells[x**2 + y**2 + np.maximum(z - top, 0) ** 2 < radius**2] = FREE
        return DistanceField.of(cells.grid, cells.cells == FREE)

    def start_state(self, rng: np.random.Generator) -> Array:
        """A random (7,) state in vouched space that faces the object."""
        states = READY + _START_SPREAD * rng.uniform(-1, 1, (500, 7))
        position, rotation, _ = self.place(states)
        towards = (self.object_box.lower + self.object_box.upper) / 2 - position
        aim = (towards * rotation[..., 2]).sum(1) / np.linalg.norm(towards, axis=1)
        fit = states[self._has_room(states) & (aim > _START_AIM)]
        if not len(fit):
            raise InputError(
                "no start pose of the FR3 faces the object's box from inside the cell: check"
                " fr3.object_lower, fr3.object_upper, the workspace and fr3.hand_eye"
            )
        return fit[0]

    def _outside_object_box(self, spheres: Array) -> Array:
        """(..., S) metres between the object's box and the spheres at (..., S, 3) centres."""
        nearest = np.clip(spheres, self.object_box.lower, self.object_box.upper)
        return np.linalg.norm(spheres - nearest, axis=-1) - self.radii

    def _has_room(self, states: Array) -> Array:
        """(N,) bool: which of (N, 7) states have room to spare in the vouched space."""
        spheres = self.place(states).spheres
        inside = np.minimum(spheres - self.workspace.lower, self.workspace.upper - spheres).min(-1)
        room = np.minimum(inside - self.radii, self._outside_object_box(spheres)).min(-1)
        return (room > self.clearance + _SPARE) & (self.own_margins(states).min(-1) > 0)


def _joint_terms() -> Array:
    """(3, 7, 4, 4) matrices F, C and S: a joint's transform is F + C cos(q) + S sin(q)."""
    twists = Rotation.from_rotvec(np.outer(_ALPHA, (1, 0, 0))).as_matrix()
    at_zero = poses.compose(twists, np.outer(_A, (1, 0, 0)) + twists[..., 2] * np.c_[list(_D)])
    by_sin = np.zeros((4, 4))
    by_sin[0, 1], by_sin[1, 0] = -1, 1
    return np.stack([at_zero @ m for m in (np.diag([0, 0, 1, 1]), np.diag([1, 1, 0, 0]), by_sin)])
