"""Whether Habitat, on this machine, sees the scene where the ray caster does."""

from contextlib import closing

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.camera import Camera
from trace_core.errors import InputError
from trace_sim_bridge import sources
from trace_sim_bridge.habitat.client import Habitat
from trace_sim_bridge.scene import Scene
from trace_sim_bridge.settings import SimSettings

_CAMERA = Camera.from_fov((128, 128), (np.pi / 3, np.pi / 3))
_TOLERANCE = 0.01  # metres
_LEAST_AGREEMENT = 0.95
_VIEWS = 6


def compare_depth(scene: str | None, settings: SimSettings) -> str:
    """How well the two depths agree in a mesh file or the built-in room. InputError if badly."""
    source = sources.load(scene or "room", None)
    truth = Scene(source.parts)
    position, agreement = _viewpoint(truth), []
    with closing(
        Habitat(source.path or truth.mesh(), source.to_user, _CAMERA, settings)
    ) as habitat:
        for view in range(_VIEWS):
            yaw, pitch = np.array([view, 0.5 * (-1) ** view])
            pose = poses.compose(poses.level_rotation(yaw, pitch), position)
            theirs, ours = habitat.draw(_CAMERA, pose, False)[1], truth.draw(_CAMERA, pose)[1]
            agreement.append(np.isclose(theirs, ours, rtol=0, atol=_TOLERANCE).mean())
    share = float(np.mean(agreement))
    finding = (
        f"depth is within {100 * _TOLERANCE:g} cm of the ray caster's in {share:.1%} of pixels"
    )
    if share < _LEAST_AGREEMENT:
        raise InputError(f"Habitat's {finding} only: it has turned or scaled the scene")
    return finding


def _viewpoint(scene: Scene) -> Array:
    """A (3,) point far from every surface, indoors if possible: Habitat draws no back faces."""
    rng = np.random.default_rng(0)
    points = rng.uniform(scene.bounds.lower, scene.bounds.upper, (200, 3))
    enclosed = np.isfinite(scene.cast(points[:, None], rng.normal(size=(64, 3))).distance).mean(1)
    return points[np.argmax(scene.distance(points) * np.where(enclosed > 0.85, 1, 0.01))]
