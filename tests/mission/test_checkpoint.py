import errno
import json
import os
import resource
import signal

import numpy as np
import pytest

from trace_core.errors import InputError, MissionFault
from trace_io import checkpoint
from trace_io.checkpoint import Checkpoint


def sample(version=0):
    rng = np.random.default_rng(1)
    return {
        "keyframe": rng.integers(0, 255, (20, 30, 3), np.uint8),
        "surfels": (rng.random((40, 6), np.float32) + version)[:, ::2],
        "version": np.array(version),
        "empty": np.zeros((0, 5)),
        "twin": np.zeros(3, bool),
        "other twin": np.zeros(3, bool),
        "text": np.array("é"),
    }


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        np.testing.assert_array_equal(found[name], value, strict=True)


def test_arrays_come_back_as_separate_writable_copies(tmp_path):
    assert Checkpoint(tmp_path).load() is None
    Checkpoint(tmp_path).save(sample())
    state = Checkpoint(tmp_path).load()
    assert_same(state, sample())
    state["twin"][:] = True
    assert not state["other twin"].any()


def test_only_what_changed_is_written_and_nothing_piles_up(tmp_path):
    Checkpoint(tmp_path).save(sample())
    before = {path.name: path.stat().st_ino for path in tmp_path.glob("*.bin")}
    (tmp_path / ".left-by-a-crash.partial.bin").touch()
    resumed = Checkpoint(tmp_path)
    resumed.load()
    resumed.save(sample(1))
    after = {path.name: path.stat().st_ino for path in tmp_path.glob("*.bin")}
    assert len(after) == len(before)
    assert len(after.items() - before.items()) == 2


def test_objects_are_never_stored(tmp_path):
    with pytest.raises(TypeError, match="not plain data"):
        Checkpoint(tmp_path).save({"thing": np.array([{}])})


def test_a_death_at_any_step_of_a_save_leaves_one_whole_checkpoint(tmp_path, monkeypatch):
    versions = []
    for moment in range(8):
        store = Checkpoint(tmp_path / str(moment))
        store.save(sample())
        countdown = iter(range(moment))
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", lambda _, countdown=countdown: next(countdown))
            try:
                store.save(sample(1))
            except (StopIteration, RuntimeError):
                assert moment < 5
        state = Checkpoint(tmp_path / str(moment)).load()
        versions.append(int(state["version"]))
        assert_same(state, sample(versions[-1]))
    assert versions == [0, 0, 0, 0, 1, 1, 1, 1]


def test_a_write_that_the_system_refuses_leaves_the_last_checkpoint_and_says_so(tmp_path):
    store = Checkpoint(tmp_path)
    store.save(sample())
    files = sorted(tmp_path.iterdir())
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, limits[1]))
    try:
        with pytest.raises(
            MissionFault, match=f"{os.strerror(errno.EFBIG)}. The last one is still"
        ):
            store.save(sample(1) | {"large": np.ones(10**6)})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert sorted(tmp_path.iterdir()) == files
    assert_same(Checkpoint(tmp_path).load(), sample())


def test_a_newer_format_is_refused_by_name(tmp_path):
    (tmp_path / "manifest.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="format 2"):
        Checkpoint(tmp_path).load()


@pytest.mark.parametrize(
    "entry",
    [
        ["<f4", [4_000_000_000, 62], None],
        ["<f4", [-40, -3], None],
        ["|O", [60], None],
        ["<f3", [160], None],
        ["<f4", [40, 3], "../manifest"],
        ["<f4", "40", None],
        [["<f4"], [40, 3], None],
        ["<U0", [2**39], None],
        7,
    ],
)
def test_a_well_sealed_manifest_that_lies_is_not_whole(tmp_path, entry):
    Checkpoint(tmp_path).save(sample())
    path = tmp_path / "manifest.json"
    arrays = json.loads(path.read_text())["arrays"]
    arrays["surfels"] = entry if entry == 7 else [*entry[:2], entry[2] or arrays["surfels"][2]]
    path.write_text(json.dumps({"format": 1, "sha256": checkpoint._seal(arrays), "arrays": arrays}))
    assert Checkpoint(tmp_path).load() is None


def test_fuzzed_files_give_the_true_state_or_none_or_a_clear_error(tmp_path):
    Checkpoint(tmp_path).save(sample())
    rng = np.random.default_rng(0)
    blobs = sorted(path for path in tmp_path.glob("*.bin") if path.stat().st_size)
    refused = 0
    for trial in range(600):
        path = tmp_path / "manifest.json" if trial % 3 else blobs[rng.integers(len(blobs))]
        whole = path.read_bytes()
        cut = int(rng.integers(len(whole)))
        noise = bytes(rng.choice(list(b'0129-e.[]{}",: \0\xff'), rng.integers(4)).tolist())
        path.write_bytes(whole[:cut] + noise + whole[cut + rng.choice([0, 1, 3, 9999]) :])
        try:
            state = Checkpoint(tmp_path).load()
        except InputError as error:
            assert "format" in str(error)
            state = None
        refused += state is None
        if state is not None:
            assert_same(state, sample())
        path.write_bytes(whole)
    assert refused > 500
