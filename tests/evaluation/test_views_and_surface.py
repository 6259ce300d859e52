from types import SimpleNamespace

import numpy as np
import pytest
from simulator.worlds import FR3, FREE, GO2, ROOM, boxes, world_of

from trace_core.mesh import Mesh
from trace_eval.scores.ergodicity import Ergodicity
from trace_eval.scores.settings import EvaluationSettings
from trace_eval.scores.surface import score_surface
from trace_eval.scores.views import Views
from trace_mission.run_folder import RunFolder
from trace_mission.scoring import Scorer
from trace_mission.settings import Settings

QUICK = EvaluationSettings(views=12, samples=4000, lpips=False)
NOTHING = Mesh(np.empty((0, 3)), np.empty((0, 3), int), np.empty((0, 3), np.uint8))


def divided(tmp_path, gap):
    """A room whose far end, x > 4, lies behind a wall with a gap at y = 0, and a table."""
    wall, table = ((4, gap, 0), (4.1, 4, 2.5)), ((1, 3, 0.7), (2, 4, 0.75))
    return boxes(tmp_path / "room.ply", ROOM, wall, table)


@pytest.mark.parametrize(("scene", "robot"), [("room", FREE), ("room", GO2), ("tabletop", FR3)])
def test_views_show_surface_and_ignore_the_seed(scene, robot):
    first = Views(world_of(scene, robot, seed=1), robot, QUICK)
    more = Views(world_of(scene, robot, seed=2), robot, QUICK.model_copy(update={"views": 20}))
    assert len(first) == 12 and np.array_equal(first.poses, more.poses[:12])
    assert min(frame.measured().mean() for frame in more) >= 0.5


@pytest.mark.parametrize(
    ("robot", "gap", "passes"),
    [(FREE, 0.2, False), (FREE, 0.45, True), (GO2, 0.56, False), (GO2, 0.76, True)],
)
def test_the_workspace_ends_at_a_gap_too_narrow_for_the_body(tmp_path, robot, gap, passes):
    world = world_of(divided(tmp_path, gap), robot, start=(2, 1.5, int(robot is FREE)))
    eyes = robot.staging().workspace(world).draw(500, np.random.default_rng(0))[:, :3, 3]
    assert (eyes[:, 0] > 4.5).any() == passes


@pytest.mark.parametrize("robot", [FREE, GO2])
def test_what_each_robot_could_see(tmp_path, robot):
    world = world_of(divided(tmp_path, 0), robot, start=(2, 1.5, int(robot is FREE)))
    floor, under_table, on_table, sealed = (2, 2, 0), (1.5, 3.2, 0.7), (1.5, 3.5, 0.75), (5, 2, 0)
    points = np.array([floor, under_table, on_table, sealed])
    seen = robot.staging().workspace(world).sees(points, np.random.default_rng(0))
    assert seen.tolist() == [True, True, robot is FREE, False]


def test_the_arm_is_scored_on_the_objects_visible_faces_only(tmp_path):
    world = world_of(boxes(tmp_path / "cube.ply", ((0, 0, 0), (0.1, 0.1, 0.1))), FR3)
    cube = Mesh(world.subject.vertices, world.subject.triangles, None)
    scores = score_surface(world, cube, FR3.staging().workspace(world), QUICK)
    assert scores.metrics["completion"] == 1
    assert len(scores.samples) == pytest.approx(QUICK.samples * 5 / 6, rel=0.04)


def test_the_ergodic_metric_falls_only_as_keyframes_spread_like_the_test_views(tmp_path):
    world = world_of(divided(tmp_path, 1), FREE, start=(2, 1.5, 1))
    workspace = FREE.staging().workspace(world)
    metric, poses = Ergodicity(world, workspace), workspace.draw(500, np.random.default_rng(1))
    nothing, one, some, all_of_them = metric.along(poses, [0, 1, 30, len(poses)])
    assert nothing == pytest.approx(9) and nothing > one > some > 0.15 > all_of_them > 0
    assert metric.along(np.repeat(poses[:1], 30, 0), [30]) == pytest.approx([one])
    assert metric.along(poses[poses[:, 0, 3] < 3], [200])[0] > 2 * all_of_them


def test_surface_scores_of_known_meshes(tmp_path):
    world = world_of(boxes(tmp_path / "room.ply", ROOM))
    whole, workspace = world.scene.mesh(), FREE.staging().workspace(world)
    floor = whole._replace(
        triangles=whole.triangles[(whole.vertices[whole.triangles, 2] == 0).all(1)]
    )
    raised = floor._replace(vertices=floor.vertices + np.array([0, 0, 0.01]))
    scores = score_surface(world, raised, workspace, QUICK).metrics
    assert scores["completion"] == pytest.approx((24 + 20 * 0.03) / 98, abs=0.01)
    assert scores["accuracy_m"] == pytest.approx(0.01, abs=2e-4)
    # The ceiling is 2.5 m from the floor, and the walls 1.25 m on average.
    assert scores["chamfer_m"] == pytest.approx((24 * 2.5 + 50 * 1.25) / 98 / 2, abs=0.02)
    empty = score_surface(world, NOTHING, workspace, QUICK).metrics
    assert empty == {"completion": 0, "accuracy_m": None, "chamfer_m": None}


@pytest.mark.parametrize("protocol", ["reachable", "paper"])
def test_a_perfect_map(tmp_path, protocol):
    world = world_of(divided(tmp_path, 0), start=(2, 1.5, 1))

    def render(camera, pose):
        color, depth = world.scene.draw(camera, pose)
        return SimpleNamespace(color=color / 255, depth=depth)

    def evaluate(settings):
        scorer = Scorer(Settings(evaluation=settings), world, FREE)
        return scorer.score(folder, renderer, world.scene.mesh(), np.zeros(1), world.start[None])

    settings = QUICK.model_copy(update={"protocol": protocol})
    renderer, folder = SimpleNamespace(render=render), RunFolder(tmp_path)
    metrics, saved = evaluate(settings), folder.read_evaluation()
    assert metrics["psnr"] > 79 and metrics["depth_l1_m"] == 0
    assert (saved["poses"][:, 0, 3] < 4.2).all() and np.ptp(saved["poses"][:, 0, 3]) > 1.5
    elsewhere = world_of(tmp_path / "room.ply", start=(1, 1, 2))
    assert np.array_equal(Views(elsewhere, FREE, settings).poses, saved["poses"])
    # The paper counts the sealed end of the room too.
    samples = np.vstack([saved["seen"], saved["unseen"]])
    assert (samples[:, 0] > 4.2).any() == (protocol == "paper")
    assert Views(world, FREE, QUICK).probe(renderer, 3) > 79
    skipped = evaluate(EvaluationSettings(views=0))
    assert skipped.keys() == metrics.keys()
    assert (skipped["psnr"], skipped["completion"], skipped["collisions"]) == (None, None, 0)
