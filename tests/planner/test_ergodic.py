"""The ergodic cost, the record of dwell, and the tour."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from planner.planner_maps import CAMERA, FLYER, fill, snapshot_of, two_rooms, unexplored_corner

from trace_core.grid import Box, Grid
from trace_core.occupancy import FREE, OCCUPIED, UNKNOWN, OccupancyGrid
from trace_core.trajectory import Plan
from trace_planner.fields import tensor
from trace_planner.optimiser import Rollout
from trace_planner.settings import TraceSettings
from trace_planner.trace.dwell import FLOOR, DwellModel
from trace_planner.trace.ergodic import Ergodic
from trace_planner.trace.information_model import COARSE, UNEXPLORED, Targets
from trace_planner.trace.planner import CoveragePlanner, TracePlanner
from trace_planner.trace.terms import travel
from trace_planner.trace.tour import plan_tour

QUICK = TraceSettings(starts=2, iterations=3, targets=64)
START = np.array([1.5, 2.0, 1.0, 3.0, 0.0])


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def reference(model, targets, directions, dwell, visible, rollout):
    """The cost as the manual gives it, with edges that rise over 0.3 rad from 0.1 outside."""
    offsets = tensor(targets.points) - rollout.position[:, :, None]
    metres = offsets.norm(dim=-1)
    rays = offsets / metres[..., None]
    x, y, z = (rays @ rollout.rotation).unbind(-1)
    added = tensor(visible) * model.footprint(metres)
    for aside, half in zip((x, y), np.arctan(CAMERA.half_extent), strict=True):
        rise = ((z * np.sin(half) - aside.abs() * np.cos(half) + 0.1) / 0.3).clamp(0, 1)
        added = added * rise**2 * (3 - 2 * rise)
    cosine = (-rays * tensor(targets.normals)).sum(-1).relu()
    kernel = (1 + (rays * tensor(directions)).sum(-1)) ** 2 / 4
    added = added * torch.where(torch.tensor(targets.kinds == COARSE), cosine * kernel, 1)
    turns = rollout.axes.diff(dim=1).norm(dim=-1, keepdim=True)
    added = (2 * added / (1 + (turns * 0.05 / 0.03) ** 2)).sum(1)
    return ((1 + added / tensor(dwell)).rsqrt() - 1) @ tensor(targets.weight)


def test_the_kernel_has_the_cost_and_gradient_of_a_plain_reference():
    rng, count = np.random.default_rng(0), 300
    kinds = rng.choice([COARSE, UNEXPLORED], count)
    normals, directions = unit(rng.normal(size=(2, count, 3)))
    normals *= (kinds == COARSE)[:, None]
    targets = Targets(rng.normal(size=(count, 3)) * 2, normals, kinds, *rng.random((2, count)))
    model, dwell = DwellModel(QUICK, FLYER, CAMERA), rng.uniform(0.01, 1, count)
    term = Ergodic(model, targets, directions, dwell, CAMERA.half_extent)
    term.visible = rng.random((2, 4, count), np.float32)
    term.soften(0.1, 0.3)
    states = tensor(rng.normal(size=(2, 5, 5)) / 2).requires_grad_()
    slow = partial(reference, model, targets, directions, dwell, term.visible)
    costs = [cost(Rollout(FLYER, states, 1)) for cost in (partial(term, 2, 0.05), slow)]
    gradients = [torch.autograd.grad(cost @ torch.tensor([1.0, 3]), states)[0] for cost in costs]
    assert costs[1].max() < -0.2
    torch.testing.assert_close(*costs, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-3)


def test_dwell_adds_up_over_the_mission_by_range_and_direction():
    snapshot, model = snapshot_of(two_rooms(), built=False), DwellModel(QUICK, FLYER, CAMERA)
    model.begin(snapshot)

    def dwell(*origin):
        way = unit(np.subtract([(0.05, 1.5, 1.1)], origin))
        targets = model.probe(snapshot, np.array([origin]), way[None])[0]
        return model.dwell(snapshot, targets, way)[0] - FLOOR

    assert dwell(1.55, 1.5, 1.1) == 0
    view = FLYER.camera_poses(np.array([[1.55, 1.5, 1.1, np.pi, 0]]))
    for views in (1, 2):
        model.absorb(replace(snapshot, keyframe_poses=view))
        assert dwell(1.55, 1.5, 1.1) == pytest.approx(views * model.footprint(1.5), rel=0.05)
    slanted = dwell(0.55, 1.5 + 0.5 * np.sqrt(3), 1.1)
    assert slanted == pytest.approx(0.75**2 * dwell(1.55, 1.5, 1.1), rel=0.1)


def test_a_tour_is_nearly_the_shortest_and_is_kept():
    rng = np.random.default_rng(0)
    for points in rng.random((20, 7, 2)):
        seconds = np.linalg.norm(points[:, None] - points, axis=-1)
        tours = np.pad(list(itertools.permutations(range(1, 7))), ((0, 0), (1, 0)))
        tour = plan_tour(seconds, np.ones(6), [])
        assert sorted(tour) == list(range(1, 7))
        shortest = seconds[tours[:, :-1], tours[:, 1:]].sum(1).min()
        assert seconds[[0, *tour[:-1]], tour].sum() < 1.2 * shortest
        assert plan_tour(seconds, np.ones(6), tour) == tour


def corridor(*unknown):
    """24 m along x, with unknown stretches."""
    space = OccupancyGrid.unknown(Grid.covering(Box((0, 0, 0), (24, 1.2, 1.2)), 0.05))
    space.cells[:] = OCCUPIED
    space.cells[1:-1, 1:-1, 1:-1] = FREE
    for lower, upper in unknown:
        fill(space, (lower, 0, 0), (upper, 2, 2), UNKNOWN)
    return snapshot_of(space)


def test_trace_comes_back_for_what_it_left_beyond_its_search():
    planner, snapshot = TracePlanner(QUICK, FLYER, CAMERA, 0), corridor((0, 2))
    for x in (3, 7, 11, 15):
        state = np.array([x, 0.6, 0.6, 0, 0])
        plan = planner.plan(snapshot, state)
    assert plan.waypoints[-1, 0] < 12


@pytest.mark.parametrize(("seconds_left", "heads_east"), [(np.inf, False), (15, True)])
def test_trace_clears_a_dead_end_first_unless_time_is_short(seconds_left, heads_east):
    snapshot = replace(corridor((0, 0.6), (9, 24)), seconds_left=seconds_left)
    settings = QUICK.model_copy(update={"tour_share": 0.05})
    plan = TracePlanner(settings, FLYER, CAMERA, 0).plan(snapshot, np.array([4, 0.6, 0.6, 0, 0]))
    assert (plan.waypoints[-1, 0] > 4) == heads_east


def test_trace_drops_a_link_that_leads_nowhere():
    planner, snapshot = TracePlanner(QUICK, FLYER, CAMERA, 0), corridor((0, 2))
    planner.plan(snapshot, np.array([6, 0.6, 0.6, 0, 0]))
    state = planner.state_dict()
    hubs, links = state["survey.regions.hubs"], np.pad(state["survey.regions.links"], (0, 1))
    # A rich region out of reach, which seems a step away from the robot's own.
    links[0, -1] = links[-1, 0] = 0.01
    state["survey.regions.hubs"] = np.vstack([hubs, (-20, 0.6, 0.6, 0, 0)])
    state["survey.regions.links"] = links
    state["survey.best"] = np.vstack([state["survey.best"], (2.2, 0.6, 0.6, 0, 0)])
    state["survey.gains"] = np.append(state["survey.gains"], 1.0)
    state["survey.tour"] = np.array([len(hubs)])
    planner.restore(state)
    assert planner.plan(snapshot, hubs[0]).waypoints[-1, 0] < 5
    assert not planner.state_dict()["survey.regions.links"][-1].any()


def test_trace_is_done_only_when_all_is_seen_from_near():
    for metres, done in ((3, False), (0.5, True)):
        planner = TracePlanner(QUICK, FLYER, CAMERA, 0)
        assert not planner.done
        plan = planner.plan(snapshot_of(two_rooms(), seen_from=metres), START)
        assert (plan is None, planner.done) == (done, done)


def test_trace_sets_off_the_way_that_it_arrives():
    settings, firsts = TraceSettings(starts=1, targets=64), []
    for aside in (-0.5, 0.5):
        last = Plan(np.stack([START - (0, 0, aside, 0, 0), START]), np.zeros(2, bool))
        snapshot = replace(unexplored_corner(), ahead=FLYER.trajectory(last))
        firsts.append(TracePlanner(settings, FLYER, CAMERA, 0).plan(snapshot, START).waypoints[2])
    assert firsts[0][2] < firsts[1][2] - 0.1


def test_travel_costs_the_way_less_a_refund_on_progress():
    ways = [[0, 1, 2], [0, 0, 0], [0, -1, 0]]
    states = tensor(np.array(ways)[..., None] * np.array([1, 0, 0, 0.5, 0]))
    pace, goals = np.array([2, 2, 2, 0, 0]), np.tile([2.0, 0, 0, 0, 0], (3, 1))
    costs = travel(pace, goals, 0.5, Rollout(FLYER, states, 1))
    assert costs.numpy() == pytest.approx([2, 0, 4], abs=0.03)


def test_trace_carries_on_from_a_checkpoint_without_dwell_or_tour():
    old, new = (kind(QUICK, FLYER, CAMERA, 0) for kind in (CoveragePlanner, TracePlanner))
    state = old.plan(unexplored_corner(), START).waypoints[-1]
    new.restore(old.state_dict())
    assert new.plan(unexplored_corner(), state).costs["ergodic"] < 0
