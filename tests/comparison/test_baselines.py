from dataclasses import replace

import numpy as np
import pytest
from planner.planner_maps import ARM, CAMERA, CASES, DOG, FLYER, fill, snapshot_of, two_rooms

from trace_core import poses
from trace_core.errors import InputError
from trace_core.occupancy import FREE, OCCUPIED, UNKNOWN
from trace_core.snapshot import Rendering
from trace_mission.config import load_settings
from trace_planner.baselines import catalogue, regions, scores
from trace_planner.baselines.base import Situation
from trace_planner.baselines.candidates import candidate_views
from trace_planner.baselines.captures import at_random
from trace_planner.baselines.settings import NAMES, BaselineSettings
from trace_planner.baselines.viewpoints.flying import ThroughVoxels
from trace_planner.baselines.viewpoints.reaching import Reaching
from trace_robots.gate import Gate
from trace_robots.platforms.free.model import FreeCamera
from trace_robots.settings import GateSettings

HERE = CASES["free"][3]


class Screen:
    """A map that shows one depth and confidence in every view, and one of two surfels."""

    def __init__(self, depth=1.5, confidence=1.0, keyframes=()):
        self.depth, self.confidence, self.keyframes = depth, confidence, keyframes

    def render(self, camera, pose):
        ones = np.ones((camera.height, camera.width), np.float32)
        return Rendering(None, self.depth * ones, None, ones, self.confidence * ones)

    def fisher(self, camera, pose):
        return np.array([int(pose[0, 2] > 0)]), np.full((1, 4), 3.0)

    def keyframe_poses(self):
        return np.reshape(self.keyframes, (-1, 4, 4))

    def __len__(self):
        return 2


def settings_for(robot, **changes):
    return load_settings(overrides={"robot": robot, "planner.baselines": changes}).planner.baselines


def plan_of(name, robot="free", seed=0, **changes):
    body, camera, draw, state = CASES[robot]
    snapshot = replace(draw(), renderer=Screen())
    planner = catalogue.build(name, settings_for(robot, **changes), body, camera, seed)
    return planner.plan(snapshot, state), snapshot, planner


def situation_of(snapshot, renderer=None, **changes):
    snapshot = replace(snapshot, renderer=renderer)
    viewpoints = ThroughVoxels(FLYER, HERE, snapshot)
    everywhere, rng = np.ones(snapshot.grid.shape, bool), np.random.default_rng(0)
    return Situation(BaselineSettings(**changes), CAMERA, snapshot, viewpoints, everywhere, rng)


def facing(*yaws):
    return FLYER.camera_poses(np.array([(1.5, 1.5, 1.0, yaw, 0) for yaw in yaws]))


@pytest.mark.parametrize(
    ("name", "robot"),
    [(name, "free") for name in NAMES if name != "fisherrf"]
    + [("activegs", "go2"), ("frontier", "go2")],
)
def test_goes_through_the_door_to_what_is_unexplored_and_the_gate_passes_it(name, robot):
    plan, snapshot, _ = plan_of(name, robot)
    body, _, _, state = CASES[robot]
    assert np.array_equal(plan.waypoints[0], state)
    assert plan.waypoints[-1, 0] > 3.05
    assert Gate(body, GateSettings()).check(snapshot.space, body.trajectory(plan)).blocked is None


@pytest.mark.parametrize(
    ("name", "count"), [("activegs", 1), ("activegs-uniform", 10), ("activegs-random", 10)]
)
@pytest.mark.parametrize("targeted", [30, 0])
def test_variants_share_the_goal_and_differ_in_their_frames(name, count, targeted):
    plan = plan_of(name, targeted=targeted, safe_paths=False)[0]
    goal = plan_of("activegs", targeted=targeted, safe_paths=False)[0].waypoints[-1]
    keyframes = FLYER.trajectory(plan).keyframes
    assert keyframes.sum() == count and keyframes[-1] and not plan.senses_in_transit
    assert np.allclose(FLYER.camera_poses(plan.waypoints[-1]), FLYER.camera_poses(goal))


def test_random_views_are_taken_in_a_short_order_only_where_turning_takes_time():
    instant = FreeCamera(FLYER.settings.model_copy(update={"turn_rate": None}))
    route, turned = np.array([HERE, HERE + np.array([1, 0, 0, 1, 0])]), {FLYER: 0, instant: 0}
    for seed in range(5):
        looks = []
        for body in turned:
            situation = situation_of(snapshot_of(two_rooms()))
            situation.viewpoints.robot = body
            plan = at_random(replace(situation, rng=np.random.default_rng(seed)), route)
            turned[body] += poses.steps(body.camera_poses(plan.waypoints))[1].sum()
            looks.append(np.sort(body.place(plan.waypoints[plan.views]).rotation[..., 2], axis=0))
        assert np.allclose(*looks)
    assert turned[FLYER] < 0.8 * turned[instant]


