"""A stand-in for habitat-sim with its documented conventions, drawing a box from the inside.

Cameras look along -z with y up, sensors sit 1.5 m above the agent unless moved, resolution is
[height, width], a rotation list is x, y, z, w, and logs go to standard output. Up to 0.2.4, a file
named *mesh.ply must have PTex textures, which only the fork's shader draws.
"""

import json
import os
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from plyfile import PlyData

SensorType = SimpleNamespace(COLOR="color", DEPTH="depth")
SensorSubType = SimpleNamespace(PINHOLE="pinhole")
gfx = SimpleNamespace(NO_LIGHT_KEY="no_lights")
agent = SimpleNamespace(AgentConfiguration=SimpleNamespace)
SimulatorConfiguration = AgentState = SimpleNamespace
FAULT = os.environ.get("STAND_IN_FAULT")
__version__ = "0.3.3" if FAULT == "later" else "0.2.4"


def CameraSensorSpec():
    return SimpleNamespace(position=[0, 1.5, 0], hfov=90)


def Configuration(backend, agents):
    return backend, agents


class Simulator:
    def __init__(self, configuration):
        backend, (body,) = configuration
        stage = json.loads(Path(backend.scene_id).read_text())
        assert (stage["up"], stage["front"]) == ([0, 1, 0], [0, 0, -1])
        asset = Path(stage["render_asset"])
        if asset.name.endswith("mesh.ply") and __version__ == "0.2.4":
            assert (asset.parent / "textures/parameters.json").exists(), "no atlasFolder"
            assert FAULT != "stock", "assertion link() failed"
        vertex = PlyData.read(asset)["vertex"]
        points = np.column_stack([vertex[axis] for axis in ("xzy" if FAULT == "turn" else "xyz")])
        self.bounds = np.stack([points.min(0), points.max(0)])
        self.sensors = body.sensor_specifications
        print("loaded", flush=True)

    def get_agent(self, number):
        return self

    def set_state(self, state):
        x, y, z, w = state.rotation
        skew = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
        self.rotation, self.position = np.eye(3) + 2 * w * skew + 2 * skew @ skew, state.position

    def get_sensor_observations(self):
        if FAULT == "crash":
            raise RuntimeError("lost the GL context")
        if FAULT == "hang":
            time.sleep(60)
        return {sensor.uuid: self._draw(sensor) for sensor in self.sensors}

    def _draw(self, sensor):
        height, width = sensor.resolution
        focal = width / (2 * np.tan(np.radians(sensor.hfov) / 2))
        v, u = np.mgrid[:height, :width] + 0.5
        rays = np.dstack([u - width / 2, height / 2 - v, 0 * u - focal]) @ self.rotation.T / focal
        eye = self.position + self.rotation @ sensor.position
        depth = ((self.bounds[:, None, None] - eye) / rays).max(0).min(-1)
        if sensor.sensor_type == SensorType.DEPTH:
            return (depth * (FAULT != "miss")).astype(np.float32)
        return np.full((height, width, 4), (10, 20, 30, 255), np.uint8)

    def close(self):
        print("closed")
