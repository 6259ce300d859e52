"""A stand-in for your RGB-D camera: an empty room with patterned walls, drawn with NumPy."""

import numpy as np

from trace_mission import Box, Camera, Frame

ROOM = Box([-2.0, -1.5, 0.0], [2.0, 1.5, 2.4])
#: What is mapped: the room and its walls.
BOX = Box(ROOM.lower - 0.125, ROOM.upper + 0.125)
CAMERA = Camera(width=64, height=64, fx=55.0, fy=55.0, cx=31.5, cy=31.5)


def capture(pose, color=True):
    """The frame at a 4 x 4 camera-to-world pose."""
    origin, rays = pose[:3, 3], CAMERA.rays() @ pose[:3, :3].T
    walls = np.where(rays > 0, ROOM.upper, ROOM.lower)
    depth = (np.abs(walls - origin) / np.maximum(np.abs(rays), 1e-9)).min(axis=-1)
    image = 128 + 100 * np.sin(3 * (origin + depth[..., None] * rays))
    return Frame(image.astype(np.uint8) if color else None, depth, pose, CAMERA)
