"""How much of a flying camera's motion goes where it does not look."""

import math
from typing import Any

import numpy as np

#: Radians around the optical axis in which flight is in sight. With a view of 60°, that leaves
#: time to see somebody who steps in from the side.
_IN_SIGHT = math.radians(15)


def blind_metres(steps: Any, axes: Any, xp: Any = np) -> Any:
    """(...) how far (..., 3) steps end outside the cone of sight around (..., 3) optical axes.

    `xp` is numpy or torch.
    """
    ahead = (steps * axes).sum(-1)
    aside = xp.sqrt(((steps - ahead[..., None] * axes) ** 2).sum(-1) + 1e-18)
    cos, sin = math.cos(_IN_SIGHT), math.sin(_IN_SIGHT)
    beside, behind = (aside * cos - ahead * sin).clip(0), (-aside * sin - ahead * cos).clip(0)
    return xp.sqrt(beside**2 + behind**2 + 1e-18)
