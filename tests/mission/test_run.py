"""Small missions through the command line, and the folders that they leave."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import trimesh
from PIL import Image

from trace_core import poses
from trace_core.errors import MissionFault
from trace_io.checkpoint import Checkpoint
from trace_io.text import read_poses
from trace_mission import load_settings, run_mission
from trace_mission.simulation import Simulation

ROOT = Path(__file__).parents[2]


def metrics_of(folder):
    return json.loads((folder / "metrics.json").read_text())


def test_the_run_folder_is_complete_and_consistent(finished):
    names = "config.yaml splats.ply mesh.ply trajectory.txt scene.ply metrics.json report.html"
    extras = {"checkpoint", "history.json", "evaluation.npz", "thumbnails.npz"}
    assert {path.name for path in finished.iterdir()} == {*names.split(), *extras}
    metrics = metrics_of(finished)
    seconds = metrics["seconds"]
    assert (metrics["format"], metrics["stop_reason"], metrics["collisions"]) == (1, "budget", 0)
    assert seconds["mission"] == pytest.approx(seconds["plan"] + seconds["map"] + seconds["move"])
    assert 14 <= seconds["mission"] < 17
    assert seconds["plan"] == pytest.approx(0.2)  # Any later plan is made under way.
    assert seconds["map"] < 0.1 * metrics["training_views"] <= seconds["map"] + seconds["move"]
    assert metrics["min_clearance_m"] > 0.1
    assert metrics["psnr"] > 8
    assert 0.2 < metrics["completion"] < 1

    times, cameras = read_poses(finished / "trajectory.txt")
    distance, angle = poses.steps(cameras)
    assert distance.max() <= 0.05
    assert angle.max() <= 0.1
    assert np.all(np.diff(times) >= np.maximum(distance, angle / (np.pi / 2)) - 1e-5)
    assert distance.sum() == pytest.approx(metrics["path_m"], abs=1e-3)

    horizons = json.loads((finished / "history.json").read_text())["horizons"]
    assert [horizon["step"] for horizon in horizons[:2]] == ["look", "plan"]
    assert horizons[1]["costs"]
    assert horizons[-1]["psnr"] == pytest.approx(metrics["psnr"], abs=0.01)


def test_the_papers_preset_alone_runs_the_published_method(cli, tmp_path):
    flags = "room --preset paper --horizons 3 --size 32x32 --clock modelled --views 0"
    cheap = "--set=surfels.mesh_from_depth=true", "--set=surfels.mesh_voxel=0.04"
    assert cli("run", *flags.split(), *cheap, "--out", tmp_path).code == 0
    opening, *planned = json.loads((tmp_path / "history.json").read_text())["horizons"]
    assert not opening["costs"]
    assert len(planned) == 2
    for horizon in planned:
        assert {"information", "gaze", "translation", "box_barrier"} <= horizon["costs"].keys()
        assert not {"geodesic", "clearance"} & horizon["costs"].keys()
    metrics = metrics_of(tmp_path)
    assert metrics["seconds"]["move"] == pytest.approx(metrics["path_m"], abs=1e-3)


def test_its_config_repeats_the_run_whatever_watches_it(cli, finished, tmp_path, monkeypatch):
    rerun = pytest.importorskip("rerun")
    for display in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(display, raising=False)
    result = cli("run", "--config", finished / "config.yaml", "--view", "--out", tmp_path)
    assert result.code == 0
    assert f"Results are in {tmp_path}" in result.out
    for name in ("trajectory.txt", "splats.ply", "config.yaml"):
        assert (tmp_path / name).read_bytes() == (finished / name).read_bytes()
    printing = [sys.executable, "-m", rerun.__name__, "rrd", "print", tmp_path / "view.rrd"]
    logged = subprocess.run(printing, capture_output=True, text=True, check=True).stdout
    for entity in ("world/camera", "render", "world/information", "world/planned"):
        assert f"/{entity}" in logged


def test_a_missing_extra_is_answered_with_its_command(cli, small, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "rerun", None)
    result = cli("run", *small, "--view", "--out", tmp_path / "run")
    assert result.code == 2
    assert 'pip install ".[view]"' in result.err
    assert not (tmp_path / "run").exists()


def test_results_are_in_the_scene_files_coordinates_and_score_the_same_later(cli, tmp_path):
    room = trimesh.creation.box((4, 2.5, 3)).apply_translation((10, 1.25, -20))
    room.invert()
    room.export(tmp_path / "y up.glb")
    run, views = tmp_path / "run", tmp_path / "views"
    flags = "--start 10.5,1,-20 --size 40x40 --horizons 1 --views 3 --set evaluation.samples=3000"
    flags += " --clock modelled --set view_seconds=0.2"
    assert cli("run", tmp_path / "y up.glb", *flags.split(), "--out", run).code == 0
    assert not (run / "scene.ply").exists()
    cameras = read_poses(run / "trajectory.txt")[1]
    np.testing.assert_allclose(cameras[0, :3, 3], (10.5, 1, -20), atol=1e-6)
    np.testing.assert_allclose(cameras[0, :3, 1], (0, -1, 0), atol=1e-6)
    np.testing.assert_allclose(trimesh.load(run / "mesh.ply").bounds, room.bounds, atol=0.2)

    # From 10.5, 1, -20 along +x, the wall is 1.5 m away; from far off, nothing is in view.
    first = (run / "trajectory.txt").read_text().splitlines()[0]
    (tmp_path / "poses.txt").write_text(f"{first}\n1 0 0 50 0 0 0 1\n")
    lens = "--size", "31x21", "--intrinsics", "60,60,15,10"
    assert cli("render", run, "--poses", tmp_path / "poses.txt", *lens, "--out", views).code == 0
    wall, nothing = (np.array(Image.open(views / f"00000{n}.depth.png")) for n in (0, 1))
    assert (wall.shape, wall.dtype, nothing.max()) == ((21, 31), np.uint16, 0)
    assert np.median(wall) == pytest.approx(1500, abs=20)
    assert np.array(Image.open(views / "000000.png")).shape == (21, 31, 3)

    before = metrics_of(run)
    assert cli("eval", run).code == 0
    for name in ("psnr", "completion", "min_clearance_m", "path_m"):
        assert metrics_of(run)[name] == pytest.approx(before[name], rel=0.01)
    assert cli("eval", run, "--views", 5).code == 0
    assert metrics_of(run)["test_views"] == 5


def test_the_robot_keeps_to_the_users_box(cli, tmp_path):
    trimesh.creation.box((8, 3, 8)).export(tmp_path / "hall.glb")
    flags = "--start 2,0,2 --size 48x48 --horizons 2 --views 0 --clock modelled"
    flags += " --set box=1.5,-0.5,1.5,2.5,0.5,2.5 --set view_seconds=5"
    assert cli("run", tmp_path / "hall.glb", *flags.split(), "--out", tmp_path).code == 0
    track = read_poses(tmp_path / "trajectory.txt")[1][:, :3, 3]
    assert np.abs(track - (2, 0, 2)).max() <= 0.5
    cells = Checkpoint(tmp_path / "checkpoint").load()["stages.voxels.cells"]
    assert cells.size <= 22**3


def test_a_robots_states_are_saved_row_for_row(cli, tmp_path):
    flags = "--robot go2 --size 32x32 --budget 3 --clock modelled --views 0"
    assert cli("run", *flags.split(), "--out", tmp_path).code == 0
    assert (tmp_path / "states.csv").read_text().startswith("time,x,y,yaw\n")
    states = np.loadtxt(tmp_path / "states.csv", delimiter=",", skiprows=1)
    times, cameras = read_poses(tmp_path / "trajectory.txt")
    np.testing.assert_array_equal(states[:, 0], times)
    ahead = states[:, 1:3] + 0.33 * np.column_stack([np.cos(states[:, 3]), np.sin(states[:, 3])])
    np.testing.assert_allclose(cameras[:, :2, 3], ahead, atol=1e-5)
    assert (metrics_of(tmp_path)["psnr"], metrics_of(tmp_path)["collisions"]) == (None, 0)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_in_mid_motion_saves_a_run_that_resumes(cli, small, tmp_path, monkeypatch, number):
    look = Simulation._look

    def look_then_signal(self, *arguments, **named):
        look(self, *arguments, **named)
        if len(self.record.times) == 20:
            os.kill(os.getpid(), number)

    monkeypatch.setattr(Simulation, "_look", look_then_signal)
    assert cli("run", *small, "--out", tmp_path).code == 0
    stopped, track = metrics_of(tmp_path), (tmp_path / "trajectory.txt").read_text()
    assert (stopped["stop_reason"], len(track.splitlines())) == ("interrupted", 20)
    assert stopped["surfels"] > 100

    monkeypatch.undo()
    assert cli("run", "--resume", "--budget", 4, "--views", 0, "--out", tmp_path).code == 0
    assert metrics_of(tmp_path)["stop_reason"] == "budget"
    assert (tmp_path / "trajectory.txt").read_text().startswith(track)


def test_a_closed_pipe_stops_the_mission_and_saves_it(small, tmp_path):
    command = [sys.executable, "-m", "trace_mission", "run", *small, "--budget=1000"]
    code = "import runpy, trace_mission.progress as p; p._SECONDS_BETWEEN_LINES = 0; "
    command[1:3] = "-c", code + "runpy.run_module('trace_mission', run_name='__main__')"
    process = subprocess.Popen([*command, "--out", tmp_path], stdout=-1, stderr=subprocess.STDOUT)
    assert any(b"horizon" in line for line in process.stdout)
    process.stdout.close()
    assert process.wait(300) == 0
    assert metrics_of(tmp_path)["stop_reason"] == "interrupted"
    assert metrics_of(tmp_path)["surfels"] > 100


@pytest.mark.parametrize("error", [MissionFault("the camera fell off"), ZeroDivisionError("a bug")])
def test_a_fault_saves_the_map_all_the_same(finished, tmp_path, error):
    def fail(_):
        raise error

    settings = load_settings(finished / "config.yaml", {"budget": 1, "evaluation.views": 0})
    with pytest.raises(type(error), match=str(error)):
        run_mission(settings, tmp_path, observers=[fail])
    assert metrics_of(tmp_path)["stop_reason"] == f"fault: {error}"
    assert (tmp_path / "splats.ply").stat().st_size > 248 * metrics_of(tmp_path)["surfels"] > 0


def test_a_full_disk_exits_with_1_and_leaves_the_checkpoint(cli, finished, tmp_path, monkeypatch):
    def full(_):
        if (run / "config.yaml").read_text().count("budget: 15"):
            raise OSError(28, "No space left on device")

    run = shutil.copytree(finished, tmp_path / "run")
    monkeypatch.setattr(os, "fsync", full)
    result = cli("run", "--resume", "--budget", 15, "--out", run)
    assert result.code == 1
    assert "No space left on device. The last one is still whole." in result.err
    for path in finished.glob("checkpoint/*"):
        assert (run / "checkpoint" / path.name).read_bytes() == path.read_bytes()


def test_after_a_kill_during_a_checkpoint_the_mission_ends_as_if_unbroken(
    cli, small, finished, tmp_path
):
    run = tmp_path / "run"
    files = len(list(finished.glob("checkpoint/*")))
    victim = "import kill_trial, sys; kill_trial.victim(*sys.argv[1:4], sys.argv[4:])"
    death = [tmp_path / "notes", "sync", str(files + 10)]
    command = [sys.executable, "-c", victim, *death, "run", *small, "--out", run]
    assert subprocess.run(command, cwd=ROOT / "benchmarks").returncode == -signal.SIGKILL
    assert (run / "checkpoint" / "manifest.json").exists()
    assert cli("run", *small, "--resume", "--out", run).code == 0
    for name in ("trajectory.txt", "splats.ply"):
        assert (run / name).read_bytes() == (finished / name).read_bytes()
    assert not list(run.rglob(".*"))
