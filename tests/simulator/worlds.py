"""Small worlds for the simulator's and the evaluation's tests."""

import numpy as np
import trimesh

from trace_core.robots.fr3 import Fr3
from trace_core.robots.free import FreeCamera
from trace_core.robots.go2 import Go2
from trace_core.robots.settings import Fr3Settings, Go2Settings
from trace_core.settings import PROFILES, CameraSettings, FreeCameraSettings
from trace_sim_bridge.settings import SimSettings
from trace_sim_bridge.world import open_world

FREE, GO2, FR3 = FreeCamera(FreeCameraSettings()), Go2(Go2Settings()), Fr3(Fr3Settings())
ROOM = (0, 0, 0), (6, 4, 2.5)


def world_of(scene, robot=FREE, size=(64, 64), sim=None, **options):
    lens = PROFILES.get(robot.name, {}).get("camera", {})
    camera = CameraSettings(width=size[0], height=size[1], **lens).build()
    return open_world(str(scene), robot, camera, SimSettings(**sim or {}), **options)


def boxes(path, *corners):
    """Save closed boxes, all with their normals outwards."""
    meshes = [trimesh.creation.box(bounds=np.array(pair, float)) for pair in corners]
    trimesh.util.concatenate(meshes).export(path)
    return path
