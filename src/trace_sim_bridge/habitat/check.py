"""Whether Habitat, on this machine, sees the scene where the ray caster does."""

from contextlib import closing

import numpy as np

from trace_core.errors import InputError
from trace_core.settings import CameraSettings, FreeCameraSettings
from trace_robots.platforms.free.model import FreeCamera
from trace_sim_bridge.settings import SimSettings
from trace_sim_bridge.world import open_world

_TOLERANCE = 0.01  # metres
_LEAST_AGREEMENT = 0.95
_VIEWS = 6


def compare_depth(scene: str | None, settings: SimSettings) -> str:
    """How well the two depths agree in a mesh file or the built-in room. InputError if badly."""
    robot, camera = FreeCamera(FreeCameraSettings()), CameraSettings(width=128, height=128).build()
    habitat = settings.model_copy(update={"backend": "habitat"})
    agreement = []
    with closing(open_world(scene or "room", robot, camera, habitat)) as world:
        for view in range(_VIEWS):
            pose = robot.camera_poses(np.append(world.start[:3], (view, 0.5 * (-1) ** view)))
            theirs = world.backend.draw(camera, pose, False)[1]
            ours = world.scene.draw(camera, pose)[1]
            agreement.append(np.isclose(theirs, ours, rtol=0, atol=_TOLERANCE).mean())
    share = float(np.mean(agreement))
    verdict = (
        f"depth is within {100 * _TOLERANCE:g} cm of the ray caster's in {share:.1%} of pixels"
    )
    if share < _LEAST_AGREEMENT:
        raise InputError(f"Habitat's {verdict} only: it has turned or scaled the scene")
    return verdict
