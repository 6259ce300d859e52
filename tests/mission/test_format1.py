"""A run folder of format 1, kept as it was written. Every release must be able to use it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from trace_io.text import write_poses


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("format1"), tmp_path / "copy"))
    return Path("run")


def metrics_of(run):
    return json.loads((run / "metrics.json").read_text())


def test_it_renders_as_it_did(cli, run):
    saved = np.load(run / "evaluation.npz")
    write_poses(Path("poses.txt"), np.arange(3), saved["poses"][saved["shown"]])
    assert cli("render", run, "--poses", "poses.txt", "--out", "views").code == 0
    images = np.array([Image.open(f"views/00000{n}.png") for n in range(3)], float)
    assert images.mean() > 50
    assert np.abs(images - saved["render"]).mean() < 2


def test_it_scores_as_it_did(cli, run):
    before = metrics_of(run)
    assert cli("eval", run).code == 0
    assert metrics_of(run).keys() >= before.keys()
    for name in ("completion", "accuracy_m", "min_clearance_m"):
        assert metrics_of(run)[name] == pytest.approx(before[name], rel=0.1)
    assert (run / "report.html").exists()


def test_it_resumes(cli, run, caplog):
    before, track = metrics_of(run), (run / "trajectory.txt").read_text()
    assert cli("run", "--resume", "--horizons", 2, "--views", 0, "--out", run).code == 0
    assert "afresh" not in caplog.text
    assert (run / "trajectory.txt").read_text().startswith(track)
    assert metrics_of(run)["seconds"]["plan"] > before["seconds"]["plan"]
