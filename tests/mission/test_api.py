import re
import runpy
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import trace_mission
from trace_mission import Box, InputError, Mapper, Navigator

ROOT = Path(__file__).parents[2]


@pytest.fixture
def example(monkeypatch, tmp_path, capsys):
    """Runs an example as a script, and returns the figure at the end of what it prints."""
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", ["example", str(tmp_path / "out")])

    def run(name):
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        return float(capsys.readouterr().out.split()[-2])

    return run


def test_own_frames_are_mapped(example):
    assert example("map_frames") < 0.01


def test_planning_on_a_map_leaves_the_start(example):
    assert example("plan_on_map") > 0.2


def test_a_mission_runs(example):
    assert example("run_mission") > 8


def test_an_own_platform_runs_in_the_simulator(example):
    assert example("own_platform") > 0.3


def test_an_own_robot_flies_within_its_limits(example, tmp_path):
    assert example("own_robot") > 0.3
    track = np.loadtxt(tmp_path / "out" / "trajectory.txt")
    assert np.all(np.abs(np.diff(track[:, 3])) <= 0.25 * np.diff(track[:, 0]) + 1e-5)


def test_every_public_name_exists_and_is_documented():
    page = (ROOT / "docs" / "api.md").read_text()
    for name in trace_mission.__all__:
        assert getattr(trace_mission, name).__name__ == name
        assert re.search(rf"`{name}\b", page), name
    assert not hasattr(trace_mission, "Simulation")


def test_frames_and_states_are_checked():
    toy = runpy.run_path(str(ROOT / "examples" / "toy_room.py"))
    mapper, frame = Mapper(toy["BOX"]), toy["capture"](np.eye(4) + np.eye(4, k=1) * [0, 0, 0, 1])
    for change, cause in (
        ({"depth": (frame.depth * 1000).astype(np.uint16)}, "floats in metres"),
        ({"depth": frame.depth[1:]}, r"depth must be \(64, 64\)"),
        ({"color": frame.color / 255}, "uint8"),
        ({"pose": 2 * frame.pose}, "rigid"),
        ({"pose": frame.pose * np.nan}, "finite"),
    ):
        with pytest.raises(InputError, match=cause):
            mapper.add([replace(frame, **change)])
    assert mapper.add([replace(frame, depth=frame.depth * np.nan)]) == 0
    with pytest.raises(InputError, match="x, y, z, yaw, pitch"):
        Navigator(mapper, toy["CAMERA"], np.zeros(3))
    with pytest.raises(InputError, match="lower one first"):
        Mapper(Box([0, 0, 0], [1, -1, 1]))


def test_an_empty_mesh_is_explained(tmp_path, caplog):
    Mapper(Box([0, 0, 0], [1, 1, 1])).save(tmp_path)
    assert "mesh.ply is empty: no keyframe had valid depth" in caplog.text
