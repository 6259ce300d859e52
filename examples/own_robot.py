"""Add a robot, here a drone with a body that climbs slowly: python examples/own_robot.py OUT"""

import sys

import numpy as np

from trace_mission import FreeCamera, Placement, load_settings, run_mission


class Drone(FreeCamera):
    """The free camera's state (x, y, z, yaw, pitch), under a ball of 10 cm radius."""

    name = "drone"
    climb_rate = 0.25  # m/s

    def __init__(self, settings):
        super().__init__(settings)
        self.radii = np.array([0.1])

    def place(self, states, xp=np):
        """`xp` is NumPy for the safety gate and torch for the planner, which differentiates it."""
        position, rotation, _ = super().place(states, xp)
        body = xp.stack([states[..., 0], states[..., 1], states[..., 2] + 0.05], -1)
        return Placement(position, rotation, body[..., None, :])

    def times(self, states):
        climbing = np.abs(np.diff(states[:, 2])) / self.climb_rate
        return np.append(0, np.maximum(np.diff(super().times(states)), climbing).cumsum())


settings = load_settings(
    overrides={
        "mission": {"horizons": 2, "clock": "modelled"},
        "camera": {"width": 48, "height": 48},
        "free": {"vouched_radius": 0.5},
        "evaluation": {"views": 0},
    }
)
metrics = run_mission(settings, sys.argv[1], robot=Drone(settings.free))
print(f"flown with {metrics['collisions']} collisions: {metrics['path_m']:.2f} m")
