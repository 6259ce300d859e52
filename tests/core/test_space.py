import numpy as np
import pytest
from scipy import ndimage

from trace_core.grid import Box, Grid
from trace_core.occupancy import FREE, OCCUPIED, REACH, DistanceField, OccupancyGrid


@pytest.mark.parametrize("shape", [(40, 33, 27), (50, 41, 1)])
def test_distances_equal_the_exact_transform_within_reach(shape):
    free = np.random.default_rng(0).random(shape) > 0.002
    free[10:20, 10:20] = False
    field = DistanceField.of(Grid(np.zeros(3), np.full(3, 0.05), shape), free)
    mask = free.squeeze()
    outside = ndimage.distance_transform_edt(np.pad(mask, 1))[(slice(1, -1),) * mask.ndim]
    inside = ndimage.distance_transform_edt(~mask)
    expected = np.where(mask, np.minimum(outside, REACH), 1 - np.minimum(inside, REACH)) * 0.05
    np.testing.assert_allclose(field.values.squeeze(), expected, atol=1e-6)


def test_the_field_never_overstates_the_distance_to_an_obstacle_by_a_centimetre():
    rng = np.random.default_rng(1)
    space = OccupancyGrid.unknown(Grid.covering(Box([0, 0, 0], [3, 3, 3]), 0.05))
    space.cells[:] = FREE
    obstacles = rng.uniform(0.5, 2.5, (30, 3))
    space.cells[tuple(space.grid.index(obstacles).T)] = OCCUPIED
    points = rng.uniform(1, 2, (3000, 3))
    true = np.linalg.norm(points[:, None] - obstacles, axis=-1).min(1)
    stated = space.distances(Box.around(points)).at(points)
    assert (stated < true + 0.01).all()
    assert (stated > np.minimum(true, REACH * 0.05) - 0.11).all()


def test_points_outside_the_box_are_blocked():
    space = OccupancyGrid.unknown(Grid.covering(Box([0, 0, 0], [1, 1, 1]), 0.05))
    space.cells[:] = FREE
    points = np.array([[1.2, 0.5, 0.5], [0.5, 0.5, -30]])
    assert (space.distances(Box.around(points)).at(points) < 0).all()


def test_vouching_does_not_erase_what_was_seen():
    space = OccupancyGrid.unknown(Grid.covering(Box([0, 0, 0], [1, 1, 1]), 0.05))
    space.cells[10, 10, 10] = OCCUPIED
    space.vouch_ball(np.full(3, 0.5), 0.3)
    assert (space.cells[10, 10, 10], space.cells[9, 9, 9], space.cells[0, 0, 0]) == (2, 1, 0)
