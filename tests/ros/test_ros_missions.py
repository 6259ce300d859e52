"""Whole missions by real processes: simulated, killed and resumed, and replayed."""

import json
import os
import signal

import numpy as np
import pytest

pytest.importorskip("rclpy")

import yaml
from nav_msgs.msg import OccupancyGrid, Odometry, Path
from recordings.bagging import write_bag
from recordings.footage import footage
from sensor_msgs.msg import Image, PointCloud2
from trajectory_msgs.msg import MultiDOFJointTrajectory
from visualization_msgs.msg import MarkerArray

from trace_core.trajectory import Plan
from trace_io.splat_file import read_splats
from trace_io.text import read_poses
from trace_io.thumbnails import read_thumbnails
from trace_mission import load_settings, run_mission
from trace_mission.robots import make_robot
from trace_planner.trace.planner import TracePlanner
from trace_ros import topics
from trace_ros.launching.description import config_file
from trace_ros.wire import messages, plans


def run_along(trajectory, run, out):
    """Repeat a run in one process, with this message and the run's keyframes as its one plan.

    The nodes' depth is rounded to millimetres. So small a difference can tip the planner to
    another goal, and so move the PSNR by decibels.
    """
    settings = load_settings(run / "config.yaml")
    robot = make_robot(settings)
    keyframes = np.array([photo.pose for photo in read_thumbnails(run / "thumbnails.npz")])

    def plan(_, snapshot, state):
        states = plans.waypoints_of(trajectory, robot, state)
        views = np.abs(robot.camera_poses(states)[:, None] - keyframes).max((2, 3)).min(1) < 1e-5
        return Plan(states, np.append(False, views[1:]), overlaps=True)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(TracePlanner, "plan", plan)
        return run_mission(settings, out)


def test_the_nodes_make_the_run_folder_and_the_map_of_run(graph, launch, tmp_path):
    kinds = {kind.__name__: kind for kind in (PointCloud2, Path, MarkerArray, Image)}
    kinds["Map"] = OccupancyGrid
    displays = yaml.safe_load(config_file("trace.rviz").read_text())["Visualization Manager"]
    shown = {
        display["Name"]: graph.hear(
            kinds[display["Class"].split("/")[1]], display["Topic"]["Value"]
        )
        for display in displays["Displays"]
    }
    odometry = graph.hear(Odometry, "/odom")
    trajectories = graph.hear(MultiDOFJointTrajectory, topics.TRAJECTORY)
    exact = "sim.depth_noise:=0"  # Noise depends on the time, and the nodes' clock starts later.
    stack = launch("sim", "horizons:=1", "autostart:=false", "evaluation.views:=6", exact)
    graph.stack = stack

    graph.until(lambda: graph.figure("mission", "phase") == "ready" and odometry)
    assert not graph.call("/trace/save").success
    assert len({messages.stamp_of(message.header) for message in odometry}) == 1
    assert not stack.out.exists()
    assert graph.call("/trace/start").success
    stack.ends_with(0)

    assert [name for name, heard in shown.items() if not heard] == []
    assert len(trajectories) == 3  # the look-around, one plan, and the next for a resume
    assert messages.rows_of(shown["Surfels"][-1]).size == stack.metrics["surfels"]
    single = run_along(trajectories[1], stack.out, tmp_path / "single")
    assert sorted(os.listdir(stack.out)) == sorted(os.listdir(tmp_path / "single"))
    assert stack.metrics.keys() == single.keys()
    assert (stack.metrics["stop_reason"], stack.metrics["collisions"]) == ("horizons", 0)
    horizons, own_horizons = (
        json.loads((folder / "history.json").read_text())["horizons"]
        for folder in (stack.out, tmp_path / "single")
    )
    for horizon, own in zip(horizons, own_horizons, strict=True):
        for name in "time", "path_m", "turning_rad", "keyframes", "training_views":
            assert horizon[name] == pytest.approx(own[name], rel=0.001)
        assert horizon["surfels"] == pytest.approx(own["surfels"], rel=0.01)
    assert stack.metrics["psnr"] == pytest.approx(single["psnr"], abs=0.05)
    assert stack.metrics["psnr"] > own_horizons[0]["psnr"] + 1


def test_the_map_outlives_a_killed_mission_node_and_the_run_resumes(graph, launch):
    first = graph.stack = launch("sim", "horizons:=1000", "mission.checkpoint_interval:=1")
    graph.until((first.out / "checkpoint" / "manifest.json").exists)
    first.node("mission").kill()
    first.ends_with(1)
    assert "mission" in graph.said("sim_bridge")
    assert len(read_splats(first.out / "splats.ply").centres) > 1000
    assert not (first.out / "metrics.json").exists()

    heard = graph.hear(Odometry, "/odom")
    second = graph.stack = launch("sim", "resume:=true")
    graph.until(lambda: len({messages.stamp_of(message.header) for message in heard}) > 5)
    assert graph.call("/trace/save").success
    assert second.metrics["stop_reason"] == "running"
    second.process.send_signal(signal.SIGTERM)
    second.ends_with(0)
    assert "afresh" not in second.log
    assert second.metrics["stop_reason"] == "interrupted"
    times, poses = read_poses(second.out / "trajectory.txt")
    assert times[0] == 0 and (np.diff(times) > 0).all()
    assert np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1).max() <= 0.05
    assert '"look"' in (history := (second.out / "history.json").read_text())
    assert history.count('"look"') == 1


def test_a_bag_is_replayed_into_the_mappers(launch, tmp_path):
    frames = footage()
    (tmp_path / "my bag: 1").mkdir()
    bag = write_bag(tmp_path / "my bag: 1", "mcap", frames)
    stack = launch("replay", f"bag:={bag}")
    stack.ends_with(0)
    assert stack.metrics["stop_reason"] == "end of recording"
    times, poses = read_poses(stack.out / "trajectory.txt")
    assert times == pytest.approx([frame.time for frame in frames])
    assert poses == pytest.approx(np.array([frame.pose for frame in frames]), abs=0.02)
    # The first frame's surface is in the map, where the recording has it.
    first = frames[0]
    centre = first.camera.height // 2, first.camera.width // 2
    point = first.pose[:3, :3] @ (first.camera.rays() * first.depth[..., None])[centre]
    centres = read_splats(stack.out / "splats.ply").centres
    assert np.linalg.norm(centres - point - first.pose[:3, 3], axis=1).min() < 0.08


def test_bad_input_in_one_node_ends_them_all_and_writes_nothing(launch):
    stack = launch("sim", "scene:=missing.ply", "nodes:=sim_bridge,mission")
    stack.ends_with(2)
    assert stack.log.count("missing.ply") == 1
    assert not stack.out.exists()
