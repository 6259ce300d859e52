"""Georeferenced input gives what the same input gives at the origin, in its own coordinates."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import trimesh
from PIL import Image
from recordings.bagging import write_bag
from recordings.footage import footage, write_seven_scenes

from trace_io.origin import local_origin, shift
from trace_io.splat_file import read_splats
from trace_io.text import read_poses, write_poses
from trace_mapping.surfel_map import SurfelMap
from trace_mission import Box, InputError, Mapper, load_map, load_settings
from trace_mission.recordings.mapping import map_recording

UTM = np.array([691_234.567, 5_336_789.012, 520.0])
ORIGIN = [691_200, 5_336_800, 500]


def metrics_of(run):
    return json.loads((run / "metrics.json").read_text())


def test_an_origin_is_near_most_points_and_is_its_own_origin():
    rng = np.random.default_rng(0)
    for point in rng.choice([-1, 1], (300, 3)) * 10 ** rng.uniform(
        -1, [[3.2], [7]] * 150, (300, 3)
    ):
        origin = local_origin([point, point, (0, 0, 0)])
        assert np.abs(point - origin).max() <= (50 if origin.any() else 1000)
        assert origin.any() == (np.abs(point).max() >= 1000)
        np.testing.assert_array_equal(local_origin(origin), origin)


@pytest.mark.parametrize(("robot", "height"), [("free", 0), ("go2", -1.25)])
def test_a_far_scenes_files_score_as_its_run_did(cli, tmp_path, robot, height):
    room, run = trimesh.creation.box((4, 3.5, 2.5)).apply_translation(UTM), tmp_path / "run"
    room.invert()
    room.export(tmp_path / "room.obj")
    start = "--start=" + ",".join(map(str, np.add(UTM, (0, 0, height))))
    flags = "--size 32x32 --budget 2 --views 3 --clock modelled --set evaluation.samples=2000"
    flags += f" --robot {robot} --set view_seconds=0.2 --set surfels.mesh_voxel=0.04"
    assert cli("run", tmp_path / "room.obj", start, *flags.split(), "--out", run).code == 0
    before = metrics_of(run)
    assert (before["format"], before["origin"]) == (2, ORIGIN)
    assert before["completion"] > 0.02
    assert cli("eval", run).code == 0
    for name in ("psnr", "depth_l1_m", "completion", "accuracy_m", "min_clearance_m"):
        assert metrics_of(run)[name] == pytest.approx(before[name], rel=0.01)

    first = read_poses(run / "trajectory.txt")[1][0, :3, 3]
    if robot == "go2":
        first = np.loadtxt(run / "states.csv", delimiter=",", skiprows=1)[0, 1:3]
    np.testing.assert_allclose(first, UTM[: len(first)], rtol=0, atol=1e-5)
    for points in (
        trimesh.load(run / "mesh.ply").vertices,
        read_splats(run / "splats.ply").centres,
    ):
        beyond = (np.abs(points - UTM) - room.extents / 2).max(1)
        assert np.median(np.abs(beyond)) < 0.01
    assert "relative to x y z = 691200 5336800 500" in (run / "report.html").read_text()


def test_a_far_recording_is_mapped_resumed_rendered_and_exported(cli, tmp_path):
    quick = {"clock": "modelled", "recording.views_per_keyframe": 2, "recording.holdout": 4}
    settings = load_settings(overrides=quick | {"surfels.mesh_voxel": 0.05}, real=True)
    frames, run = footage(8, 0.1), tmp_path / "run"
    near = map_recording(write_seven_scenes(tmp_path / "near", frames), tmp_path / "a", settings)
    frames = [replace(frame, pose=shift(UTM) @ frame.pose) for frame in frames]
    source = write_seven_scenes(tmp_path / "far", frames)
    brief = settings.mission.model_copy(update={"budget": 0.01})
    map_recording(source, run, settings.model_copy(update={"mission": brief}))
    far = map_recording(source, run, settings, resume=True)
    assert (near["format"], far["format"], far["origin"]) == (1, 2, ORIGIN)
    assert "origin" not in near and b"origin" not in (tmp_path / "a/splats.ply").read_bytes()[:2000]
    assert far["psnr"] == pytest.approx(near["psnr"], abs=0.3)
    track = read_poses(run / "trajectory.txt")[1]
    np.testing.assert_allclose(track, [frame.pose for frame in frames], rtol=0, atol=1e-5)
    bounds = [trimesh.load(folder / "mesh.ply").bounds for folder in (tmp_path / "a", run)]
    np.testing.assert_allclose(bounds[1] - UTM, bounds[0], atol=0.1)

    shown = load_map(run / "splats.ply").render(frames[0].camera, frames[0].pose)
    assert np.median(np.abs(shown.depth - frames[0].depth)) < 0.01
    assert cli("export", run, "--out", tmp_path / "set").code == 0
    exported = json.loads((tmp_path / "set/transforms.json").read_text())["frames"][0]
    position = np.array(exported["transform_matrix"])[:3, 3]
    np.testing.assert_allclose(position, frames[0].pose[:3, 3], rtol=0, atol=1e-5)

    Image.fromarray(255 - frames[1].color).save(source / "frame-000001.color.png")
    with pytest.raises(InputError, match="have changed since"):
        map_recording(source, run, settings, resume=True)


def test_a_bag_100_km_away_is_mapped(tmp_path):
    frames = [replace(f, pose=shift(np.array([-1e5, 0, 0])) @ f.pose) for f in footage(8, 0.1)]
    quick = {"clock": "modelled", "recording.views_per_keyframe": 1, "recording.holdout": 4}
    settings = load_settings(overrides=quick | {"surfels.mesh_voxel": 0.05}, real=True)
    metrics = map_recording(write_bag(tmp_path, "bag", frames), tmp_path / "out", settings)
    assert metrics["origin"] == [-1e5, 0, 0]
    assert metrics["depth_l1_m"] < 0.05
    assert trimesh.load(tmp_path / "out/mesh.ply").area > 2
    with pytest.raises(InputError, match="100 km from the map's origin"):
        SurfelMap(settings.surfels).add(frames)


def test_the_api_maps_and_saves_far_frames(tmp_path):
    frame = replace(footage()[0], pose=shift(UTM) @ footage()[0].pose)
    mapper = Mapper(Box(UTM - 3, UTM + 3), load_settings(overrides={"surfels.mesh_voxel": 0.05}))
    mapper.add([frame])
    mapper.save(tmp_path)
    for surfels in (mapper, load_map(tmp_path)):
        shown = surfels.render(frame.camera, frame.pose)
        assert np.median(np.abs(shown.depth - frame.depth)) < 0.01


def test_a_stored_run_of_format_2_renders_scores_and_resumes(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("format2"), tmp_path / "copy"))
    run = Path("run")
    before, saved = metrics_of(run), np.load(run / "evaluation.npz")
    write_poses(Path("poses.txt"), np.arange(3), saved["poses"][saved["shown"]])
    assert cli("render", run, "--poses", "poses.txt", "--out", "views").code == 0
    images = np.array([Image.open(f"views/00000{n}.png") for n in range(3)], float)
    assert images.mean() > 10
    assert np.abs(images - saved["render"]).mean() < 2
    assert cli("eval", run).code == 0
    assert metrics_of(run)["accuracy_m"] == pytest.approx(before["accuracy_m"], rel=0.2)
    track = (run / "trajectory.txt").read_text()
    more = "--budget", before["seconds"]["mission"] + 0.5, "--set=surfels.max_surfels=5000"
    assert cli("run", "--resume", *more, "--views", 0, "--out", run).code == 0
    assert (run / "trajectory.txt").read_text().startswith(track)
    assert metrics_of(run)["seconds"]["mission"] > before["seconds"]["mission"]
