"""Small worlds for the simulator's and the evaluation's tests."""

import numpy as np
import trimesh

from trace_mission.config import load_settings
from trace_robots.platforms.fr3.model import Fr3
from trace_robots.platforms.fr3.settings import Fr3Settings
from trace_robots.platforms.free.model import FreeCamera
from trace_robots.platforms.free.settings import FreeCameraSettings
from trace_robots.platforms.go2.model import Go2
from trace_robots.platforms.go2.settings import Go2Settings
from trace_sim_bridge.settings import SimSettings
from trace_sim_bridge.world import open_world

FREE, GO2, FR3 = FreeCamera(FreeCameraSettings()), Go2(Go2Settings()), Fr3(Fr3Settings())
ROOM = (0, 0, 0), (6, 4, 2.5)


def world_of(scene, robot=FREE, size=(64, 64), sim=None, **options):
    chosen = {"robot": robot.name, "camera": {"width": size[0], "height": size[1]}}
    camera = load_settings(overrides=chosen).camera.build()
    return open_world(str(scene), robot, camera, SimSettings(**sim or {}), **options)


def boxes(path, *corners):
    """Save closed boxes, all with their normals outwards."""
    meshes = [trimesh.creation.box(bounds=np.array(pair, float)) for pair in corners]
    trimesh.util.concatenate(meshes).export(path)
    return path
