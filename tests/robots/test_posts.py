"""The room that a ground robot leaves for the foot of a floor lamp."""

import numpy as np
import pytest
from robots.rigs import GO2, fill, hall

POLE = (1.01, 0.01, 0.05), (1.04, 0.04, 1.3)
THINGS = {
    "a lamp": ([POLE], 0.1),
    "a table's leg": ([POLE, ((1.01, -0.4, 0.72), (2, 0.4, 0.74))], 0),
    "a wall": ([((1.01, -1, 0.05), (1.04, 1, 1.3))], 0),
    "ghost points": ([((1.01, 0.01, 0.2), (1.04, 0.04, 0.35))], 0),
}


@pytest.mark.parametrize("name", THINGS)
def test_only_a_thin_thing_that_stands_alone_has_a_foot(name):
    space, (boxes, foot) = hall(), THINGS[name]
    for box in boxes:
        fill(space, *box)
    (margin,) = GO2.margins(space, np.array([[0.35, 0, 0]]))
    gap = 1 - 0.35 - GO2.settings.length / 2
    assert margin == pytest.approx(gap - GO2.clearance - foot, abs=0.01)
