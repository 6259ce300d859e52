import json
from dataclasses import replace

import numpy as np
import pytest
from recordings.footage import CAMERA, circuit, drifted, footage, opened, view, write_seven_scenes

from trace_core.errors import InputError
from trace_io.text import read_poses
from trace_mapping.sensing.registration import Registration, estimate_registration
from trace_mission import load_settings
from trace_mission.recordings import survey
from trace_mission.recordings.export import export_run
from trace_mission.recordings.mapping import map_recording

FRAMES = footage(24, 0.3)
HELD_OUT = (4, 12, 20)


def settings(**more):
    quick = {"mission.clock": "modelled", "recording.views_per_keyframe": 8, "recording.holdout": 8}
    return load_settings(overrides=quick | {"surfels.mesh_voxel": 0.05} | more, real=True)


def track(run):
    return read_poses(run / "trajectory.txt")[1]


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return write_seven_scenes(tmp_path_factory.mktemp("source"), FRAMES)


@pytest.fixture(scope="module")
def run(source, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    map_recording(source, out, settings())
    return out


def test_a_recording_is_mapped_at_its_poses_and_scored(run):
    metrics = json.loads((run / "metrics.json").read_text())
    assert (metrics["frames"], metrics["views"], metrics["poses"]) == (24, 3, "given")
    assert metrics["psnr"] == pytest.approx(metrics["psnr_calibrated"])
    assert metrics["psnr"] > 24 and metrics["depth_l1_m"] < 0.03
    assert (metrics["stop_reason"], metrics["coarsening"]) == ("end of recording", 1)
    np.testing.assert_allclose(track(run), [frame.pose for frame in FRAMES], atol=1e-5)
    assert (run / "report.html").is_file() and (run / "mesh.ply").stat().st_size > 10_000


def test_held_out_frames_never_touch_the_map(run, tmp_path):
    frames = [
        replace(f, color=255 - f.color, depth=f.depth * 0.97) if index in HELD_OUT else f
        for index, f in enumerate(FRAMES)
    ]
    metrics = map_recording(write_seven_scenes(tmp_path, frames), tmp_path / "run", settings())
    assert metrics["psnr"] < 12
    assert (tmp_path / "run/splats.ply").read_bytes() == (run / "splats.ply").read_bytes()


def test_a_broken_run_resumes_to_the_same_map(source, run, tmp_path):
    def fail(share, text):
        if 0.5 < share < 1:
            raise OSError("power cut")

    with pytest.raises(OSError, match="power cut"):
        map_recording(
            source, tmp_path, settings(**{"mission.checkpoint_interval": 0.1}), progress=fail
        )
    assert (tmp_path / "splats.ply").read_bytes() != (run / "splats.ply").read_bytes()
    other = write_seven_scenes(tmp_path / "other", FRAMES[:9])
    with pytest.raises(InputError, match="not of this recording"):
        map_recording(other, tmp_path, settings(), resume=True)
    told = []
    map_recording(
        source, tmp_path, settings(), resume=True, progress=lambda _, text: told.append(text)
    )
    assert not any("tracked" in text for text in told)
    assert (tmp_path / "splats.ply").read_bytes() == (run / "splats.ply").read_bytes()


def test_a_spent_budget_still_gives_every_corrected_pose_and_the_count(tmp_path, caplog):
    truth = footage(90, 1.5)
    frames = drifted(truth, 0.02, 5)
    write_seven_scenes(tmp_path, frames)
    (tmp_path / "frame-000089.color.png").write_bytes(b"")
    metrics = map_recording(tmp_path, tmp_path / "run", settings(**{"mission.budget": 0.01}))
    assert (metrics["stop_reason"], metrics["poses"]) == ("budget", "corrected")
    assert "Used 89 frames. Left out: frames with an unusable image: 1" in caplog.text
    errors = track(tmp_path / "run") - [frame.pose for frame in truth[:89]]
    assert np.abs(errors).max() < 0.04 < np.abs(frames[88].pose - truth[88].pose).max() / 5


def test_holes_in_depth_are_painted_all_the_same(tmp_path):
    frames = [view(pose, furniture=[]) for pose in circuit(8, 0.05)]
    for frame in frames:
        frame.depth[20:50, 25:70] = 0
    assert (
        map_recording(write_seven_scenes(tmp_path, frames), tmp_path / "run", settings())["psnr"]
        > 24
    )


def test_an_export_maps_back_to_the_same_poses(run, tmp_path):
    assert export_run(run, tmp_path / "set") == 21
    map_recording(tmp_path / "set", tmp_path / "again", settings(**{"mission.budget": 0.1}))
    np.testing.assert_allclose(
        track(tmp_path / "again"), np.delete(track(run), HELD_OUT, 0), atol=1e-5
    )
    with pytest.raises(InputError, match="not empty"):
        export_run(run, tmp_path / "set")


def test_bad_input_writes_nothing(source, tmp_path):
    with pytest.raises(InputError, match="depth scale"):
        map_recording(source, tmp_path / "run", settings(**{"recording.depth_scale": 5000}))
    with pytest.raises(InputError, match="do not fit a 96x72 image"):
        map_recording(
            source, tmp_path / "run", settings(**{"recording.intrinsics": (585, 585, 320, 240)})
        )
    assert not (tmp_path / "run").exists()


def test_the_kinect_colour_camera_is_found_in_the_kitchen(data):
    recording = opened(data / "sequences/7scenes_kitchen")
    pairs = survey.sample_pairs(recording, recording.poses())
    assert survey.check(pairs) is None
    found = estimate_registration(pairs)
    assert found.camera(pairs[0][0].camera).fx == pytest.approx(525, abs=8)
    assert found.x == pytest.approx(0.025, abs=0.012)


@pytest.mark.parametrize("refine", ["mounting", "drift"])
def test_unregistered_colour_is_named_and_does_not_move_good_poses(tmp_path, caplog, refine):
    camera, truth = CAMERA.resized(192, 144), Registration(-0.1, 0, 0, 0.03)
    frames = [
        replace(view(pose, camera), color=view(pose @ truth.mounting(), truth.camera(camera)).color)
        for pose in circuit(12, 0.4)
    ]
    more = {"recording.refine": refine, "recording.views_per_keyframe": 0, "recording.holdout": 0}
    metrics = map_recording(
        write_seven_scenes(tmp_path, frames), tmp_path / "run", settings(**more)
    )
    assert metrics["poses"] == "given"
    focal = metrics["color_camera"]["intrinsics"][0]
    if refine == "drift":
        assert "recording.refine=color" in caplog.text and focal == camera.fx
    else:
        assert "The stated camera does not fit" in caplog.text
        assert focal == pytest.approx(0.9 * camera.fx, rel=0.02)
