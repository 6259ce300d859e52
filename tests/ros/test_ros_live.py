"""`launch live`: a camera that someone carries, over real topics."""

import numpy as np
import pytest

pytest.importorskip("rclpy")

from geometry_msgs.msg import TransformStamped
from recordings.footage import ROOM, circuit, view

from trace_core import poses
from trace_io.splat_file import read_splats
from trace_io.stamps import OPTICAL_IN
from trace_io.text import read_poses
from trace_mapping.anchors import Moves
from trace_mapping.tracking.twists import to_motion
from trace_mission import load_settings
from trace_mission.record import Record
from trace_mission.robots import make_robot
from trace_ros import topics
from trace_ros.node import TraceNode
from trace_ros.sensors.synchroniser import FrameSynchroniser
from trace_ros.track import FollowingTrack
from trace_ros.wire.camera import CameraTopics
from trace_ros.wire.messages import NANOSECONDS, stamp_of
from trace_ros.wire.states import StateWriter, body_state

SETTINGS = load_settings(overrides={"ros.silence": 0.3})
ROBOT, TENTH = make_robot(SETTINGS), NANOSECONDS // 10


def test_a_camera_without_poses_is_mapped_upright_until_it_is_stopped(graph, launch):
    node = graph.add(TraceNode("camera", SETTINGS.ros))
    camera, path, shown = CameraTopics(node), circuit(24, 0.25), []
    placed = graph.hear(TransformStamped, topics.CORRECTION)
    stack = graph.stack = launch("live", "ros.silence:=0.3", "mission.checkpoint_interval:=1")

    def show(pose):
        shown.append(pose)
        camera.send(len(shown) * TENTH, view(pose))

    for pose in path:
        before = len(shown) * TENTH
        graph.until(
            lambda before=before: placed and stamp_of(placed[-1].header) > before,
            lambda pose=pose: show(pose),
        )
    graph.until((stack.out / "checkpoint" / "manifest.json").exists, lambda: show(path[-1]))
    assert graph.call("/trace/stop").success
    stack.ends_with(0)

    report = stack.metrics["tracking"]
    assert (stack.metrics["stop_reason"], report["up"]) == ("interrupted", "floor")
    assert "images alone" in stack.log
    times, found = read_poses(stack.out / "trajectory.txt")
    truth = np.array(shown)[np.rint(10 * times).astype(int) - 1]
    assert len(times) == report["tracked"] and len(np.unique(truth, axis=0)) == len(path)
    np.testing.assert_allclose(found[:, 2], truth[:, 2], atol=0.02)
    into_room = truth[0] @ poses.invert(found[0])
    np.testing.assert_allclose(into_room @ found, truth, atol=0.03)
    centres = poses.transform(into_room, read_splats(stack.out / "splats.ply").centres)
    assert np.abs(np.percentile(centres, 99, axis=0)[:2] - ROOM[1, :2]).max() < 0.04


def test_poses_are_taken_when_they_come_and_done_without_when_they_cease(graph):
    node, source = (graph.add(TraceNode(name, SETTINGS.ros)) for name in ("tracker", "camera"))
    intake = FrameSynchroniser(node, ROBOT, SETTINGS.camera, lambda: True, True, needs_poses=False)
    camera, odometry = CameraTopics(source), StateWriter(source, ROBOT)
    frame, stamps = view(circuit(1)[0]), iter(range(NANOSECONDS, 10**15, TENTH))
    state = body_state(ROBOT, frame.pose @ poses.invert(OPTICAL_IN["body"]))
    for posed in (False, True, False):

        def show(posed=posed):
            stamp = next(stamps)
            if posed:
                odometry.send(stamp, state)
            camera.send(stamp, frame)

        def taken(posed=posed):
            capture = intake.take()
            return capture if capture and (capture.state is not None) == posed else None

        expected = frame.pose if posed else OPTICAL_IN["body"]
        np.testing.assert_allclose(graph.until(taken, show).frame.pose, expected, atol=1e-6)


def test_the_recorded_track_bends_to_follow_a_closure():
    robot, record = make_robot(load_settings(overrides={"mission.robot": "go2"})), Record()
    track, states = FollowingTrack(record, robot), np.outer(np.arange(30), (0.04, 0, 0))
    motion = to_motion(np.array([0, 0.1, 0, 0, 0, 0.02]))
    for end, part in enumerate(np.split(states, 3)):
        for state in part:
            record.visit(0, robot.camera_poses(state), state)
        moves = Moves(np.array([1, 2]), np.stack([motion] * 2)) if end == 2 else Moves.none()
        track.follow(end + 1, moves)
    found, before = np.array(record.poses), robot.camera_poses(states)
    np.testing.assert_array_equal(found[:10], before[:10])
    np.testing.assert_allclose(found[19:], motion @ before[19:], atol=1e-9)
    np.testing.assert_allclose(robot.camera_poses(np.array(record.states)), found, atol=1e-9)
    assert poses.steps(found)[0].max() < 0.05
