"""No command replaces a result with a poorer one unasked."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import trimesh
from PIL import Image

from trace_core.errors import MissionFault
from trace_io.checkpoint import Checkpoint
from trace_io.files import unused_name
from trace_mission import load_settings, run_mission
from trace_mission.loop import Loop
from trace_mission.run_folder import RunFolder
from trace_sim_bridge.sources import fingerprint


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


def results(run):
    return {p.name: p.read_bytes() for p in run.iterdir() if p.is_file() and p.suffix != ".yaml"}


def metrics_of(run):
    return json.loads((run / "metrics.json").read_text())


def delete(folder):
    shutil.rmtree(folder)


def damage(folder):
    largest = max(folder.glob("*.bin"), key=lambda path: path.stat().st_size)
    largest.write_bytes(b"\xff" * largest.stat().st_size)


def age(folder):
    state = Checkpoint(folder).load()
    Checkpoint(folder).save(state | {"clock.move": state["clock.move"] - 1})


@pytest.mark.parametrize(
    ("spoil", "cause"), [(delete, "missing"), (damage, "damaged"), (age, "older than they are")]
)
def test_results_without_their_checkpoint_are_not_resumed(cli, run, spoil, cause):
    spoil(run / "checkpoint")
    before = results(run), (run / "config.yaml").read_text()
    result = cli("run", "--resume", "--budget", 20, "--out", run)
    assert result.code == 2
    assert cause in result.err and "another output folder" in result.err
    assert (results(run), (run / "config.yaml").read_text()) == before


def test_a_map_without_metrics_is_a_result_but_a_damaged_checkpoint_alone_is_not(cli, run, caplog):
    damage(run / "checkpoint")
    (run / "metrics.json").unlink()
    again = "run", "--resume", "--budget", 0.1, "--views", 0, "--out", run
    assert cli(*again).code == 2
    for name in results(run):
        (run / name).unlink()
    assert cli(*again).code == 0
    assert "starts afresh" in caplog.text


@pytest.mark.parametrize("limit", ["--budget=5", "--horizons=1"])
def test_a_limit_that_the_run_has_passed_is_refused(cli, run, limit):
    (run / "metrics.json").write_text(json.dumps(metrics_of(run) | {"horizons": 2}))
    result = cli("run", "--resume", limit, "--out", run)
    assert (result.code, "already past" in result.err) == (2, True)


@pytest.mark.parametrize("behind", [False, True])
def test_a_resumed_run_that_faults_at_once_leaves_the_results(run, monkeypatch, caplog, behind):
    def fail(_):
        raise MissionFault("the camera fell off")

    if behind:  # as a fault leaves it: ahead of its checkpoint
        age(run / "checkpoint")
        (run / "metrics.json").write_text(json.dumps(metrics_of(run) | {"stop_reason": "fault: x"}))
    before = results(run)
    monkeypatch.setattr(Loop, "run", fail)
    with pytest.raises(MissionFault, match="fell off"):
        run_mission(load_settings(run / "config.yaml", {"budget": 20}), run, resume=True)
    assert results(run) == before
    assert "so they are kept" in caplog.text
    assert not [path for path in (run / "checkpoint").iterdir() if path.is_dir()]


def test_results_that_a_killed_resume_had_set_aside_come_back(run):
    before, folder = results(run), RunFolder(run)
    shutil.copytree(run, run.parent / "aside", ignore=shutil.ignore_patterns("checkpoint"))
    shutil.move(run.parent / "aside", run / "checkpoint/earlier-results")
    folder.save_metrics(metrics_of(run) | {"stop_reason": "interrupted", "seconds": {"mission": 1}})
    folder.splats.write_bytes(b"less")
    with folder.claim(folder.read_settings(), resume=True):
        assert results(run) == before


def test_watchdogs_may_change_and_the_cap_may_only_rise(cli, run):
    allowed = {"driver.frame_timeout": 2, "surfels.max_surfels": 3_000_001}
    RunFolder(run).check(load_settings(run / "config.yaml", allowed), resume=True)
    result = cli("run", "--resume", "--set", "surfels.max_surfels=2000", "--out", run)
    assert (result.code, "its surfels.max_surfels is 3000000" in result.err) == (2, True)


def test_an_edited_scene_is_neither_resumed_nor_scored(cli, tmp_path):
    scene, run = tmp_path / "room.ply", tmp_path / "run"
    room = trimesh.creation.box((3, 3, 2.5))
    room.export(scene)
    flags = "--start 0,0,0 --size 24x24 --budget 0.2 --clock modelled --views 0"
    assert cli("run", scene, *flags.split(), "--out", run).code == 0
    before = results(run)
    (room + trimesh.creation.box((0.3, 0.3, 0.3)).apply_translation((1, 1, 0))).export(scene)
    for command in (["run", "--resume", "--out", run], ["eval", run, "--views", 1]):
        result = cli(*command)
        assert (result.code, "have changed since" in result.err) == (2, True)
    assert results(run) == before


def test_the_fingerprint_is_of_what_is_loaded(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = "mtllib a.mtl\nusemtl m\nv 0 0 0\nv 1 0 0\nv 0 1 0\nvt 0 0\nvt 1 1\nf 1/1 2/2 3/1\n"
    Path("a.mtl").write_text("newmtl m\nmap_Kd a.png\n")
    found = []
    for obj, grey in ((text, 9), (f"# saved again\n{text}", 9), (text, 10)):
        Path("a.obj").write_text(obj)
        Image.fromarray(np.full((2, 2, 3), grey, np.uint8)).save("a.png")
        found.append(fingerprint("a.obj"))
    assert found[0] == found[1] != found[2]


def test_eval_keeps_fuller_scores_and_takes_fewer_views_only_if_asked(cli, run):
    (run / "metrics.json").write_text(json.dumps(metrics_of(run) | {"test_views": 5}))
    assert cli("eval", run).code == 0
    fuller = metrics_of(run)
    assert (fuller["test_views"], list(run.glob("metrics-*"))) == (5, [])
    assert cli("eval", run, "--views", 1).code == 0
    assert metrics_of(run)["test_views"] == 1
    assert json.loads((run / "metrics-earlier.json").read_text()) == fuller
    assert unused_name(run / "metrics-earlier.json").name == "metrics-earlier-2.json"