def test_the_go2_walks_the_way_that_it_faces():
    waypoints = plan_of("activegs", "go2")[0].waypoints
    steps = np.diff(waypoints, axis=0)
    long = np.hypot(*steps[:, :2].T) > 0.25
    assert long.any()
    assert np.allclose(poses.wrap(np.arctan2(steps[:, 1], steps[:, 0]) - waypoints[1:, 2])[long], 0)


@pytest.mark.parametrize("safe_paths", [True, False])
def test_the_arms_views_are_checked_only_with_safe_paths(safe_paths):
    _, _, draw, state = CASES["fr3"]
    snapshot = draw()
    arm = Reaching(ARM, state, snapshot, settings_for("fr3", safe_paths=safe_paths))
    places = np.random.default_rng(0).choice(len(arm.positions), 40)
    goals = arm.states(places, regions.unit((0.5, 0, 0.1) - arm.positions[places]))
    ways = [np.linspace(state, goal, 20) for goal in goals if np.isfinite(goal).all()]
    assert len(ways) > 3
    assert (ARM.margins(snapshot.space, np.vstack(ways)).min() > -0.003) == safe_paths


def test_inverse_kinematics_finds_the_view_or_says_that_there_is_none():
    _, _, draw, state = CASES["fr3"]
    arm = Reaching(ARM, state, draw(), settings_for("fr3", safe_paths=False))
    wanted = np.array([(0.4, 0.2, 0.5), (0.9, 0.65, 0.8)])
    places = np.linalg.norm(arm.positions - wanted[:, None], axis=2).argmin(1)
    aims = regions.unit((0.5, 0, 0.1) - arm.positions[places])
    near, far = arm.states(places, aims)
    position, rotation, _ = ARM.place(near)
    assert np.allclose(position, arm.positions[places[0]], atol=0.01)
    assert rotation[:, 2] @ aims[0] > 0.995
    assert np.isnan(far).all()


def test_candidates_face_a_region_from_its_cone_or_lie_close_by():
    snapshot = snapshot_of(two_rooms())
    cell = snapshot.grid.index(np.array([0.05, 1.5, 1.0]))
    snapshot.surfels.doubtful[tuple(cell)] = 6
    snapshot.surfels.doubtful_normal[tuple(cell)] = (0.3, 0, 0)
    snapshot.surfels.doubtful[5, 0, 5] = 5
    situation = situation_of(snapshot)
    found = regions.frontiers_and_unconfident(snapshot, situation.focus)
    assert np.array_equal(found.cells, [cell]) and np.allclose(found.normals, (1, 0, 0))

    _, states = candidate_views(situation, found)
    offsets = snapshot.grid.centres(cell) - states[:5, :3]
    distances = np.linalg.norm(offsets, axis=1)
    assert len(states) == 100
    assert np.allclose(FLYER.place(states[:5]).rotation[..., 2], offsets / distances[:, None])
    assert ((distances >= 0.3) & (distances <= 2) & (-offsets[:, 0] >= distances / 2)).all()
    assert np.linalg.norm(states[5:, :3] - HERE[:3], axis=1).max() <= 0.5


@pytest.mark.parametrize("seed", range(3))
def test_fisherrf_does_not_face_a_frontier_from_behind_a_wall(seed):
    space = two_rooms()
    fill(space, (4, 0, 0), (6, 3, 2), UNKNOWN)
    planner = catalogue.build("fisherrf", BaselineSettings(), FLYER, CAMERA, seed)
    goal = planner.plan(replace(snapshot_of(space), renderer=Screen()), HERE).waypoints[-1]
    position, rotation, _ = FLYER.place(goal)
    (x, y, _), (dx, dy, _) = position, rotation[:, 2]
    beyond_the_wall, through_the_door = x > 3.05, dx > 0 and 0.4 < y + (3 - x) / dx * dy < 1.2
    assert beyond_the_wall or through_the_door


@pytest.mark.parametrize(
    ("depth", "confidence", "expected"), [(2.0, 0.25, 0.75 * 2 / 5), (6.0, 0, 0), (0, 0, 0.5)]
)
def test_utility_of_unsure_distant_and_missing_surface(depth, confidence, expected):
    situation = situation_of(snapshot_of(two_rooms()), Screen(depth, confidence))
    assert scores.confidence_utility(situation, facing(0)) == pytest.approx([expected])


