"""Robots, spaces and a clock that the tests of the gate and the drivers share."""

import numpy as np

from trace_core.grid import Box, Grid
from trace_core.occupancy import FREE, OCCUPIED, OccupancyGrid
from trace_core.trajectory import Plan
from trace_robots.platforms.fr3.model import Fr3
from trace_robots.platforms.fr3.settings import Fr3Settings
from trace_robots.platforms.free.model import FreeCamera
from trace_robots.platforms.free.settings import FreeCameraSettings
from trace_robots.platforms.go2.model import Go2
from trace_robots.platforms.go2.settings import Go2Settings

CAMERA, GO2, FR3 = FreeCamera(FreeCameraSettings()), Go2(Go2Settings()), Fr3(Fr3Settings())
HALL = Box([-2, -2, -0.025], [4, 2, 1.975])


class Clock:
    """Stands still until the test moves it."""

    now = 0.0

    def __call__(self):
        return self.now


def hall():
    """An empty room with a floor at z = 0, all of it known."""
    space = OccupancyGrid.unknown(Grid.covering(HALL, 0.05))
    space.cells[:] = FREE
    space.cells[..., 0] = OCCUPIED
    return space


def cell():
    """The FR3's cell as the user vouches for it."""
    space = OccupancyGrid.unknown(Grid.covering(FR3.workspace, 0.02))
    FR3.vouch(space, np.zeros(7))
    return space


def fill(space, lower, upper, value=OCCUPIED):
    """Set the cells that a box touches."""
    space.crop(Box(lower, upper)).cells[:] = value


def through(robot, *waypoints):
    return robot.trajectory(Plan(np.array(waypoints, float)))
