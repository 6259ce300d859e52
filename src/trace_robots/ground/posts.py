"""Thin things that stand alone, such as floor lamps, and the feet that they must have.

Such a foot is as low as a threshold. A camera tells it from the floor only from close by, and a
robot may back or turn onto one that it has seen only from afar.
"""

import numpy as np
from scipy import ndimage

from trace_core.arrays import Array

#: Metres above the floor up to which nothing is attached to a post, as a top is to a table's leg.
ALONE_UP_TO = 0.9
_THICKEST = 0.02  #: m² of columns, noise included
_LEAST_SHARE = 0.7  #: of the body's layers, that a post has a cell in; ghost points have fewer


def feet_of_posts(occupied: Array, layers: int, cell: float, reach: float) -> Array:
    """(X, Y) bool: the columns within `reach` metres of a post.

    `occupied` is (X, Y, Z) bool for cells of `cell` metres, whose lowest `layers` are the body's.
    """
    # The lowest layer may hold part of the foot.
    labels, count = ndimage.label(occupied[..., 1:].any(2), np.ones((3, 3), bool))
    thin = np.bincount(labels.ravel()) * cell**2 <= _THICKEST + 1e-9
    x, y = np.nonzero(thin[labels] & (labels > 0))
    filled = np.zeros((count + 1, layers), bool)
    np.logical_or.at(filled, labels[x, y], occupied[x, y, :layers])
    posts = (filled.sum(1) > _LEAST_SHARE * layers)[labels]
    return ndimage.distance_transform_edt(~posts) * cell <= reach if posts.any() else posts
