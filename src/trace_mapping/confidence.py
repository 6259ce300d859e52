"""How well each surfel has been seen, and its summary by voxel for the planners."""

import numpy as np
from numba import prange

from trace_core.arrays import Array
from trace_core.grid import Grid
from trace_core.jit import kernel, parallel_kernel
from trace_core.snapshot import SurfelSummary
from trace_mapping import store as rows
from trace_mapping.raster import layout as at
from trace_mapping.store import SurfelStore

#: A surfel is visible in a view if its weight exceeds this at some pixel.
VISIBLE = 0.03
_DOUBTFUL_CONFIDENCE, _DOUBTFUL_LOGIT = 0.3, float(np.log(0.7 / 0.3))


def credit(store: SurfelStore, index: Array, errors: Array, pose: Array, reach: float) -> None:
    """Credit one view to the surfels at distinct indices, given their colour errors in it.

    Those that face away gain nothing. Views from `reach` metres or more add no quality.
    """
    _credit(store.params, store.auxiliary, index, errors, pose[:3, 3].copy(), reach)
    store.version += 1


def sums(store: SurfelStore, grid: Grid) -> Array:
    """(X, Y, Z, 11) float32 for `summary_of`. Those of several stores add up."""
    found = np.zeros((*grid.shape, 11), np.float32)
    _sum_by_voxel(store.params, store.auxiliary, grid.origin, 1 / grid.cell, found)
    return found


def summary_of(sums: Array) -> SurfelSummary:
    number, doubtful = sums[..., 0], sums[..., 7]
    means = sums[..., 1:7] / np.maximum(number, 1)[..., None]
    doubtful_normal = sums[..., 8:] / np.maximum(doubtful, 1)[..., None]
    confidence, normal, error, distance = (
        means[..., 0],
        means[..., 1:4],
        means[..., 4],
        means[..., 5],
    )
    found = number, confidence, normal, error, distance, doubtful, doubtful_normal
    return SurfelSummary(*found, familiar=np.zeros(number.shape, np.float32))


@parallel_kernel
def _credit(
    params: Array, auxiliary: Array, index: Array, errors: Array, eye: Array, reach: float
) -> None:
    for i in prange(len(index)):
        g, lane = index[i] >> 4, index[i] & 15
        x, y = eye[0] - params[g, 0, lane], eye[1] - params[g, 1, lane]
        z = eye[2] - params[g, 2, lane]
        distance = np.sqrt(x * x + y * y + z * z)
        nx, ny, nz = rows.normal_of(params, g, lane)
        facing = (x * nx + y * ny + z * nz) / distance
        if not facing > 0:
            continue
        views = auxiliary[g, rows.VIEWS, lane] = auxiliary[g, rows.VIEWS, lane] + 1
        sameness = 0.0
        for axis, towards in enumerate((x, y, z)):
            mean = auxiliary[g, rows.DIRECTION + axis, lane]
            mean += (towards / distance - mean) / views
            auxiliary[g, rows.DIRECTION + axis, lane] = mean
            sameness += mean * mean
        auxiliary[g, rows.QUALITY, lane] += max(0.0, 1 - distance / reach) * facing
        if views == 1 or distance < auxiliary[g, rows.RANGE, lane]:
            auxiliary[g, rows.RANGE, lane] = distance
        auxiliary[g, rows.ERROR, lane] += (errors[i] - auxiliary[g, rows.ERROR, lane]) / min(
            views, 3
        )
        confidence = auxiliary[g, rows.QUALITY, lane] * np.exp(1 - np.sqrt(sameness))
        params[g, at.CONFIDENCE, lane] = min(confidence, 1.0)


@kernel
def _sum_by_voxel(
    params: Array, auxiliary: Array, origin: Array, per_metre: Array, sums: Array
) -> None:
    for g in range(len(params)):
        for lane in range(16):
            x = (params[g, 0, lane] - origin[0]) * per_metre[0]
            y = (params[g, 1, lane] - origin[1]) * per_metre[1]
            z = (params[g, 2, lane] - origin[2]) * per_metre[2]
            inside = 0 <= x < sums.shape[0] and 0 <= y < sums.shape[1] and 0 <= z < sums.shape[2]
            logit, confidence = params[g, at.OPACITY, lane], params[g, at.CONFIDENCE, lane]
            if not inside or logit <= at.VACANT:
                continue
            nx, ny, nz = rows.normal_of(params, g, lane)
            doubt = 1.0 if confidence < _DOUBTFUL_CONFIDENCE and logit > _DOUBTFUL_LOGIT else 0.0
            error, distance = (
                np.float64(auxiliary[g, rows.ERROR, lane]),
                np.float64(auxiliary[g, rows.RANGE, lane]),
            )
            every = (1.0, np.float64(confidence), nx, ny, nz, error, distance)
            for column, value in enumerate(every + (doubt, doubt * nx, doubt * ny, doubt * nz)):  # noqa: RUF005
                sums[np.uint32(x), np.uint32(y), np.uint32(z), column] += value
