"""The surfel store, what is noted in it, and the keyframes."""

from dataclasses import replace

import numpy as np
import pytest
from mapping.stage import WALL, discs, photograph, random_surfels

from trace_core.errors import InputError
from trace_core.grid import Box, Grid
from trace_core.poses import compose, look_at
from trace_mapping import confidence
from trace_mapping.keyframes import Keyframe, Keyframes
from trace_mapping.raster import layout as at
from trace_mapping.store import AUXILIARY, SurfelStore, read, write


def assert_bounds_hold(store):
    index, surfels = store.held(), store.surfels()
    spheres = store.bounds[index // 256, :, index // 16 % 16]
    needed = np.linalg.norm(surfels.centres - spheres[:, :3], axis=1) + 3.3 * surfels.scales.max(1)
    assert (needed <= spheres[:, 3]).all()


@pytest.mark.parametrize("seed", range(3))
def test_surfels_keep_their_moments_and_auxiliaries_through_any_edits(seed):
    """Each surfel's number is written into its auxiliary attributes, and its x into its moments."""
    rng, store, every = np.random.default_rng(seed), SurfelStore(), random_surfels(4000, seed)
    added, alive = 0, set()
    for _ in range(25):
        new = np.arange(added, added + rng.choice([0, 1, 16, 17, 150]))
        added, alive = added + len(new), alive | set(new)
        auxiliary = np.repeat(np.float32(new)[:, None], AUXILIARY, 1)
        index = store.add(every._make(column[new] for column in every), auxiliary)
        assert not read(store.moments, index, 0, at.MOMENTS).any()
        write(store.moments, index, 0, np.repeat(read(store.params, index, 0, 1), at.MOMENTS, 1))
        gone = store.held()[
            rng.random(len(store)) < rng.choice([0, 0.05, 0.5, 1], p=[0.3] * 3 + [0.1])
        ]
        alive -= set(read(store.auxiliary, gone, 0, 1).ravel())
        store.remove(gone)
        if rng.random() < 0.6:
            store.tidy()
        if rng.random() < 0.2:
            saved, store = store, SurfelStore()
            store.restore(saved.state_dict())
            np.testing.assert_array_equal(store.bounds, saved.bounds)

        index = store.held()
        auxiliary = read(store.auxiliary, index, 0, AUXILIARY)
        numbers = auxiliary[:, 0].astype(int)
        assert len(store) == len(alive) and sorted(numbers) == sorted(alive)
        assert (auxiliary == numbers[:, None]).all()
        assert (read(store.moments, index, 0, at.MOMENTS) == every.centres[numbers, :1]).all()
        for got, column in zip(store.surfels(), every, strict=True):
            np.testing.assert_allclose(got, column[numbers], atol=1e-6)
        np.testing.assert_array_equal(store.ranks()[index], np.arange(len(index)))
        assert_bounds_hold(store)


def test_a_state_without_bounds_has_them_fitted():
    saved, store = SurfelStore(), SurfelStore()
    saved.add(random_surfels(300, 0))
    store.restore({name: array for name, array in saved.state_dict().items() if name != "bounds"})
    assert len(store) == 300
    assert_bounds_hold(store)


def test_tidying_closes_gaps_and_groups_neighbours():
    store = SurfelStore()
    for seed in range(100):
        store.add(random_surfels(10, seed))
    before = np.median(store.bounds[:6, 3])
    store.tidy()
    assert len(store.params) == 63 and np.median(store.bounds[:, 3]) < 0.5 * before


def credited(eyes, reach=5.0):
    store = SurfelStore()
    index = store.add(discs([[0, 0, 0]]))
    for eye in eyes:
        confidence.credit(store, index, np.float32([0.1]), compose(np.eye(3), np.array(eye)), reach)
    return store


@pytest.mark.parametrize(
    ("eyes", "expected"),
    [
        ([(0, 0, 4)], 0.2),
        ([(0, 0, 4)] * 2, 0.4),
        ([(2.4, 0, 3.2)], 0.2 * 0.8),
        ([(2.4, 0, 3.2), (-2.4, 0, 3.2)], 2 * 0.2 * 0.8 * np.exp(1 - 0.8)),
        ([(0, 0, 1)] * 2, 1),
        ([(0, 0, 6)], 0),
        ([(0, 0, 4), (0, 0, -1)], 0.2),
    ],
    ids=["head-on", "twice", "oblique", "varied", "capped", "out of reach", "from behind"],
)
def test_confidence_follows_the_published_formula(eyes, expected):
    assert credited(eyes).surfels().confidences[0] == pytest.approx(expected, abs=1e-6)


def test_the_summary_averages_each_voxels_surfels():
    store, grid = credited([(0, 0, 4), (0, 0, 2)]), Grid.covering(Box([-0.5] * 3, [1.5] * 3), 1)
    store.add(discs([[0.2, 0, 0], [1, 1, 1], [9, 0, 0], [-0.6, 0, 0]], (0.5, 0.5, 0.5, 0.5)))
    store.remove(store.add(discs([[1, 0, 0]])))
    summary = confidence.summary_of(confidence.sums(store, grid))
    assert summary.number.ravel().tolist() == [2, 0, 0, 0, 0, 0, 0, 1]
    first = np.hstack([field[0, 0, 0] for field in summary[1:7]])
    # confidence, normal, error, range, doubtful surfels and their normal
    np.testing.assert_allclose(first, [0.4, 0.5, 0, 0.5, 0.05, 1, 1, 1, 0, 0], atol=1e-6)


def test_a_keyframe_keeps_colour_exactly_and_depth_to_a_twentieth_of_a_millimetre():
    frame = photograph([WALL], look_at([0, 1, 0], [1, 0, 0]))
    frame.depth[0, :5] = 0, np.inf, 5.1, -1, 5
    kept = Keyframe.restored(Keyframe.of(frame).state_dict()).frame()
    frame.depth[0, :4] = 0
    np.testing.assert_allclose(kept.depth, frame.depth, atol=5e-5)
    np.testing.assert_equal((kept.color, kept.pose), (frame.color, frame.pose))
    assert kept.camera == frame.camera


@pytest.mark.parametrize(
    "fault", [{"color": None}, {"depth": np.ones((2, 2))}, {"pose": np.full((4, 4), np.inf)}]
)
def test_a_malformed_keyframe_is_refused(fault):
    with pytest.raises(InputError, match="keyframe"):
        Keyframe.of(replace(photograph([WALL]), **fault))


@pytest.mark.parametrize("offset", [0.0, 0.01])
def test_the_older_of_the_two_most_alike_keyframes_is_dropped(offset):
    views = [((0, 0, 0), (1, 0, 0)), ((0, 1, 0), (1, 1, 0)), ((0, 0, 0), (0, 1, 0))]
    views.append(((offset, 1, 0), (1, 1, 0)))
    frame = photograph([WALL])
    keyframes = Keyframes(
        Keyframe.of(replace(frame, pose=look_at(*view), time=i)) for i, view in enumerate(views)
    )
    keyframes.drop_most_redundant()
    assert [keyframe.time for keyframe in keyframes] == [0, 2, 3]
