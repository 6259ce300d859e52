"""Exact RGB-D frames of axis-aligned boxes, and surfels placed by hand."""

import numpy as np

from trace_core.camera import Camera, Frame
from trace_core.poses import look_at
from trace_core.surfels import Surfels
from trace_mapping.settings import PROFILES, SurfelSettings

CAMERA = Camera.from_fov((64, 48), (0.6, 0.45))
#: Its face is the plane x = 1.
WALL = (1, -9, -9), (2, 9, 9)
AHEAD = look_at([0, 0, 0], [1, 0, 0])


def settings_of(method, **changes):
    profile = PROFILES["paper"]["surfels"] if method == "paper" else {}
    return SurfelSettings(**profile | {"backend": "cpu"} | changes)


def paint(points):
    """(..., 3) RGB in [0.2, 0.7] that varies over about 20 cm."""
    return 0.45 + 0.25 * np.sin(points @ [[9, 0, 4], [30, 11, -17], [5, 28, 21]])


def photograph(boxes, pose=AHEAD, camera=CAMERA, brightness=1.0):
    """Rays that meet nothing within range have infinite depth."""
    rays, eye = camera.rays() @ pose[:3, :3].T + 1e-12, pose[:3, 3]
    depth = np.full(rays.shape[:2], np.inf)
    for box in boxes:
        crossings = (np.array(box)[:, None, None] - eye) / rays
        enter, leave = crossings.min(0).max(-1), crossings.max(0).min(-1)
        depth = np.where((enter > 0) & (enter <= leave), np.minimum(depth, enter), depth)
    color = paint(eye + rays * np.minimum(depth, camera.far)[..., None]) * brightness
    depth[depth > camera.far] = np.inf
    return Frame(np.uint8(color * 255 + 0.5), depth.astype(np.float32), pose, camera)


def from_aside(y, z=0.0):
    """A pose beside the origin that faces the same point of the wall."""
    return look_at([0, y, z], [1, 0, 0])


def random_surfels(count, seed=0, spread=2.0):
    rng = np.random.default_rng(seed)
    rotations = rng.normal(size=(count, 4))
    columns = (
        rng.uniform(-spread, spread, (count, 3)),
        rotations / np.linalg.norm(rotations, axis=1, keepdims=True),
        rng.uniform(0.002, 0.05, (count, 2)),
        rng.uniform(0.15, 0.95, count),
        rng.random((count, 3)),
        rng.random(count),
    )
    return Surfels(*(column.astype(np.float32) for column in columns))


def discs(centres, rotation=(1, 0, 0, 0), scale=0.02, opacity=0.9):
    """White surfels that differ only in place. Unturned, their normal is z."""
    count = len(centres)
    return Surfels(
        np.array(centres, np.float32),
        np.tile(np.float32(rotation), (count, 1)),
        np.full((count, 2), scale, np.float32),
        np.full(count, opacity, np.float32),
        np.ones((count, 3), np.float32),
        np.zeros(count, np.float32),
    )


def color_error(surfel_map, frame):
    return np.abs(surfel_map.render(frame.camera, frame.pose).color - frame.color / 255).mean()
