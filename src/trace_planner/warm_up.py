"""Compiling the planners' kernels ahead of the mission's clock."""

import numpy as np

from trace_core.grid import Grid
from trace_core.occupancy import FREE, DistanceField
from trace_planner.trace import footprints, rays


def warm_up() -> None:
    """Run each kernel once, with the types that the planners give it."""
    cells, origin, ray = np.full((2, 2, 2), FREE, np.uint8), np.ones((1, 3)), np.ones((1, 1, 3))
    DistanceField.of(Grid(np.zeros(3), np.ones(3), (2, 2, 2)), cells == FREE)
    rays.cast(cells, origin, ray, np.ones((1, 1)), 1.0)
    rays.normals(cells, np.zeros((1, 3), np.int64))
    rays.credit(
        cells,
        origin[0],
        ray[0],
        np.ones((1, 2)),
        1.0,
        rays.SeenSurface(cells.copy(), cells.astype(np.uint32)),
    )
    rays.bearings(ray[0])
    views, table = np.ones((1, 1, footprints.COLUMNS), "f4"), np.ones((footprints.ROWS, 1), "f4")
    lens = footprints.Lens(*np.ones(len(footprints.Lens._fields), "f4"))
    footprints.spread(views, np.ones((1, 1, 1), "f4"), table, lens, np.ones((1, 1), "f4"))
