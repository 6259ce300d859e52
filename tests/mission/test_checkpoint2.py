"""A run whose checkpoint has format 2 and pages, kept as it was written."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import KDTree

from trace_io.splat_file import read_splats
from trace_mapping.surfel_map import SurfelMap
from trace_mission.run_folder import RunFolder


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("checkpoint2"), tmp_path / "copy"))
    return RunFolder("run")


def test_its_pages_and_keyframes_are_those_of_its_results(folder):
    assert json.loads((folder.checkpoints / "manifest.json").read_text())["format"] == 2
    surfels = SurfelMap(folder.read_settings().surfels)
    surfels.restore(folder.saved_surfels(folder.checkpoint.load()))
    saved, found = read_splats(folder.splats), surfels.surfels()
    assert len(surfels._store) < len(found.centres) == len(saved.centres)
    gaps, order = KDTree(saved.centres).query(found.centres)
    assert gaps.max() < 1e-5
    np.testing.assert_allclose(found.colors, saved.colors[order], atol=1e-3)
    for frame in list(surfels.keyframes())[::10]:
        shown, measured = surfels.render(frame.camera, frame.pose), frame.depth > 0
        assert np.median(np.abs(shown.color - frame.color / 255)[measured]) < 0.06
        assert np.median(np.abs(shown.depth - frame.depth)[measured]) < 0.06


def test_it_resumes(cli, folder, caplog):
    before, track = folder.read_metrics(), folder.trajectory.read_text()
    assert cli("run", "--resume", "--horizons", 8, "--views", 0, "--out", folder.path).code == 0
    assert "afresh" not in caplog.text
    assert folder.trajectory.read_text().startswith(track)
    assert folder.read_metrics()["surfels"] > 0.9 * before["surfels"]
