"""The paper's protocol says when its frames are not the paper's."""

import pytest

from trace_eval.bench import protocols
from trace_eval.bench.command import bench


@pytest.fixture
def replica(tmp_path):
    for name in protocols.REPLICA_SCENES:
        textures = tmp_path / "replica" / f"{name[:-1]}_{name[-1]}" / "textures"
        textures.mkdir(parents=True)
        (textures / "parameters.json").touch()
        textures.with_name("mesh.ply").touch()
    return tmp_path / "replica"


def test_only_habitat_with_every_texture_needs_no_note(replica):
    protocol = protocols.choose("paper", [], replica, None)
    assert protocol.drawn_by("habitat").note == ""
    (replica / "room_1/textures/parameters.json").unlink()
    assert "vertex colours in room1, for want" in protocol.drawn_by("habitat").note
    assert protocols.choose("paper", ["room"], None, None).drawn_by("raycast").note == ""


def test_the_command_says_so_before_it_runs(replica, tmp_path, monkeypatch, capsys):
    pytest.importorskip("distributed")
    from trace_eval.bench import sweep

    def connect(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(sweep, "prepare", lambda out, jobs, keep_maps: jobs)
    monkeypatch.setattr(sweep, "connect", connect)
    with pytest.raises(KeyboardInterrupt):
        bench(tmp_path / "out", "paper", replica, planners="trace-paper", seeds=1)
    assert "ray cast from vertex colours" in capsys.readouterr().out
