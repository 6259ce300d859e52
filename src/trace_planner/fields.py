"""Grids of values that torch can sample, and differentiate, at any point."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from trace_core.arrays import Array
from trace_core.grid import Grid
from trace_core.occupancy import DistanceField


def tensor(values: Array) -> Tensor:
    """A float32 tensor of `values`."""
    return torch.from_numpy(np.ascontiguousarray(values, np.float32))


class Field:
    """(X, Y, Z) values, trilinear between the cells' centres and zero beyond the grid."""

    _PADDING = "zeros"

    def __init__(self, grid: Grid, values: Array) -> None:
        self._values = tensor(values)[None, None]
        # grid_sample takes coordinates in [-1, 1], the last axis first.
        scale = 2 / grid.box.extent
        self._scale = tensor(np.diag(scale)[:, ::-1])
        self._shift = tensor((-1 - grid.origin * scale)[::-1])

    def __call__(self, points: Tensor) -> Tensor:
        """(...) values at (..., 3) world points."""
        where = torch.addmm(self._shift, points.reshape(-1, 3), self._scale)
        values = functional.grid_sample(
            self._values, where.view(1, 1, 1, -1, 3), "bilinear", self._PADDING, align_corners=False
        )
        return values.view(points.shape[:-1])


class Distances(Field):
    """`DistanceField.at` in torch: metres to the nearest space that may be blocked."""

    _PADDING = "border"

    def __init__(self, field: DistanceField) -> None:
        grid = field.grid
        super().__init__(grid, field.values - field.slack)
        inset = np.where(np.array(grid.shape) > 1, grid.cell / 2, -np.inf)
        self._lower, self._upper = tensor(grid.box.lower + inset), tensor(grid.box.upper - inset)

    def __call__(self, points: Tensor) -> Tensor:
        beyond = points - points.detach().clamp(self._lower, self._upper)
        return super().__call__(points) - torch.linalg.vector_norm(beyond, dim=-1)
