"""The camera on a simulated robot: ideal, or mounted askew, late and with a real one's faults."""

import math
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from trace_core import poses
from trace_core.arrays import Array, State, nest_parts, restore_parts
from trace_core.camera import Frame
from trace_core.robot import Robot
from trace_core.simulated import Whereabouts
from trace_core.staging import DOWN, UP
from trace_core.trajectory import MAX_STEP_M, MAX_STEP_RAD
from trace_sim_bridge import sensor
from trace_sim_bridge.field_camera import FieldCamera
from trace_sim_bridge.person import Person
from trace_sim_bridge.settings import FieldSettings
from trace_sim_bridge.trail import Trail
from trace_sim_bridge.world import World

_TABLE_HEIGHT = 0.75  #: metres from the floor up to a fixed base's cell
_STREAM = 1  #: tells these random numbers from others of the same seed


class Rig:
    """Tell it where the robot truly is, as often as it moves; then `capture` frames."""

    def __init__(self, world: World, robot: Robot) -> None:
        self._world, effects = world, world.settings.effects(world.seed)
        self.trail = Trail()  #: with the camera as it is truly mounted
        #: (4, 4) the true camera in the stated one's frame.
        self.mounting = mounting_error(effects, world.seed) if effects else np.eye(4)
        self._field: FieldCamera | None = None
        self.person: Person | None = None
        self._logged: tuple[float, Array] | None = None
        if effects or world.settings.person:
            start = robot.camera_poses(world.start)
            floor = _floor_height(world, robot, start[:3, 3])
            if effects:
                glossy = None if robot.fixed_base else floor
                self._field = FieldCamera(effects, world.camera, _mean_color(world, start), glossy)
            if world.settings.person:
                self.person = Person(world, robot, floor)

    def note(self, time: float, truth: Whereabouts) -> None:
        """The robot is here at this time, in seconds on the clock of its motion."""
        camera = truth.camera @ self.mounting if self._field else truth.camera
        self.trail.add(time, Whereabouts(np.array(truth.state), camera))

    def rest(self, time: float, truth: Whereabouts) -> None:
        """As `note`, for a robot that has stood for a while, during which its clock stood too."""
        self.trail.clear()
        self.note(time, truth)
        self._logged = time, self.trail.latest.camera

    def passed(self) -> list[tuple[float, Whereabouts]]:
        """The track's new lines since the last call or rest, each with the seconds since then.

        The last is the present. A field robot does not keep to its trajectory's steps, and so
        there may be others before it.
        """
        now, latest = self.trail.now, self.trail.latest
        (then, before), self._logged = self._logged or (now, latest.camera), (now, latest.camera)
        metres, radians = poses.steps(np.stack([before, latest.camera]))
        steps = max(metres[0] / MAX_STEP_M, radians[0] / MAX_STEP_RAD)
        if not self._field or steps < 0.999:
            return [(0.0, latest)]
        times = np.linspace(then, now, math.ceil(1.25 * steps) + 1)[1:]
        lines = zip(times, *self.trail.at(times), strict=True)
        return [(now - at, Whereabouts(state, camera)) for at, state, camera in lines]

    def capture(self, stamp: float, color: bool = True) -> Frame:
        """The frame that the camera delivers now, posed where it was truly taken."""
        world, field, (state, pose) = self._world, self._field, self.trail.latest
        if field:
            path = self.trail.at(self.trail.now + field.offsets)[1]
            pose = path[1]
        image, depth = world.backend.draw(world.camera, pose, color or bool(field))
        if self.person:
            self.person.advance(stamp, state)
            image, depth = self.person.draw_over(image, depth, world.camera, pose)
        if not field:
            return world.measure(image, depth, pose, stamp)
        assert image is not None
        rng = np.random.default_rng(sensor.noise_key(world.seed, pose, stamp))
        measured = np.where(np.isinf(depth), depth, field.depth(image, depth, pose, rng))
        measured = sensor.measure(measured, world.camera, world.miss)
        image = field.color(image, depth, path, stamp, rng) if color else None
        return Frame(image, measured, pose, world.camera, stamp)

    def report(self) -> dict[str, int]:
        """For `metrics.json`: the contacts with the person, if there is one, by who caused them."""
        if not self.person:
            return {}
        names = "person_contacts_by_robot", "person_contacts_by_person"
        return dict(zip(names, self.person.contacts.tolist(), strict=True))

    def state_dict(self) -> State:
        return nest_parts(self._parts())

    def restore(self, state: State) -> None:
        restore_parts(self._parts(), state)
        if len(state.get("trail.times", ())):
            self._logged = self.trail.now, self.trail.latest.camera

    def _parts(self) -> dict[str, Any]:
        parts = {"camera": self._field, "person": self.person, "trail": self.trail}
        return {key: part for key, part in parts.items() if part}


def mounting_error(effects: FieldSettings, seed: int) -> Array:
    """(4, 4) the true camera in the stated one's frame, for drawn effects."""
    if effects.true_mounting:
        return poses.from_tum(np.array(effects.true_mounting))
    directions = np.random.default_rng([seed, _STREAM]).standard_normal((2, 3))
    axis, way = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    turn = Rotation.from_rotvec(effects.mounting_deg * axis, degrees=True)
    return poses.compose(turn.as_matrix(), effects.mounting_m * way)


def _floor_height(world: World, robot: Robot, eye: Array) -> float:
    """Of the lowest wide surface that a (3,) camera position looks down on."""
    if robot.fixed_base:
        return float(world.box.lower[2]) - _TABLE_HEIGHT
    x, y = np.mgrid[-1:1:9j, -1:1:9j].reshape(2, -1)
    drops = world.scene.cast(eye, np.column_stack([x, y, 0 * x]) + DOWN).distance
    if not np.isfinite(drops).any():
        return float(world.scene.bounds.lower[2])
    return float(eye @ UP - np.quantile(drops[np.isfinite(drops)], 0.75, method="nearest"))


def _mean_color(world: World, start: Array) -> Array:
    """(3,) mean RGB of the surfaces that a camera sees as it turns once from a (4, 4) pose."""
    camera = world.camera.resized(24, 24)
    turns = Rotation.from_rotvec(np.outer(np.arange(6) * np.pi / 3, UP)).as_matrix()
    colors = [np.zeros((0, 3))]
    for pose in poses.compose(turns @ start[:3, :3], np.tile(start[:3, 3], (6, 1))):
        image, depth = world.scene.draw(camera, pose)
        assert image is not None
        colors.append(image[np.isfinite(depth)])
    seen = np.concatenate(colors)
    return np.asarray(seen.mean(0)) if len(seen) else np.full(3, 128.0)
