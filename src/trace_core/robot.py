"""What planners, the gate and the simulator need to know about a robot."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.camera import Frame
from trace_core.errors import InputError, MissionFault
from trace_core.grid import Box
from trace_core.occupancy import DistanceField, OccupancyGrid
from trace_core.staging import Staging
from trace_core.terrain import Terrain
from trace_core.trajectory import MAX_STEP_M, MAX_STEP_RAD, Plan, Trajectory

_MAX_SEGMENT_STATES, _REFINEMENTS = 20_000, 24
#: Metres around the body in which depth is masked, for calibration error and depth noise.
_MASK_MARGIN = 0.01


class Placement(NamedTuple):
    """Where (..., D) states put the robot, in the world frame, as numpy arrays or tensors."""

    position: Any  #: (..., 3) the camera's centre
    rotation: Any  #: (..., 3, 3) camera-to-world
    spheres: Any  #: (..., S, 3) centres of the spheres that cover the body


class Robot(ABC):
    """Kinematics, body and limits. It holds no state and talks to no hardware."""

    name: ClassVar[str]
    state_names: tuple[str, ...]
    radii: Array  #: (S,) metres, of the body's spheres
    clearance: float  #: metres that the body keeps from anything not known free
    braking_time: float = 0.0  #: seconds from top speed to rest
    #: The state's coordinates in which a whole turn changes nothing.
    periodic: ClassVar[tuple[int, ...]] = ()
    #: The planners' motion model. A `flying` state is x, y, z, yaw and pitch. A `unicycle`'s is x,
    #: y and yaw, and it moves the way it faces. With `joints` each coordinate moves on its own.
    motion: ClassVar[Literal["flying", "unicycle", "joints"]] = "joints"
    #: The (D,) least and greatest angles of an arm, which inverse kinematics needs.
    joint_limits: tuple[Array, Array] | None = None
    #: What a ground robot takes for floor. With it, the map holds heights above the floor.
    terrain: Terrain | None = None
    #: A flying robot's most m/s towards where it does not look, if that has a limit of its own.
    blind_speed: float | None = None

    @abstractmethod
    def place(self, states: Any, xp: Any = np) -> Placement:
        """Forward kinematics of (..., D) states. With `xp=torch` it is differentiable."""

    @abstractmethod
    def times(self, states: Array) -> Array:
        """(N,) seconds at which closely spaced (N, D) states are passed, from rest to rest."""

    @abstractmethod
    def look_around(self, state: Array) -> Plan:
        """The opening motion from a (D,) state. It stays inside what the user vouches for."""

    @abstractmethod
    def vouch(self, space: OccupancyGrid, start: Array) -> None:
        """Mark what the user vouches for around the (D,) start state as free."""

    @property
    def fixed_base(self) -> bool:
        """Whether the state is joint angles over a base that stays put, and not a body's pose."""
        return "yaw" not in self.state_names

    @property
    def planar(self) -> bool:
        """Whether the body keeps to the floor."""
        return not self.fixed_base and "z" not in self.state_names

    @property
    def joint_names(self) -> list[str]:
        """What ROS calls the joints of an arm."""
        return [f"{self.name}_joint{i + 1}" for i in range(len(self.state_names))]

    def staging(self) -> Staging:
        """How the simulator places this robot, and how its mission is scored."""
        raise InputError(
            f"the simulator cannot place the robot {self.name}: subclass FreeCamera, or define"
            " staging()"
        )

    def states_of(self, cameras: Array) -> Array | None:
        """(N, D) states along (N, 4, 4) camera poses; None if a run must store them as well."""
        return None

    def body_box(self) -> Box | None:
        """The body in its own frame, where a box describes it better than its spheres."""
        return None

    def mission_box(self, given: Box | None, cell: float) -> Box | None:
        """The box to map, from the user's if any, for fine cells of `cell` metres."""
        return given

    def look_again(self, state: Array) -> Plan:
        """A fresh look from a (D,) state in mid-mission, where there may be little room."""
        return self.look_around(state)

    def focus(self, box: Box) -> Box:
        """The part of the mission's box that is to be mapped."""
        return box

    def sweep(self, space: OccupancyGrid, state: Array) -> None:
        """Mark the space that the body fills at a (D,) state as free."""
        for centre, radius in zip(self.place(state).spheres, self.radii, strict=True):
            if radius > 0:
                space.vouch_ball(centre, radius)

    def distance_field(self, space: OccupancyGrid, box: Box) -> DistanceField:
        """Distance to whatever this robot must keep away from, valid inside `box`."""
        return space.distances(box)

    def hopeful_field(self, space: OccupancyGrid, box: Box) -> DistanceField:
        """As `distance_field`, if what was seen in part turns out open. It is never the gate's."""
        return self.distance_field(space, box)

    def own_margins(self, states: Any, xp: Any = np) -> Any:
        """(..., M) margins that need no map, such as joint limits. Negative is a violation."""
        return states[..., :0]

    def map_margins(self, space: OccupancyGrid, states: Array) -> Array:
        """(N,) metres by which each of (N, D) states exceeds its clearance in the map."""
        field = self.distance_field(space, Box.around(self.place(states).spheres))
        return self.field_margins(field, states)

    def retraced_margins(self, space: OccupancyGrid, states: Array) -> Array:
        """`map_margins` of states that the robot has been in, where it need not guess at more."""
        return self.map_margins(space, states)

    def field_margins(self, field: DistanceField, states: Array) -> Array:
        """(...) `map_margins` of (..., D) states, from a field that is already at hand."""
        return (field.at(self.place(states).spheres) - self.radii - self.clearance).min(-1)

    def margins(self, space: OccupancyGrid, states: Array) -> Array:
        """(N,) the least of each state's margins, in the map and its own. Negative is unsafe."""
        return np.column_stack([self.map_margins(space, states), self.own_margins(states)]).min(1)

    def displacement(self, states: Array, others: Array) -> Array:
        """(...) metres that the body's farthest-moved sphere lies apart in (..., D) states."""
        offsets = self.place(states).spheres - self.place(others).spheres
        return np.linalg.norm(offsets, axis=-1).max(-1)

    def mask_body(self, frame: Frame, state: Array) -> Frame:
        """The frame, taken at a (D,) state, without the depth pixels that show the robot itself."""
        camera, radii = frame.camera, self.radii + _MASK_MARGIN
        position, rotation, spheres = self.place(state)
        centres = (spheres - position) @ rotation
        ahead, slopes = centres[:, 2], np.array(camera.half_extent)
        aside = (np.abs(centres[:, :2]) - ahead[:, None] * slopes) / np.hypot(1, slopes)
        in_view = (ahead + radii > camera.near) & (aside.max(1) < radii) & (self.radii > 0)
        if not in_view.any():
            return frame
        near = (frame.depth > 0) & (frame.depth < (ahead + radii)[in_view].max())
        points = camera.rays()[near] * frame.depth[near, None]
        own = np.zeros(len(points), bool)
        for centre, radius in zip(centres[in_view], radii[in_view], strict=True):
            own |= np.square(points - centre).sum(1) < radius**2
        near[near] = own
        return replace(frame, depth=np.where(near, np.float32(0), frame.depth))

    def camera_poses(self, states: Array) -> Array:
        """(..., 4, 4) camera-to-world poses of (..., D) states."""
        position, rotation, _ = self.place(states)
        return poses.compose(rotation, position)

    def between(self, start: Array, end: Array, fractions: Array) -> Array:
        """(N, D) states on the way from one waypoint to the next, at (N,) fractions in [0, 1]."""
        return start + fractions[:, None] * (end - start)

    def trajectory(self, plan: Plan) -> Trajectory:
        """Fill in and time a plan. Waypoints that repeat are merged."""
        if not np.isfinite(plan.waypoints).all():
            raise MissionFault("the planner gave a non-finite waypoint")
        views = np.ones(len(plan.waypoints), bool) if plan.views is None else plan.views
        states, keyframes = [plan.waypoints[0]], [bool(views[0])]
        for waypoint, view in zip(plan.waypoints[1:], views[1:], strict=True):
            if np.abs(waypoint - states[-1]).max() > 1e-9:
                segment = self._segment(states[-1], waypoint)
                states += list(segment)
                keyframes += [False] * len(segment)
            keyframes[-1] |= bool(view)
        path = np.array(states, np.float64)
        return Trajectory(path, self.times(path), np.array(keyframes))

    def _segment(self, start: Array, end: Array) -> Array:
        """States after `start`, up to `end`, each within one step of the last."""
        fractions = np.linspace(0, 1, 3 if np.abs(end - start).max() > MAX_STEP_RAD else 2)
        for attempt in range(_REFINEMENTS):
            states = self.between(start, end, fractions)
            distance, angle = poses.steps(self.camera_poses(states))
            metres = np.maximum(distance, self.displacement(states[1:], states[:-1]))
            radians = np.maximum(angle, np.abs(np.diff(states, axis=0)).max(1))
            # The margin keeps the steps within their limits after rounding to text.
            coarseness = np.maximum(metres / MAX_STEP_M, radians / MAX_STEP_RAD) / 0.999
            if coarseness.max() <= 1 or len(states) > _MAX_SEGMENT_STATES:
                break
            # Even steps suit most motions. One that is sudden in places is split only there.
            if attempt == 0 or coarseness.max() < 1.5 * np.median(coarseness):
                count = min(len(coarseness) * coarseness.max(), _MAX_SEGMENT_STATES)
                fractions = np.linspace(0, 1, int(count) + 2)
            else:
                sudden = np.flatnonzero(coarseness > 1)
                halves = (fractions[sudden] + fractions[sudden + 1]) / 2
                fractions = np.insert(fractions, sudden + 1, halves)
        return states[1:]
