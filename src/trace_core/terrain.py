"""The floors that a ground robot can travel on."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from trace_core.arrays import Array

#: Metres. Whatever is low enough to step on, but shorter than this every way, is an obstacle.
_SHORTEST_THRESHOLD = 0.6
BUMP = 0.015  #: metres by which a thing must stand out of the floor to be told from it


class Terrain(NamedTuple):
    """What a ground robot takes for floor."""

    level: float  #: z of the floor at its start, in metres
    step: float  #: metres that it can cross, up or down, as at a threshold
    slope: float  #: rise over run of the steepest ramp


def without_objects(
    heights: Array, cell: float, hidden: Array, walled: Array | bool = False
) -> tuple[Array, Array]:
    """A floor's (X, Y) heights, `cell` metres apart, without the bumps that are no thresholds.

    A short bump that reaches the (X, Y) bool `hidden` cells may go on there, unless those are
    `walled` by an obstacle. It stays, and is true in the second array.
    """
    size, touching = math.ceil(_SHORTEST_THRESHOLD / cell), np.ones((3, 3), bool)
    around = ndimage.grey_opening(heights, size)
    labels = ndimage.label((heights > around + BUMP) & ~hidden, touching)[0]
    spans = [[axis.stop - axis.start for axis in part] for part in ndimage.find_objects(labels)]
    short = np.array([False, *(math.hypot(*span) < size for span in spans)])
    open_ended = np.zeros_like(short)
    open_ended[labels[ndimage.maximum_filter(hidden & np.logical_not(walled), 3)]] = True
    return np.where((short & ~open_ended)[labels], around, heights), (short & open_ended)[labels]
