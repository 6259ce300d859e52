"""A map that keeps only its neighbourhood in memory, along a wall 20 m long."""

import numpy as np
import pytest
from mapping.stage import CAMERA, color_error, photograph, settings_of
from scipy.spatial import KDTree

from trace_core import poses
from trace_core.grid import Box, Grid
from trace_io.checkpoint import Checkpoint
from trace_mapping import meshing, surfel_map
from trace_mapping.anchors import Moves
from trace_mapping.keyframe_codec import Images, decode, encode
from trace_mapping.keyframes import Keyframe
from trace_mapping.surfel_map import SurfelMap

WALL = (1, -30, -9), (2, 30, 9)
PLACES = np.arange(0, 20, 0.5)
FRAMES = [photograph([WALL], poses.look_at([0, y, 0], [1, y, 0])) for y in PLACES]
GRID = Grid.covering(Box((0.1, -1, -1), (2.1, 21, 1)), 0.2)
RESIDENT = 6000
TURN = poses.look_at([0, 0, 0], [1, 0.1, 0]) @ poses.invert(poses.look_at([0, 0.2, 0], [1, 0.2, 0]))


def paged(**changes):
    return SurfelMap(settings_of("adaptive", resident_surfels=RESIDENT, **changes))


def walk(mapped, numbers=range(len(FRAMES))):  # noqa: B008
    for number in numbers:
        mapped.map_horizon([FRAMES[number]], [number // 10])
    return mapped


@pytest.fixture(scope="module")
def state():
    return walk(paged(harmonic_rate=0.5)).state_dict()


@pytest.fixture
def pair(state):
    """The same map twice: with its pages away, and with all in memory."""
    away, whole = paged(), paged()
    for each in (away, whole):
        each.restore(state)
    whole._near.gather()
    assert len(away._store) < len(away) / 2 and len(whole._store) == len(away)
    return away, whole


def assert_alike(one, other, tolerance):
    own, others = one.surfels(), other.surfels()
    gaps, order = KDTree(others.centres).query(own.centres)
    assert len(own.centres) == len(others.centres) and gaps.max() < 1e-4
    for found, expected in zip([*own, one.harmonics()], [*others, other.harmonics()], strict=True):
        np.testing.assert_allclose(found, expected[order], atol=tolerance)


def test_memory_follows_the_camera_and_a_revisit_finds_what_was_there():
    mapped, most = paged(), 0
    for number in range(len(FRAMES)):
        most = max(most, len(walk(mapped, [number])._store))
    assert most <= RESIDENT < len(mapped) / 3
    assert sum(not each.is_away for each in mapped._keyframes) < len(FRAMES) / 2
    whole = walk(SurfelMap(settings_of("adaptive", resident_surfels=None)))
    errors = [np.mean([color_error(each, frame) for frame in FRAMES]) for each in (mapped, whole)]
    assert errors[0] < 1.1 * errors[1] < 0.03
    assert mapped.map_horizon([FRAMES[2]]) < 20


def test_it_draws_sums_and_meshes_as_if_all_were_in_memory(pair, monkeypatch):
    away, whole = pair
    before = away._store.version, len(away._pages)
    along = poses.look_at([0, 20, 0], [1, 12, 0])
    for pose in (FRAMES[-1].pose, along, FRAMES[0].pose):
        found, expected = (each.render(CAMERA, pose) for each in pair)
        assert expected.opacity.mean() > 0.01
        np.testing.assert_allclose(found.color, expected.color, atol=0.01)
    for found, expected in zip(away.summary(GRID), whole.summary(GRID), strict=True):
        assert np.mean(np.abs(found - expected) > 1e-3) < 1e-3
    assert 500 < len(away.sample(1500).centres) < 1520
    assert (away._store.version, len(away._pages)) == before

    away.move(across := poses.look_at([0, 0, 0], [0, 1, 0]) @ poses.invert(FRAMES[0].pose))
    whole.move(across)  # Strips are cut along x.
    expected = whole.mesh()
    monkeypatch.setattr(meshing, "_STRIP", 5000)
    found = away.mesh()
    assert meshing.pieces(found).max() == 0
    assert len(found.vertices) == pytest.approx(len(expected.vertices), rel=0.002)
    assert (len(away._store), len(away)) == (0, len(whole))
    away.train(5)
    assert away.training_views == whole.training_views + 5


def test_pages_follow_closures_small_and_large_and_the_exposure(pair):
    nudge = poses.compose(np.eye(3), np.array([0.01, 0, 0]))
    for moves in (
        Moves(np.array([0, 1]), np.stack([nudge, TURN])),
        Moves(np.array([0]), nudge[None]),
    ):
        for each in pair:
            each.follow(moves)
    away, whole = pair
    assert 0 < sum(page.displacement() > 0 for page in away._pages) < len(away._pages)
    for part in (away._store, away._pages, whole._store):
        part.expose(np.float32([0.5, 1, 0.9]), np.float32([0.1, 0, 0]))
    assert_alike(away, whole, 2e-3)
    restored = paged()
    restored.restore(away.state_dict())
    assert_alike(restored, away, 0)


def test_training_reaches_the_keyframes_that_are_away(pair, monkeypatch):
    monkeypatch.setattr(surfel_map, "_BOUT", 10)
    away, _ = pair
    count = len(away)
    away.train(300)
    assert min(each.uses for each in away._keyframes) > 1
    assert len(away) == count > 2 * len(away._store)


def test_a_resumed_map_goes_on_alike_and_rewrites_only_its_neighbourhood(tmp_path, monkeypatch):
    monkeypatch.setattr(surfel_map, "_BOUT", 25)
    unbroken, resumed, checkpoint = walk(paged(), range(30)), paged(), Checkpoint(tmp_path)
    checkpoint.save(unbroken.state_dict())
    before = set(tmp_path.glob("*.bin"))
    resumed.restore(Checkpoint(tmp_path).load())
    checkpoint.save(walk(unbroken, [30]).state_dict())
    assert len(set(tmp_path.glob("*.bin")) - before) < 15 < len(before) / 3
    unbroken.render(CAMERA, FRAMES[0].pose)
    for each in (walk(unbroken, [31, 3, 4]), walk(resumed, [30, 31, 3, 4])):
        each.train(40)
    expected = unbroken.state_dict()
    for name, value in resumed.state_dict().items():
        np.testing.assert_array_equal(value, expected[name], name)


def test_a_second_visit_adopts_the_pages_and_keeps_only_its_own_neighbourhood(pair):
    earlier, mapped = pair[0], paged()
    count = len(earlier)
    mapped.adopt(earlier)
    assert len(mapped._store) <= RESIDENT < len(mapped) == count
    nearer = photograph([WALL, ((0.6, 0.8, -0.2), (0.7, 1.2, 0.2))], FRAMES[2].pose)
    mapped.map_horizon([nearer] * 2)
    assert len(mapped._store) <= RESIDENT
    assert [mapped.keyframe(number).mask is not None for number in (2, 20)] == [True, False]


def test_a_rounded_map_takes_a_third_of_its_memory_on_disk(tmp_path):
    mapped = walk(paged(views_per_keyframe=5), range(6))
    Checkpoint(tmp_path).save(mapped._store.state_dict())
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 70 * len(mapped)


@pytest.mark.parametrize(
    ("shape", "step"), [((1, 1), 1), ((33, 70), 1), ((40, 9), 16), ((5, 5), 0)]
)
def test_images_come_back_bit_for_bit(shape, step):
    rng = np.random.default_rng(0)
    depth = rng.integers(2**16, size=shape, dtype=np.uint16) * np.uint16(step)
    ignored = rng.integers(2, size=shape if step == 1 else (0, 0), dtype=np.uint8)
    images = Images(rng.integers(256, size=(3, *shape), dtype=np.uint8), depth, ignored)
    for found, expected in zip(decode(encode(images), *shape), images, strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


def test_a_keyframe_that_was_away_has_its_latest_mask_and_its_depth_to_a_thousandth():
    frame = photograph([WALL], poses.look_at([0, 0, 0], [1, 1, 0]))
    keyframe = Keyframe.of(frame)
    keyframe.round_depth()
    keyframe.put_away()
    keyframe.ignore(np.eye(2, 1))
    keyframe.put_away()
    found = keyframe.frame()
    assert found.mask[24:].all() and not found.mask[:24].any()
    np.testing.assert_array_equal(found.color, frame.color)
    np.testing.assert_allclose(found.depth[24:], frame.depth[24:], atol=1.5e-3)
