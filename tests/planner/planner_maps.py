"""Small maps, drawn cell by cell, for the planners' tests."""

import numpy as np

from trace_core.camera import Camera
from trace_core.grid import Box, Grid
from trace_core.occupancy import FREE, OCCUPIED, UNKNOWN, OccupancyGrid
from trace_core.snapshot import MapSnapshot, SurfelSummary
from trace_robots.platforms.fr3.model import READY, Fr3
from trace_robots.platforms.fr3.settings import Fr3Settings
from trace_robots.platforms.free.model import FreeCamera
from trace_robots.platforms.free.settings import FreeCameraSettings
from trace_robots.platforms.go2.model import Go2
from trace_robots.platforms.go2.settings import Go2Settings

CAMERA = Camera.from_fov((64, 64), (np.pi / 3, np.pi / 3))
D435 = Camera.from_fov((64, 48), np.radians((69, 42)), near=0.3)
WRIST = Camera.from_fov((64, 48), np.radians((69, 42)), near=0.15, far=1.5)
FLYER, DOG, ARM = FreeCamera(FreeCameraSettings()), Go2(Go2Settings()), Fr3(Fr3Settings())


def fill(space, lower, upper, kind):
    """Set the cells whose centres lie in a box."""
    space.cells[Box(lower, upper).contains(space.grid.centres())] = kind


def two_rooms(door=True):
    """6 x 3 x 2 m, parted at x = 3 by a wall with a 0.8 m door at y = 0.4 to 1.2."""
    space = OccupancyGrid.unknown(Grid.covering(Box((0, 0, -0.025), (6, 3, 1.975)), 0.05))
    space.cells[:] = OCCUPIED
    space.cells[1:-1, 1:-1, 1:-1] = FREE
    fill(space, (2.95, 1.2 * door, 0), (3.05, 3, 2), OCCUPIED)
    fill(space, (2.95, 0, 0), (3.05, 0.4, 2), OCCUPIED)
    return space


def snapshot_of(space, built=True, seen_from=0.5, voxel=4):
    """Coarse voxels of `voxel` cells. If `built`, each occupied one holds confident surfels."""
    shape = tuple(side // voxel for side in space.grid.shape)
    grid = Grid(space.grid.origin, space.grid.cell * voxel, shape)
    blocks = space.cells.reshape(shape[0], voxel, shape[1], voxel, shape[2], voxel)
    occupied, free = ((blocks == kind).any((1, 3, 5)) for kind in (OCCUPIED, FREE))
    voxels = np.select([occupied, free], [OCCUPIED, FREE], UNKNOWN).astype(np.uint8)
    surfels = SurfelSummary.empty(grid)
    if built:
        surfels.number[occupied], surfels.confidence[occupied] = 50, 1
        surfels.range[occupied] = seen_from
    return MapSnapshot(grid, voxels, surfels, space)


def unexplored_corner():
    """Two finished rooms but for the far corner of the second, which the first cannot see."""
    space = two_rooms()
    fill(space, (3.05, 2.2, 0), (4.2, 3, 2), UNKNOWN)
    return snapshot_of(space)


def arm_cell():
    """The FR3's cell before it has seen anything."""
    space = OccupancyGrid.unknown(Grid.covering(ARM.workspace, 0.02))
    ARM.vouch(space, READY)
    return snapshot_of(space, voxel=2)


#: For each robot: itself, its camera, a map with something left to see, and a state in it.
CASES = {
    "free": (FLYER, CAMERA, unexplored_corner, np.array([1.5, 2.0, 1.0, 3.0, 0.0])),
    "go2": (DOG, D435, unexplored_corner, np.array([1.5, 2.0, 3.0])),
    "fr3": (ARM, WRIST, arm_cell, READY),
}
