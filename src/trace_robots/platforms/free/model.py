"""A camera that flies freely, without roll."""

from typing import Any

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.blind_flight import blind_metres
from trace_core.occupancy import OccupancyGrid
from trace_core.robot import Placement, Robot
from trace_core.staging import Staging
from trace_core.trajectory import Plan
from trace_robots.platforms.free.settings import FreeCameraSettings

_LOOK_PITCH = 0.5
_LOOK_VIEWS_PER_TURN = 7


class FreeCamera(Robot):
    """State: x, y, z in metres, then yaw and pitch in radians. The body is a point."""

    name = "free"
    state_names = ("x", "y", "z", "yaw", "pitch")
    periodic = (3,)
    motion = "flying"

    def __init__(self, settings: FreeCameraSettings) -> None:
        self.settings = settings
        self.radii = np.zeros(1)
        self.clearance, self.blind_speed = settings.clearance, settings.blind_speed

    def place(self, states: Any, xp: Any = np) -> Placement:
        position = states[..., :3]
        rotation = poses.level_rotation(states[..., 3], states[..., 4], xp)
        return Placement(position, rotation, position[..., None, :])

    def times(self, states: Array) -> Array:
        cameras = self.camera_poses(states)
        distance, angle = poses.steps(cameras)
        seconds = distance / self.settings.speed
        if self.blind_speed is not None:
            blind = blind_metres(np.diff(states[:, :3], axis=0), cameras[:-1, :3, 2])
            seconds = np.maximum(seconds, blind / self.blind_speed)
        if self.settings.turn_rate is not None:
            seconds = np.maximum(seconds, angle / self.settings.turn_rate)
        return np.concatenate([[0.0], np.cumsum(seconds)])

    def look_around(self, state: Array) -> Plan:
        """One turn looking down and one looking up: a level turn would clear too thin a band."""
        count = 2 * _LOOK_VIEWS_PER_TURN
        waypoints = np.tile(np.asarray(state, np.float64), (count + 1, 1))
        waypoints[1:, 3] += np.arange(count) * 2 * np.pi / _LOOK_VIEWS_PER_TURN
        waypoints[1:, 4] = np.repeat([-_LOOK_PITCH, _LOOK_PITCH], _LOOK_VIEWS_PER_TURN)
        return Plan(waypoints)

    def vouch(self, space: OccupancyGrid, start: Array) -> None:
        space.vouch_ball(start[:3], self.settings.vouched_radius)

    def staging(self) -> Staging:
        from trace_robots.platforms.free.staging import FreeCameraStaging

        return FreeCameraStaging(self)

    def states_of(self, cameras: Array) -> Array:
        yaw, pitch = poses.yaw_pitch(cameras[:, :3, 2])
        return np.column_stack([cameras[:, :3, 3], np.unwrap(yaw), pitch])

    def between(self, start: Array, end: Array, fractions: Array) -> Array:
        states = super().between(start, end, fractions)
        if self.settings.great_circles:
            first, last = self.place(np.stack([start, end])).rotation[..., 2]
            arc = np.arccos(np.clip(first @ last, -1, 1))
            if np.sin(arc) > 1e-6:
                share = fractions[:, None]
                axes = np.sin((1 - share) * arc) * first + np.sin(share * arc) * last
                yaw, states[:, 4] = poses.yaw_pitch(axes)
                states[:, 3] = start[3] + poses.wrap(yaw - start[3])
        return states
