"""Bad input gets exit 2 and one line that names the cause, and nothing is written."""

import json
import re
import shutil

import numpy as np
import pytest
import trimesh

from trace_mission.config import load_settings
from trace_mission.run_folder import RunFolder


@pytest.fixture
def files(tmp_path, monkeypatch):
    """A 4 x 4 x 3 m room with a pillar at x = 1, and the ways in which its file can be wrong."""
    monkeypatch.chdir(tmp_path)
    pillar = trimesh.creation.box((0.8, 0.8, 3)).apply_translation((1, 0, 0))
    walls = trimesh.creation.box((4, 4, 3))
    walls.invert()
    room = walls + pillar
    whole = room.export(file_type="ply")
    for name, content in {
        "room.ply": whole,
        "empty.ply": b"",
        "cut.ply": whole[:-100],
        "cloud.ply": trimesh.PointCloud(room.vertices).export(file_type="ply"),
        "mm.ply": room.copy().apply_scale(1000).export(file_type="ply"),
        "nan.obj": b"v 0 0 0\nv 4 0 nan\nv 0 4 3\nf 1 2 3\n",
        "typo.yaml": b"mission:\n  bugdet: 5\n",
    }.items():
        (tmp_path / name).write_bytes(content)
    return tmp_path


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def assert_refused(result, cause):
    assert (result.code, result.out) == (2, "")
    assert len(result.err.splitlines()) == 1, result.err
    assert re.search(cause, result.err, re.IGNORECASE), result.err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("missing.ply", "missing.ply.*(no such|not exist|not found)"),
        ("kitchen", "kitchen.*room"),
        ("empty.ply", "empty.ply is empty"),
        ("cut.ply", "cut.ply.*truncated"),
        ("cloud.ply", "cloud.ply.*point cloud"),
        ("mm.ply", "mm.ply.*millimetres"),
        ("nan.obj", "nan.obj.*(NaN|finite)"),
        ("room.ply --start 0.65,0,0", "start 0.65,0,0.* is in .* a wall"),
        ("room.ply --start 1,0,0", "start 1,0,0.*inside"),
        ("room.ply --start -9,0,0", "start -9,0,0.*outside"),
        ("room.ply --start nan,0,0", "start.*finite"),
        ("room.ply --start -1,0,0 --set box=0,0,0,1,1,1", "outside mission.box"),
        ("room.ply --budget nan", "budget.*finite"),
        ("room.ply --budget -1", "budget.*greater than 0"),
        ("room.ply --set free.speed=.inf", "free.speed.*finite"),
        ("room.ply --set free.sped=1", "unknown setting 'free.sped'.*free.speed"),
        ("room.ply --config typo.yaml", "typo.yaml: unknown setting 'mission.bugdet'"),
        ("room.ply --config missing.yaml", "missing.yaml"),
        ("room.ply --planner rrt", "unknown planner 'rrt'.*trace-paper"),
        ("room.ply --robot spot", "robot is 'spot'.*go2"),
        ("room.ply --size 64", "WIDTHxHEIGHT"),
        ("room.ply --size 99999x64", "width is 99999"),
        ("room.ply --threads 0", "threads"),
        ("room.ply --set camera.near=9", "depth range"),
        ("room.ply --set voxels.fine_size=0.002", "cells|memory"),
        ("room.ply --set voxels.fine_size=0.014 --size 16x16", "too fine"),
        ("room.ply --out room.ply/run", "room.ply is not a folder"),
    ],
)
def test_run_refuses(cli, files, arguments, cause):
    before = contents(files)
    assert_refused(cli("run", "--out", "new/run", *arguments.split()), cause)
    assert contents(files) == before


def test_names_cannot_steer_the_terminal(cli, files):
    result = cli("run", "[bold]\x1b[2J.ply", "--out", "run")
    assert_refused(result, r"\[bold\]")
    assert "\x1b" not in result.err


def test_another_run_is_never_overwritten(cli, small, finished):
    before = contents(finished)
    assert_refused(cli("run", *small, "--out", finished), "already holds a run.*--resume")
    other = cli("run", *small, "--seed", 1, "--out", finished, "--resume")
    assert_refused(other, "holds another run: its mission.seed is 0, not 1")
    assert contents(finished) == before


def test_a_users_file_with_one_of_our_names_is_kept(cli, small, tmp_path):
    (tmp_path / "mesh.ply").write_text("mine")
    assert_refused(cli("run", *small, "--out", tmp_path, "--resume"), "mesh.ply")
    assert contents(tmp_path) == {tmp_path / "mesh.ply": b"mine"}


def test_two_runs_cannot_share_a_folder(cli, finished, tmp_path):
    with RunFolder(tmp_path).claim(load_settings(finished / "config.yaml")):
        result = cli("run", "--out", tmp_path, "--resume")
    assert result.code == 2
    assert "another run is writing" in result.err


def test_a_newer_format_is_refused_by_name(cli, finished, tmp_path):
    run = shutil.copytree(finished, tmp_path / "run")
    (run / "metrics.json").write_text(json.dumps({"format": 3}))
    (run / "config.yaml").write_text("a setting of the future: 1")
    before = contents(tmp_path)
    for command in (
        ["eval", run],
        ["run", "--resume", "--out", run],
        ["render", run, "--poses", run / "trajectory.txt", "--out", tmp_path / "views"],
        ["export", run, "--out", tmp_path / "export"],
        ["launch", "sim", f"out:={run}", "resume:=true"],
    ):
        assert_refused(cli(*command), "has format 3")
    assert contents(tmp_path) == before


def test_render_and_eval_refuse(cli, finished, files):
    np.savetxt("poses.txt", [[0, 0, 0, 1, 0, 0, 0, 1]])
    np.savetxt("nan.txt", [[0, np.nan, 0, 1, 0, 0, 0, 1]])
    (files / "000000.depth.png").touch()
    before = contents(files)
    render = ["render", finished, "--poses", "poses.txt", "--out", "views"]
    assert_refused(cli(*render, "--poses", "nan.txt"), "nan.txt, line 1")
    assert_refused(cli(*render, "--intrinsics", "0,50,8,8"), "intrinsics")
    assert_refused(cli(*render, "--intrinsics", "50,50"), "intrinsics.*too few")
    assert_refused(cli(*render, "--size", "0x0"), "image size")
    assert_refused(cli(*render, "--out", "."), "000000.depth.png already exists")
    assert_refused(cli("render", "room.ply", *render[2:]), "room.ply")
    assert_refused(cli("eval", files), "not a finished run")
    assert contents(files) == before
