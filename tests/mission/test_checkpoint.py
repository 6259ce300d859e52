import errno
import json
import os
import resource
import shutil
import signal

import numpy as np
import pytest

from trace_core.errors import InputError, MissionFault
from trace_io import checkpoint, shelf
from trace_io.checkpoint import Checkpoint
from trace_io.packing import pack, unpack
from trace_io.shelf import Shelved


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


def test_twins_share_what_has_not_changed_and_each_stands_alone(tmp_path):
    first = Checkpoint(tmp_path / "a")
    second = Checkpoint(tmp_path / "b", first)
    first.save(sample())
    second.save(sample(1))
    assert sum(path.stat().st_nlink == 1 for path in tmp_path.glob("b/*.bin")) == 2
    first.save(sample(2))
    shutil.rmtree(tmp_path / "a")
    assert_same(Checkpoint(tmp_path / "b").load(), sample(1))


def test_a_large_array_is_packed_and_only_its_changed_pieces_are_written(tmp_path):
    cells, store = np.zeros((40, 500, 500), np.uint8), Checkpoint(tmp_path)
    cells[:, 0, 0] = np.arange(40)
    store.save({"cells": cells})
    before = set(tmp_path.glob("*.bin"))
    cells[20, 7] = 1
    store.save({"cells": cells})
    after = set(tmp_path.glob("*.bin"))
    assert (len(after), len(after - before)) == (3, 1)
    assert sum(path.stat().st_size for path in after) < cells.nbytes / 100
    assert_same(Checkpoint(tmp_path).load(), {"cells": cells})


@pytest.mark.parametrize("shape", [(1,), (700,), (90, 3), (20, 14, 16), (3, 70, 2)])
def test_packing_keeps_every_bit_of_single_precision(shape):
    bits = np.random.default_rng(0).integers(2**32, size=shape, dtype=np.uint32)
    for given in (bits, bits & 0x7FFF8000):
        found = np.empty(shape, np.float32)
        unpack(pack(given.view(np.float32)), found)
        np.testing.assert_array_equal(found.view(np.uint32), given)


def test_what_is_shelved_goes_back_onto_the_shelf_and_outlives_the_folder(tmp_path):
    content = np.random.default_rng(0).bytes(40_000)
    Checkpoint(tmp_path / "a").save({"page": Shelved(content)})
    page = Checkpoint(tmp_path / "a").load()["page"]
    shutil.rmtree(tmp_path / "a")
    others = [Shelved(bytes([n]) * 20_000) for n in range(3)]  # They take the blocks that are free.
    assert isinstance(page, Shelved) and page.read() == content
    assert [set(each.read()) for each in others] == [{0}, {1}, {2}]


def test_a_full_disk_leaves_what_was_to_be_shelved_in_memory_and_says_so(monkeypatch, caplog):
    def refuse(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    own = shelf._Shelf()
    monkeypatch.setattr(shelf, "_shelf", lambda _: own)
    monkeypatch.setattr(os, "pwrite", refuse)
    assert [Shelved(content).read() for content in (b"one", b"two")] == [b"one", b"two"]
    assert caplog.text.count("No space left on device. Finished parts of the map stay in") == 1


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
            store.save(sample(1) | {"large": np.random.default_rng(0).random(10**6)})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert sorted(tmp_path.iterdir()) == files
    assert_same(Checkpoint(tmp_path).load(), sample())


def test_a_newer_format_is_refused_by_name(tmp_path):
    (tmp_path / "manifest.json").write_text('{"format": 3}')
    with pytest.raises(InputError, match="format 3"):
        Checkpoint(tmp_path).load()


@pytest.mark.parametrize(
    "entry",
    [
        ["<f4", [4_000_000_000, 62], None],
        ["<f4", [-40, -3], None],
        ["|O", [60], None],
        ["<f3", [160], None],
        ["<f4", [40, 3], ["../manifest"]],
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
    path.write_text(json.dumps({"format": 2, "sha256": checkpoint._seal(arrays), "arrays": arrays}))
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
