"""Telling a camera that has failed from one that has nothing within its range."""

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.camera import Camera
from trace_core.occupancy import FREE, OCCUPIED, UNKNOWN, OccupancyGrid

#: A frame with depth in less than this share of its pixels may be blind.
LEAST_DEPTH = 0.1
_NEAR_DOUBT = 1.5  #: the factor by which a camera's least range may exceed the stated one
_RAYS = 6  #: along each side of the image


def has_room(space: OccupancyGrid, camera: Camera, pose: Array) -> bool:
    """Whether most of the view from a (4, 4) pose is free as far as the camera's least range."""
    depths, met = _cells_ahead(space, camera, pose, _NEAR_DOUBT * camera.near)
    return bool(np.where(depths <= camera.near, met == FREE, met != OCCUPIED).all(1).mean() > 0.5)


def faces_void(space: OccupancyGrid, camera: Camera, pose: Array) -> bool:
    """Whether the map has surfaces, but hardly any that are in view and range of a (4, 4) pose."""
    _, met = _cells_ahead(space, camera, pose, camera.far)
    expected = (met == OCCUPIED).any(1).mean()
    return bool(expected < 3 * LEAST_DEPTH and (space.cells == OCCUPIED).any())


def _cells_ahead(
    space: OccupancyGrid, camera: Camera, pose: Array, reach: float
) -> tuple[Array, Array]:
    """(N,) depths up to `reach` metres, and the (R, N) cells at them along rays over the image."""
    depths = np.linspace(0, reach, int(2 * reach / space.grid.cell.min()) + 2)
    points = camera.resized(_RAYS, _RAYS).rays().reshape(-1, 1, 3) * depths[:, None]
    cells = space.grid.index(poses.transform(pose, points))
    inside = space.grid.holds(cells)
    met = np.full(inside.shape, UNKNOWN)
    met[inside] = space.cells[tuple(cells[inside].T)]
    return depths, met
