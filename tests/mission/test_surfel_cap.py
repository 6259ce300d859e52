"""A full map ends its run and says so, and the run goes on with a higher cap."""

from recordings.footage import footage, write_seven_scenes

from trace_mission import load_settings, run_mission
from trace_mission.recordings.mapping import map_recording

_QUICK = {"clock": "modelled", "evaluation.views": 0, "surfels.mesh_voxel": 0.1}


def test_a_mission_stops_at_the_cap(tmp_path):
    def run(cap, budget):
        small = {"camera.width": 32, "camera.height": 32, "view_seconds": 0.1, "budget": budget}
        settings = load_settings(overrides=_QUICK | small | {"surfels.max_surfels": cap})
        metrics = run_mission(settings, tmp_path, resume=True)
        return metrics, "reached its cap" in (tmp_path / "report.html").read_text()

    full, said = run(1000, 100)
    assert (full["stop_reason"], full["surfel_cap_reached"], said) == ("surfel cap", True, True)
    more, said = run(100_000, full["seconds"]["mission"] + 1)
    assert (more["stop_reason"], more["surfel_cap_reached"], said) == ("budget", False, False)
    assert more["surfels"] > 1000


def test_a_recording_keeps_its_later_keyframes_for_a_higher_cap(tmp_path):
    source = write_seven_scenes(tmp_path / "source", footage(12, 0.2))

    def run(cap):
        chosen = _QUICK | {"recording.views_per_keyframe": 1, "surfels.max_surfels": cap}
        settings = load_settings(overrides=chosen, real=True)
        return map_recording(source, tmp_path / "run", settings, resume=True)

    full, more = run(1000), run(100_000)
    assert (full["stop_reason"], full["surfel_cap_reached"]) == ("surfel cap", True)
    assert (more["stop_reason"], more["surfel_cap_reached"]) == ("end of recording", False)
    assert more["keyframes"] > full["keyframes"] and more["surfels"] > 1000
