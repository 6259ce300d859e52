"""An upright body that keeps to the floor."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from trace_core import poses
from trace_core.arrays import Array
from trace_core.errors import InputError
from trace_core.grid import Box, Grid
from trace_core.occupancy import FREE, OCCUPIED, UNKNOWN, DistanceField, OccupancyGrid
from trace_core.robot import Placement, Robot
from trace_core.terrain import Terrain
from trace_core.trajectory import Plan
from trace_robots.footprint import box_distances
from trace_robots.ground.outline import Outline
from trace_robots.ground.posts import ALONE_UP_TO, feet_of_posts
from trace_robots.ground.settings import GroundSettings
from trace_robots.timing import Limit, path_times

if TYPE_CHECKING:
    from trace_robots.ground.staging import GroundStaging

#: Margins are measured up to this many metres.
_AMPLE = 0.2
#: The keyframes of a whole turn.
LOOK_VIEWS = 8
#: Metres of the vouched space that the look-around leaves unused, for the cells' coarseness.
LOOK_SPARE = 0.09


class Vouched(NamedTuple):
    """What the user vouches for around the start, in metres."""

    radius: float  #: no obstacle is nearer
    floor_radius: float  #: no drop is nearer
    blind_height: float  #: of the unseen wedge at `radius`, which tapers to `floor_radius`


class GroundRobot(Robot):
    """State: x and y of the body's origin in metres, and yaw in radians.

    The spheres are circles in a planar distance field, which joins each column of cells from the
    floor to the top of the body.
    """

    state_names = ("x", "y", "yaw")
    periodic = (2,)
    motion = "unicycle"

    def __init__(self, settings: GroundSettings, outline: Outline, vouched: Vouched) -> None:
        self.settings, self.outline, self.vouched = settings, outline, vouched
        self._box = (outline.middle, outline.size) if outline.is_box else None
        self.clearance = settings.clearance
        slope = math.tan(math.radians(settings.max_slope_deg))
        self.terrain: Terrain = Terrain(settings.floor, settings.max_step, slope)
        self.limits = (
            Limit(slice(0, 2), settings.speed, settings.acceleration),
            Limit(slice(2, 3), settings.yaw_rate, settings.yaw_acceleration),
        )
        self.braking_time = max(limit.speed / limit.acceleration for limit in self.limits)
        circles, self.radii = outline.circles()
        #: Metres from the origin to the farthest point of the circles.
        self.turning_radius = float((np.linalg.norm(circles, axis=1) + self.radii).max())
        camera = np.array([settings.camera_ahead, settings.camera_left, settings.camera_height])
        turn = Rotation.from_euler("xyz", settings.camera_turn_deg, degrees=True).as_matrix()
        level = poses.level_rotation(np.zeros(()), np.zeros(()))
        #: (4, 4) camera-to-body. The body's origin is on the floor, x forward and z up.
        self.mounting = poses.compose(turn @ level, camera)

        # The camera's axes, its centre and the circles are all linear in (cos, sin, x, y, 1).
        middles = np.column_stack([circles, np.full(len(circles), settings.height / 2)])
        x, y, z = np.vstack([self.mounting[:3].T, middles]).T
        is_point, zero = (np.arange(len(x)) >= 3).astype(float), np.zeros(len(x))
        terms = [(x, y, zero), (-y, x, zero), (is_point, zero, zero), (zero, is_point, zero)]
        terms.append((zero, zero, z + settings.floor * is_point))
        self._terms = np.array(terms).transpose(0, 2, 1).reshape(5, -1)

    def place(self, states: Any, xp: Any = np) -> Placement:
        yaw = states[..., 2:]
        factors = xp.concatenate([xp.cos(yaw), xp.sin(yaw), states[..., :2]], axis=-1)
        terms = xp.asarray(self._terms, dtype=factors.dtype)
        rows = (factors @ terms[:4] + terms[4]).reshape((*states.shape[:-1], len(terms[0]) // 3, 3))
        return Placement(rows[..., 3, :], rows[..., :3, :].swapaxes(-1, -2), rows[..., 4:, :])

    def times(self, states: Array) -> Array:
        return path_times(states, self.limits)

    def field_margins(self, field: DistanceField, states: Array) -> Array:
        """Of a box itself. Its few circles, which the optimiser needs, would close a door."""
        if self._box is None:
            return super().field_margins(field, states)
        middle, size = self._box
        if middle.any():
            shift = complex(*middle) * np.exp(1j * states[..., 2])
            states = states + np.stack([shift.real, shift.imag, 0 * shift.real], axis=-1)
        return box_distances(field, states, size, self.clearance + _AMPLE) - self.clearance

    def look_around(self, state: Array) -> Plan:
        return self.look_again(state)

    def look_again(self, state: Array) -> Plan:
        """One turn on the spot."""
        return Plan(state + np.outer(np.linspace(0, 2 * np.pi, LOOK_VIEWS + 1), (0, 0, 1)))

    def staging(self) -> GroundStaging:
        from trace_robots.ground.staging import GroundStaging

        return GroundStaging(self)

    def body_box(self) -> Box:
        corners, floor = self.outline.corners, self.settings.floor
        top = floor + self.settings.height
        return Box(np.append(corners.min(0), floor), np.append(corners.max(0), top))

    def mission_box(self, given: Box | None, cell: float) -> Box | None:
        """It reaches down to the floor, which lies in the middle of a layer of cells."""
        if given is None:
            return None
        bottom = self.settings.floor - cell / 2
        top = max(given.upper[2], self.settings.floor + 2 * self.settings.height)
        top = bottom + np.ceil((top - bottom) / cell) * cell
        return Box(np.append(given.lower[:2], bottom), np.append(given.upper[:2], top))

    def vouch(self, space: OccupancyGrid, start: Array) -> None:
        bottom, top = space.grid.box.lower[2], space.grid.box.upper[2]
        level, needed = self.settings.floor, self.settings.height + self.clearance
        if not (bottom < level and top >= level + needed):
            raise InputError(
                f"the box spans z = {bottom:.3g} to {top:.3g} m; it must reach from under the"
                f" floor ({self.name}.floor = {level:g}) to at least {needed:.3g} m above it"
            )
        inner, outer, blind = self.vouched
        floor, body = self._layers(space, Box.around(np.append(start[:2], 0), outer))
        centres = body.grid.centres()
        radius = np.linalg.norm(centres[:, :, 0, :2] - start[:2], axis=-1)
        wedge = np.interp(radius, (inner, outer), (blind, 0))
        bottoms = centres[..., 2] - body.grid.cell[2] / 2 - self.settings.floor
        body.assume_free((radius <= inner)[..., None] | (bottoms < wedge[..., None]))
        _assume_floor(floor, radius <= outer)

    def sweep(self, space: OccupancyGrid, state: Array) -> None:
        floor, body = self._layers(space, Box.around(np.append(state[:2], 0), self.turning_radius))
        cos, sin = math.cos(state[2]), math.sin(state[2])
        local = (floor.grid.centres()[:, :, 0, :2] - state[:2]) @ [[cos, -sin], [sin, cos]]
        under = self.outline.distances(local) <= 0
        body.assume_free(under[..., None])
        _assume_floor(floor, under)

    def distance_field(self, space: OccupancyGrid, box: Box) -> DistanceField:
        """Distance in the plane to the columns that may hold an obstacle, a drop or a foot."""
        near = space.surroundings(box).grid.box
        grid, walkable = self._walkable(space, near)
        return _planar_field(grid, walkable & ~self._around_posts(space, near, grid))

    def retraced_margins(self, space: OccupancyGrid, states: Array) -> Array:
        """No post's foot lies where the robot has walked."""
        near = space.surroundings(Box.around(self.place(states).spheres)).grid.box
        return self.field_margins(_planar_field(*self._walkable(space, near)), states)

    def hopeful_field(self, space: OccupancyGrid, box: Box) -> DistanceField:
        """A column is open if a ray has crossed it, whatever its floor, and despite a stray hit."""
        near = space.surroundings(box).grid.box
        _, body = self._layers(space, near)
        crossed, hit = (body.cells == FREE).any(2), (body.cells == OCCUPIED).sum(2) > 1
        guessed = self._around_posts(space, near, body.grid)
        return _planar_field(body.grid, crossed & ~hit & ~guessed)

    def _walkable(self, space: OccupancyGrid, box: Box) -> tuple[Grid, Array]:
        """The body's cells in `box`, and (X, Y) bool for those that have floor and are free.

        Floor that was seen also proves the lowest cell empty, which grazing rays seldom do.
        """
        floor, body = self._layers(space, box)
        solid = (floor.cells == OCCUPIED).any(2)
        empty = (body.cells[..., 1:] == FREE).all(2) & (body.cells[..., 0] != OCCUPIED)
        width = int(self.settings.floor_gap / floor.grid.cell[:2].max() + 1e-6) + 1
        bridged = ndimage.grey_closing(solid, size=width, mode="constant")
        seen_through = floor.cells[..., 0] == FREE
        return body.grid, empty & (solid | (bridged & ~seen_through))

    def _around_posts(self, space: OccupancyGrid, box: Box, body: Grid) -> Array:
        """(X, Y) bool for the `body`'s cells in `box`: the columns that a post's foot may cover."""
        occupied = self._layers(space, box, ALONE_UP_TO)[1].cells == OCCUPIED
        return feet_of_posts(occupied, body.shape[2], body.cell[0], self.settings.post_foot)

    def _layers(
        self, space: OccupancyGrid, box: Box, height: float = 0.0
    ) -> tuple[OccupancyGrid, OccupancyGrid]:
        """Views of the columns that `box` touches: the floor's cells, and the body's above them.

        Those reach to at least `height` metres above the floor.
        """

        def between(bottom: float, top: float) -> OccupancyGrid:
            return space.crop(Box(np.append(box.lower[:2], bottom), np.append(box.upper[:2], top)))

        level, tolerance = self.settings.floor, self.settings.floor_tolerance
        floor = between(level - tolerance, level + tolerance)
        above = floor.grid.box.upper[2] + space.grid.cell[2] / 2
        return floor, between(above, level + max(self.settings.height + self.clearance, height))


def _planar_field(grid: Grid, columns: Array) -> DistanceField:
    """The field of a grid's (X, Y) bool open columns."""
    return DistanceField.of(Grid(grid.origin, grid.cell, (*grid.shape[:2], 1)), columns[..., None])


def _assume_floor(floor: OccupancyGrid, columns: Array) -> None:
    """Take the floor of the (X, Y) bool columns as solid, where nothing else was seen."""
    floor.cells[columns[..., None] & (floor.cells == UNKNOWN)] = OCCUPIED