def test_a_known_opening_is_worth_nothing():
    space = two_rooms()
    fill(space, (0, 0, -1), (0.2, 3, 2), FREE)
    situation = situation_of(snapshot_of(space), Screen(0, 0))
    view = FLYER.camera_poses(np.array([(0.5, 1.5, 1.0, np.pi, 0)]))
    assert scores.confidence_utility(situation, view) == [0]


@pytest.mark.parametrize(("depth", "visible"), [(1.2, 1), (0.8, 0)])
def test_an_unexplored_voxel_counts_only_in_view_and_before_the_surface(depth, visible):
    snapshot = snapshot_of(two_rooms())
    snapshot.voxels[tuple(snapshot.grid.index(np.array([2.5, 1.5, 1.05])))] = UNKNOWN
    utilities = scores.confidence_utility(
        situation_of(snapshot, Screen(depth)), facing(0, 2, np.pi)
    )
    assert utilities == pytest.approx([visible * 1000 / snapshot.voxels.size, 0, 0])


def test_voxels_that_a_keyframe_failed_to_explore_are_given_up_for_good():
    snapshot = snapshot_of(two_rooms())
    snapshot.voxels[12, 7, 5] = UNKNOWN

    def best_share(planner, *keyframes):
        renderer = Screen(keyframes=keyframes)
        return -planner.plan(replace(snapshot, renderer=renderer), HERE).costs["utility"]

    planner, twin = (
        catalogue.build("activegs", BaselineSettings(), FLYER, CAMERA, 0) for _ in "ab"
    )
    assert best_share(planner, facing(np.pi)) > 0
    assert best_share(planner, facing(0)) == 0
    twin.restore(planner.state_dict())
    assert best_share(twin, facing(np.pi)) == 0


def test_fisher_score_divides_by_what_the_keyframes_hold():
    renderer = Screen(keyframes=facing(0, 0.1))
    situation = situation_of(snapshot_of(two_rooms()), renderer, fisher_prior=32, resolution=0.25)
    assert scores.fisher_utility(situation, facing(0, np.pi)) == pytest.approx([12 / 8, 12 / 2])


def test_a_wall_blocks_the_line_of_sight_but_the_target_itself_does_not():
    snapshot = snapshot_of(two_rooms())
    cells = snapshot.grid.index(np.array([(5, 2, 1), (2.9, 2, 1), (2, 1, 1)]))
    assert snapshot.voxels[tuple(cells[1])] == OCCUPIED
    assert regions.in_sight(snapshot, np.tile(HERE[:3], (3, 1)), cells).tolist() == [0, 1, 1]


def test_a_frontier_is_visited_once_also_across_a_checkpoint():
    snapshot = snapshot_of(two_rooms())
    snapshot.voxels[7, 7, 5] = UNKNOWN
    state = None
    for visit in range(7):
        planner = catalogue.build("frontier", BaselineSettings(), FLYER, CAMERA, 0)
        if state:
            planner.restore(state)
        assert (planner.plan(snapshot, HERE) is None) == (visit == 6)
        state = planner.state_dict()


def test_naruto_watches_its_target_on_the_way_and_stops_when_all_is_certain():
    plan, _, planner = plan_of("naruto")
    moving = np.flatnonzero(np.linalg.norm(np.diff(plan.waypoints[:, :3], axis=0), axis=1) > 1e-6)
    position, rotation, _ = FLYER.place(plan.waypoints[moving])
    across = np.eye(3) - rotation[:, :, 2, None] * rotation[:, None, :, 2]
    target = np.linalg.solve(across.sum(0), np.einsum("nij,nj->i", across, position))
    assert np.abs(np.einsum("nij,nj->ni", across, target - position)).max() < 0.02
    assert 3 < target[0] < 4.4 and target[1] > 2
    assert planner.plan(snapshot_of(two_rooms()), HERE) is None


def test_a_restored_planner_makes_the_same_next_plan():
    first, snapshot, planner = plan_of("activegs-random")
    twin = catalogue.build("activegs-random", BaselineSettings(), FLYER, CAMERA, 0)
    twin.restore(planner.state_dict())
    second = planner.plan(snapshot, HERE).waypoints
    assert np.array_equal(twin.plan(snapshot, HERE).waypoints, second)
    assert not np.array_equal(second, first.waypoints)


def test_what_a_planner_cannot_do_is_named():
    with pytest.raises(InputError, match="naruto cannot move the robot go2, only one that flies"):
        catalogue.build("naruto", BaselineSettings(), DOG, CAMERA, 0)
    planner = catalogue.build("fisherrf", BaselineSettings(), FLYER, CAMERA, 0)
    with pytest.raises(InputError, match="needs the surfel map"):
        planner.plan(snapshot_of(two_rooms()), HERE)
