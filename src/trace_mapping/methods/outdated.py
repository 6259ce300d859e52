"""Which of the surfels that a new keyframe shows must go: those that it proves wrong or coarse."""

from typing import NamedTuple

import numpy as np
from numba import prange

from trace_core.arrays import Array
from trace_core.jit import inlined, parallel_kernel
from trace_mapping.confidence import VISIBLE
from trace_mapping.raster import layout as at
from trace_mapping.raster.rasteriser import Sighting
from trace_mapping.store import GRAIN, normal_of

IN_FRONT = 0.05  #: relative depth by which a surface must lead another to be a different one
_FINER = 1.35  # how much finer a view must be than the seeds that it replaces
_SPREAD = 2.5  # standard deviations over which a surfel's removal shows


class Evidence(NamedTuple):
    """What a keyframe holds against the surfels."""

    eye: Array  #: (3,) the camera's position
    focal: float  #: pixels
    empty_to: Array  #: (H, W) metres of depth up to which space is surely empty
    detail: float  #: the colour error that is worth finer surfels
    finest: float  #: no seed counts its pixels as narrower than this many metres


@inlined
def _seen_through(seen: Sighting, i: int, evidence: Evidence) -> bool:
    """Whether a surfel lies in empty space, as a moved object's does."""
    height, width = evidence.empty_to.shape
    column = min(max(round(seen.pixel[i, 0]), 0), width - 1)
    row = min(max(round(seen.pixel[i, 1]), 0), height - 1)
    return seen.depth[i] < (1 - IN_FRONT) * evidence.empty_to[row, column]


@inlined
def _too_coarse(
    seen: Sighting, i: int, evidence: Evidence, params: Array, auxiliary: Array
) -> bool:
    """Whether a surfel blurs what this nearer view shows sharply."""
    if seen.error[i] <= evidence.detail or seen.peak[i] <= VISIBLE:
        return False
    group, lane = seen.surfels[i] >> 4, seen.surfels[i] & 15
    pixel_width, seeded = seen.depth[i] / evidence.focal, auxiliary[group, GRAIN, lane]
    if seeded <= _FINER * max(pixel_width, evidence.finest):
        return False
    facing = squared = 0.0
    for axis, normal in enumerate(normal_of(params, group, lane)):
        towards = evidence.eye[axis] - params[group, at.CENTRE + axis, lane]
        facing, squared = facing + normal * towards, squared + towards * towards
    if seeded <= _FINER * pixel_width / np.sqrt(abs(facing) / np.sqrt(squared) + 1e-6):
        return False
    # One that reaches beyond the image would leave a crack there.
    scale = np.exp(max(params[group, at.SCALE, lane], params[group, at.SCALE + 1, lane]))
    (height, width), u, v = evidence.empty_to.shape, seen.pixel[i, 0], seen.pixel[i, 1]
    return min(u, v, width - u, height - v) > _SPREAD * scale / pixel_width


@parallel_kernel
def outdated(seen: Sighting, evidence: Evidence, params: Array, auxiliary: Array) -> Array:
    """(V,) bool, for the surfels that were `seen`, of a store's `params` and `auxiliary`."""
    found = np.empty(len(seen.surfels), np.bool_)
    for i in prange(len(found)):
        found[i] = _seen_through(seen, i, evidence) or _too_coarse(
            seen, i, evidence, params, auxiliary
        )
    return found
