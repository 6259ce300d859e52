"""Each robot through the whole chain: nodes, the vendor's SDK, a simulated robot and its camera."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("rclpy")

from nav_msgs.msg import Odometry

from trace_core import poses
from trace_eval.scores.motion import score_motion
from trace_io.splat_file import read_splats
from trace_mission import load_settings
from trace_mission.robots import make_robot
from trace_mission.run_folder import RunFolder
from trace_mission.scoring import opened_world
from trace_ros.wire import messages

#: The robots move in real time, so training is left to the ends of the horizons.
SHORT = "horizons:=1", "surfels.train_while_moving:=false"
EXAMPLES = Path(__file__).parents[2] / "examples"


def assert_mapped_safely(stack, tolerance):
    stack.ends_with(0)
    assert stack.metrics["stop_reason"] == "horizons"
    look, horizon, *_ = json.loads((stack.out / "history.json").read_text())["horizons"]
    assert look["refused_s"] == 0 and look["keyframes"] >= 4
    assert horizon["turning_rad"] + horizon["path_m"] > look["turning_rad"] + look["path_m"] + 0.05

    settings = load_settings(stack.out / "config.yaml")
    robot = make_robot(settings)
    states = np.loadtxt(stack.out / "states.csv", delimiter=",", skiprows=1)[:, 1:]
    with opened_world(settings, robot) as world:
        assert score_motion(world, robot, states)["collisions"] == 0
        # Only if images and reported states belong together do the surfels lie on the scene.
        centres = read_splats(stack.out / "splats.ply").centres[::10]
        centres = poses.transform(poses.invert(world.to_user), centres)
        assert np.median(world.scene.distance(centres)) < tolerance


def turns(graph, odometry):
    def turned():
        recent = np.array([messages.pose_of(message) for message in odometry[-10:]])
        return len(recent) > 1 and poses.steps(recent)[1].sum() > 0.08

    graph.until(turned)


def test_a_field_go2_completes_its_mission_with_the_shipped_time_outs(launch):
    pytest.importorskip("unitree_sdk2py")
    field = "robot:=go2", "sensor:=field", "ros.leniency:=1"
    under_way = "horizons:=2", "mission.checkpoint_interval:=1"  # It plans and saves as it walks.
    stack = launch("sim", *field, SHORT[1], *under_way)
    assert_mapped_safely(stack, 0.1)  # At 64 × 48 pixels the field's faults stay in the map.
    assert len(RunFolder(stack.out).checkpoint.load()["record.times"]) > 100


def test_with_the_shipped_time_outs_an_own_platform_waits_for_a_start_and_stops_when_asked(
    graph, launch, monkeypatch
):
    monkeypatch.setenv("PYTHONPATH", f"{EXAMPLES}{os.pathsep}{os.environ.get('PYTHONPATH', '')}")
    odometry = graph.hear(Odometry, "/odom")
    shipped = "ros.leniency:=1", "ros.lost_after:=120", "surfels.train_while_moving:=false"
    stack = graph.stack = launch("sim", "robot:=own_platform:GantryPlatform", *shipped)
    turns(graph, odometry)
    assert not graph.call("/trace/start").success

    stack.node("planner").suspend()
    graph.until(lambda: "call trace/start" in graph.said("driver"))
    assert "heartbeat is missing" in graph.call("/trace/start").message
    stack.node("planner").resume()
    count = len(odometry)
    graph.until(lambda: len(odometry) > count + 75)
    standing = np.array([messages.pose_of(message) for message in odometry[count:]])
    assert np.ptp(standing, axis=0).max() < 1e-3

    assert graph.call("/trace/start").success
    turns(graph, odometry)
    answer = graph.call("/trace/stop")
    assert answer.success, answer.message
    stack.ends_with(0)
    assert stack.metrics["stop_reason"] == "interrupted" and stack.metrics["surfels"] > 100


def test_fr3_completes_a_mission(launch):
    pytest.importorskip("franky_sim")
    busy = "ros.hold_after:=2"  # The arm's physics leaves little time for heartbeats.
    stack = launch("sim", "robot:=fr3", "scene:=tabletop", "surfels.mesh_voxel:=0.01", busy, *SHORT)
    assert_mapped_safely(stack, 0.01)
