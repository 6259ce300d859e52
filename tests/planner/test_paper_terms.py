"""The published information map and cost terms, on cases that can be worked out by hand."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from planner.planner_maps import ARM, FLYER, READY, two_rooms

from trace_core.grid import Box, Grid
from trace_core.occupancy import FREE, OCCUPIED, UNKNOWN, DistanceField, OccupancyGrid
from trace_core.snapshot import UNCERTAIN, MapSnapshot, SurfelSummary
from trace_planner import information
from trace_planner.costs import Clearance, limits, repulsion
from trace_planner.fields import Distances, Field, tensor
from trace_planner.motion import motion_of
from trace_planner.optimiser import Objective, Rollout, minimise
from trace_planner.paper import terms

GRID = Grid.covering(Box((-5, -5, -5), (5, 5, 5)), 0.5)
X = GRID.centres()[..., 0]


def constant(value):
    return Field(GRID, np.full(GRID.shape, value))


def cost(term, *waypoints):
    """The term for a free camera that starts at the origin. Missing coordinates are zero."""
    states = [np.pad(state, (0, 5 - len(state))) for state in ([0.0], *waypoints)]
    return float(term(Rollout(FLYER, tensor(np.array([states])), 1)))


def sensor(unsafe=0.0):
    return terms.Sensor((0.5, 1.0, 1.5), constant(unsafe), 15)


def test_raw_information_adds_the_four_sources():
    grid = Grid(np.zeros(3), np.ones(3), (8, 1, 1))
    kinds = [UNKNOWN, FREE, FREE, UNCERTAIN, OCCUPIED, OCCUPIED, OCCUPIED, OCCUPIED]
    surfels = SurfelSummary.empty(grid)
    surfels.number[5:, 0, 0], surfels.confidence[5:, 0, 0] = (9, 2, 3), (0.25, 0.95, 0.95)
    snapshot = MapSnapshot(
        grid, np.uint8(kinds).reshape(grid.shape), surfels, OccupancyGrid.unknown(grid)
    )
    raw = information.raw_information(snapshot).ravel()
    assert raw == pytest.approx([2, 0.5, 0, 0, 2, 3, 0.2, 0], abs=1e-6)


def test_target_distribution_spreads_two_voxels_into_free_space():
    raw, free = np.zeros((9, 9, 9)), np.ones((9, 9, 9), bool)
    raw[4, 4, 4], free[4:] = 7, False
    phi = information.target_distribution(raw, free)
    assert phi.sum() == pytest.approx(1)
    assert phi[2:4, 2:7, 2:7] == pytest.approx(1 / 50, rel=1e-3)
    assert phi[4, 4, 4] == phi[1, 4, 4] == pytest.approx(1e-4 / 729, rel=1e-3)
    assert information.target_distribution(raw, free & False) == pytest.approx(1 / 729)


def test_unsafe_distance_is_to_the_nearest_free_voxel():
    free = np.zeros((5, 5, 1), bool)
    assert not information.unsafe_distance(free, 0.2).any()
    free[0, 0] = True
    assert information.unsafe_distance(free, 0.2)[3, 4, 0] == pytest.approx(1.0)


def test_field_is_trilinear_inside_and_zero_beyond():
    grid = Grid(np.array([1.0, -2, 3]), np.array([0.2, 0.3, 0.5]), (4, 5, 6))
    field = Field(grid, grid.centres() @ (1, 2, 3))
    assert field(torch.tensor([[1.33, -1.2, 4.1], [9, 0, 4]])) == pytest.approx([11.23, 0])


@pytest.mark.parametrize("height", [1, 8])
def test_distances_equal_the_gates(height):
    rng = np.random.default_rng(0)
    grid = Grid(np.zeros(3), np.full(3, 0.05), (20, 15, height))
    field = DistanceField.of(grid, rng.random(grid.shape) > 0.03)
    points = rng.uniform(-0.3, 1.2, (200, 3))
    assert Distances(field)(tensor(points)).numpy() == pytest.approx(field.at(points), abs=1e-5)


def test_information_is_depleted_by_earlier_footprints_only_where_they_overlap():
    term = partial(terms.information, constant(0.1), sensor(), 0.6, 0.25)
    assert cost(term, [1], [1], [1]) == pytest.approx(-2 * 0.1 * (1 + 0.4 + 0.16) / 3)
    assert cost(term, [0, 0], [0, 3]) == pytest.approx(-0.2)
    overlap = math.exp(-0.5)
    assert cost(term, [0, 0], [0, 0.25]) == pytest.approx(-0.1 * (2 - 0.6 * overlap))


def test_overlap_is_weighted_by_both_points():
    term = partial(terms.information, constant(1), sensor(unsafe=0.1), 0.6, 0.25)
    assert cost(term, [0], [0]) == pytest.approx(-(2 - 0.6 * math.exp(-3)))


def test_gaze_is_the_weighted_mean_along_the_axis():
    assert cost(partial(terms.gaze, Field(GRID, X), sensor()), [1]) == pytest.approx(-2)
    assert cost(partial(terms.gaze, Field(GRID, X), sensor()), [1, 0, 0, math.pi]) == pytest.approx(
        0, abs=1e-5
    )
    assert cost(partial(terms.gaze, constant(2), sensor(0.2)), [1]) == pytest.approx(
        -2 * math.exp(-3)
    )


def test_repulsion_counts_all_pairs_but_not_the_start():
    assert cost(partial(repulsion, 0.3), [0], [0.3]) == pytest.approx((1 + math.exp(-0.5)) / 2)


def test_collision_terms_square_the_unsafe_distance():
    unsafe = Field(GRID, X)
    assert cost(partial(terms.waypoint_collision, unsafe), [1], [3]) == pytest.approx(5)
    assert cost(partial(terms.segment_collision, unsafe, 3), [4]) == pytest.approx((1 + 4 + 9) / 3)


def test_regularisers_and_barriers():
    assert cost(terms.translation, [3, 4], [3, 4, 1]) == pytest.approx(26)
    assert cost(partial(terms.turning, slice(3, 5)), [9, 0, 0, 1, 0.5]) == pytest.approx(1.25)
    assert cost(partial(terms.step_barrier, 2), [1], [1, 3, 4]) == pytest.approx(9)
    assert cost(
        partial(limits, motion_of(FLYER)), [0, 0, 0, 9, 1], [0, 0, 0, 0, -1.7]
    ) == pytest.approx(0.25)
    assert cost(partial(terms.box_barrier, GRID.box), [4], [8, -9]) == pytest.approx(25)


def test_clearance_is_free_with_room_to_spare_and_grows_into_a_wall():
    space = two_rooms()
    field = space.distances(space.grid.box)
    term, limit = Clearance(FLYER, field, 0.04), 0.025 + field.slack + FLYER.clearance
    assert cost(term, [limit + 0.05, 1.5, 1]) == 0
    assert cost(term, [limit + 0.02, 1.5, 1]) == pytest.approx(0.25, abs=1e-4)
    assert cost(term, [limit - 0.08, 1.5, 1]) == pytest.approx(3, abs=1e-4)


def test_clearance_holds_an_arm_to_its_joint_limits():
    space = OccupancyGrid.unknown(Grid.covering(Box((-1, -1, -1), (1, 1, 1.5)), 0.05))
    space.cells[:] = FREE
    term = Clearance(ARM, space.distances(space.grid.box), 0.01)
    beyond = np.append(READY[:6], ARM.upper[6] + 0.04)
    rollout = Rollout(ARM, tensor(np.array([[READY, READY], [READY, beyond]])), 1)
    assert term(rollout) == pytest.approx([0, 5], abs=1e-3)


def test_objective_gradient_matches_finite_differences():
    motion, bumps = motion_of(FLYER), np.cos(GRID.centres() @ (0.3, 0.2, 0.4)) + 1
    smooth = terms.Sensor((0.5, 1.0), Field(GRID, bumps / 50), 15)
    objective = Objective(
        lambda steps: motion.roll_out(torch.zeros(5), steps, 1),
        {
            "information": (1, partial(terms.information, Field(GRID, bumps), smooth, 0.6, 0.25)),
            "gaze": (2, partial(terms.gaze, Field(GRID, bumps), smooth)),
            "repulsion": (1, partial(repulsion, 0.3)),
            "at_rest": (80, partial(terms.box_barrier, GRID.box)),
        },
    )
    steps = tensor(np.random.default_rng(0).normal(0, 0.2, (1, 3, 5))).requires_grad_()
    (gradient,) = torch.autograd.grad(objective(steps).sum(), steps)
    nudges, steps = 1e-3 * torch.eye(15).view(15, 3, 5), steps.detach()
    slopes = (objective(steps + nudges) - objective(steps - nudges)) / 2e-3
    assert gradient.ravel().numpy() == pytest.approx(slopes.numpy(), abs=3e-3)
    assert objective(steps) == pytest.approx(sum(objective.costs(steps).values()))


def test_minimise_is_adam_with_decay_and_clipping_for_each_member():
    def bowl(controls):
        return (30 * (controls - 5).square()).sum((1, 2))

    starts = torch.tensor([[[0.0, 3.0]], [[4.0, 8.0]]])
    for start, result in zip(starts, minimise(bowl, starts, 15, 0.05), strict=True):
        variable, mean, variance = start.double().numpy(), 0, 0
        for step in range(1, 16):
            gradient = 60 * (variable - 5)
            gradient *= min(1, 10 / np.linalg.norm(gradient))
            mean, variance = 0.9 * mean + 0.1 * gradient, 0.999 * variance + 0.001 * gradient**2
            direction = mean / (1 - 0.9**step) / np.sqrt(variance / (1 - 0.999**step))
            variable = variable - 0.05 * 0.97 ** (step - 1) * direction
        assert result.numpy() == pytest.approx(variable, abs=1e-4)


def test_minimise_keeps_the_step_after_the_cheapest_when_the_cost_breaks():
    def cliff(controls):
        return torch.where(controls < 0.12, -controls, torch.nan).sum((1, 2))

    result = minimise(cliff, torch.zeros(1, 1, 1), 40, 0.05)
    assert float(result) == pytest.approx(0.05 * (1 + 0.97 + 0.97**2))


def test_minimise_can_keep_the_cheapest_itself():
    def ledge(controls):
        return torch.where(controls < 0.12, -controls, 50 - controls).sum((1, 2))

    start = torch.zeros(1, 1, 1)
    assert ledge(minimise(ledge, start, 40, 0.05)) > 49
    assert float(minimise(ledge, start, 40, 0.05, step_beyond=False)) == pytest.approx(0.05 * 1.97)
