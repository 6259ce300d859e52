"""The TF tree that the stack publishes, alone and beside other people's, and its namespaces."""

from functools import partial

import numpy as np
import pytest

pytest.importorskip("rclpy")
pytest.importorskip("tf2_msgs")

import rclpy
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile
from ros.taping import Tape, link, static_publisher
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import CameraInfo, Image, JointState
from tf2_msgs.msg import TFMessage

from trace_core import poses
from trace_core.camera import Camera, Frame
from trace_io.recordings.reader import open_recording
from trace_io.stamps import OPTICAL_IN
from trace_io.text import read_poses
from trace_io.transform_tree import Link, TransformTree
from trace_mission.config import load_settings
from trace_mission.robots import make_robot
from trace_ros.node import TraceNode
from trace_ros.sensors.synchroniser import FrameSynchroniser
from trace_ros.wire import messages, states, tf
from trace_ros.wire.camera import OPTICAL_FRAME, SteppedCamera
from trace_ros.wire.frames import FrameWriter

CAMERA = Camera.from_fov((16, 16), (1.0, 1.0))
LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
OFFSET = poses.from_tum(np.array([0.01, 0.015, 0.2, 0, 0, 0, 1]))
REALSENSE = [
    ("camera_link", "camera_color_frame", OFFSET),
    ("camera_color_frame", OPTICAL_FRAME, OPTICAL_IN["body"]),
]


@pytest.fixture(autouse=True)
def _listen_briefly(monkeypatch):
    monkeypatch.setattr(tf, "_LISTEN_SECONDS", 0.2)


class Robot:
    """A robot's node with its camera, and the mapper's node."""

    def __init__(self, graph, name="go2", **ros):
        settings = load_settings(overrides={"mission.robot": name, "ros": ros})
        self.graph, self.robot = graph, make_robot(settings)
        node, mapper = (TraceNode(one, settings.ros) for one in ("robot", "mapper"))
        self.camera = SteppedCamera(node, states.StateWriter(node, self.robot))
        self.synchroniser = FrameSynchroniser(
            mapper, self.robot, settings.camera, lambda: True, live=False
        )
        self.frames = FrameWriter(mapper)
        graph.add(node)
        graph.add(mapper)
        self.state = np.full(len(self.robot.state_names), 0.3)
        self.sent, self.tilt, self.grey = {}, None, 0

    def step(self):
        """Move on, with the camera where the robot's model and its tilt put it."""
        self.state = self.state + 0.01
        pose, turn = self.robot.camera_poses(self.state), None
        if self.tilt is not None:
            turn = states.body_pose(self.robot, self.state)[:3, :3] @ self.tilt
            pose = states.camera_pose(self.robot, poses.compose(turn, np.append(self.state[:2], 9)))
        color, depth = np.full((16, 16, 3), self.grey, np.uint8), np.ones((16, 16), np.float32)
        stamp = self.camera.send(Frame(color, depth, pose, CAMERA, 0.0), 0.05, self.state, turn)
        self.sent[stamp] = pose
        self.frames.send(messages.header(stamp), OFFSET @ pose, OFFSET)

    def assert_mapper_is_right(self):
        self.synchroniser.take()
        capture = self.graph.until(self.synchroniser.take, self.step, 60)
        assert capture.frame.pose == pytest.approx(self.sent[capture.stamp], abs=1e-6)
        return capture


class Listener:
    """All that is on /tf and /tf_static."""

    def __init__(self, graph):
        self.graph, self.moving = graph, graph.hear(TFMessage, "/tf", 100)
        self.static = graph.hear(TFMessage, "/tf_static", LATCHED)

    def links(self, heard):
        return {(t.header.frame_id, t.child_frame_id) for m in list(heard) for t in m.transforms}

    def pose(self, parent, child, stamp):
        tree = TransformTree(0.5)
        for static, heard in ((True, self.static), (False, self.moving)):
            for transform in (t for message in list(heard) for t in message.transforms):
                tree.put(Link.of(transform, static))
        return tree.lookup(parent, child, stamp / 1e9)

    def assert_camera_is_right(self, robot):
        robot.step()
        stamp = max(robot.sent)
        in_map = partial(self.pose, "trace_map", OPTICAL_FRAME, stamp)
        wanted = pytest.approx(OFFSET @ robot.sent[stamp], abs=1e-6)
        self.graph.until(lambda: (pose := in_map()) is not None and pose == wanted, seconds=60)

    def await_link(self, robot, *wanted):
        self.graph.until(lambda: wanted in self.links(self.static + self.moving), robot.step, 60)


@pytest.mark.parametrize("name", ["free", "go2", "fr3"])
@pytest.mark.parametrize("source", ["auto", "tf"])
def test_the_tree_leads_from_the_map_to_the_camera(graph, name, source):
    heard, robot = Listener(graph), Robot(graph, name, pose_source=source)
    if name == "go2":
        robot.tilt = Rotation.from_euler("xy", [0.05, -0.1]).as_matrix()
    heard.await_link(robot, "trace_map", "odom")
    heard.await_link(robot, "base_link", "trace_mount")
    heard.assert_camera_is_right(robot)
    robot.assert_mapper_is_right()
    fixed = {("base_link", OPTICAL_FRAME)}
    if name == "fr3":
        fixed = {("odom", "base_link"), ("trace_mount", OPTICAL_FRAME)}
    assert heard.links(heard.static) == fixed
    assert (("odom", "base_link") in heard.links(heard.moving)) == (name != "fr3")


def test_frames_that_have_parents_are_attached_by_their_roots(graph):
    heard, robot = Listener(graph), Robot(graph)
    heard.await_link(robot, "base_link", OPTICAL_FRAME)
    static_publisher(graph, [*REALSENSE, ("base_footprint", "base_link", OFFSET)])
    heard.await_link(robot, "base_link", "camera_link")
    heard.await_link(robot, "odom", "base_footprint")

    late = Listener(graph)
    late.await_link(robot, "base_link", "camera_link")
    late.await_link(robot, "camera_link", "camera_color_frame")
    late.await_link(robot, "trace_map", "odom")
    late.await_link(robot, "odom", "base_footprint")
    late.assert_camera_is_right(robot)
    children = [child for _, child in late.links(late.static + late.moving)]
    assert len(children) == len(set(children))


def test_a_robot_description_does_not_move_the_mappers_camera(graph):
    """Its base_link is in the trunk, and ours is on the floor."""
    static_publisher(graph, [("base_link", "camera_link", OFFSET), *REALSENSE])
    heard, robot = Listener(graph), Robot(graph)
    heard.await_link(robot, "odom", "base_link")
    for _ in range(3):
        robot.assert_mapper_is_right()
    late = Listener(graph)
    late.await_link(robot, "base_link", "camera_link")
    assert len(late.links(late.static)) == 3


def test_somebody_elses_odometry_is_left_alone_and_the_map_hangs_under_it(graph):
    heard, robot = Listener(graph), Robot(graph)
    heard.await_link(robot, "base_link", OPTICAL_FRAME)
    theirs = graph.node.create_publisher(TFMessage, "/tf", 10)

    def each():
        theirs.publish(TFMessage(transforms=[link(max(robot.sent), "odom", "base_link", OFFSET)]))
        robot.step()

    graph.until(lambda: not heard.static[-1].transforms, each, 60)
    graph.until(lambda: ("odom", "trace_map") in heard.links(heard.moving), each, 60)
    late = Listener(graph)
    graph.until(lambda: len(late.moving) > 3, robot.step, 60)
    assert late.links(late.moving) == {("odom", "trace_map"), ("trace_map", "trace_camera")}


def test_each_part_can_be_switched_off(graph):
    heard, robot = Listener(graph), Robot(graph, body_tf=False, camera_tf=False, map_tf="child")
    graph.until(lambda: len(heard.moving) > 5, robot.step, 60)
    assert heard.links(heard.moving) == {("odom", "trace_map"), ("trace_map", "trace_camera")}
    assert heard.static == []


def test_the_twist_is_in_the_bodys_frame(graph):
    settings = load_settings(overrides={"mission.robot": "go2"})
    node = TraceNode("robot", settings.ros)
    writer, heard = states.StateWriter(node, make_robot(settings)), graph.hear(Odometry, "/odom")
    graph.add(node)
    stamps = iter(range(10**9, 10**13, 40_000_000))

    def circle():
        """Forwards at 0.4 m/s and to the left at 0.8 rad/s."""
        yaw = 0.8 * (stamp := next(stamps)) / 1e9
        writer.send(stamp, np.array([0.5 * np.sin(yaw), -0.5 * np.cos(yaw), yaw]))

    graph.until(lambda: len(heard) > 4, circle, 60)
    way, turn = heard[-1].twist.twist.linear, heard[-1].twist.twist.angular
    rates = way.x, way.y, way.z, turn.x, turn.y, turn.z
    assert rates == pytest.approx([0.4, 0, 0, 0, 0, 0.8], abs=1e-3)
    assert messages.stamp_of(heard[-1].header) % 40_000_000 == 0


class Launched:
    """Nodes made within it get these ROS arguments, as from a launch file."""

    def __init__(self, monkeypatch, *rules):
        arguments = ["--ros-args", *(word for rule in rules for word in ("-r", rule))]
        self._context, self._arguments = monkeypatch.context(), arguments

    def __enter__(self):
        plain = rclpy.node.Node.__init__

        def init(node, name, **options):
            plain(node, name, **options | {"cli_args": self._arguments})

        self._context.__enter__().setattr(rclpy.node.Node, "__init__", init)

    def __exit__(self, *error):
        self._context.__exit__(*error)


def test_two_namespaces_share_no_image_clock_or_transform(graph, monkeypatch):
    robots = []
    for grey, space in enumerate("ab"):
        with Launched(monkeypatch, f"__ns:=/{space}"):
            robots.append(Robot(graph, pose_source="tf"))
        robots[-1].grey, robots[-1].state = grey, robots[-1].state + grey
    for _ in range(3):
        for robot in robots:
            assert (robot.assert_mapper_is_right().frame.color == robot.grey).all()
    names = {name for name, _ in graph.node.get_topic_names_and_types()}
    assert {"/a/clock", "/b/tf", "/a/tf_static", "/b/camera/camera/color/image_raw"} <= names
    assert not [name for name in names if name.startswith(("/clock", "/tf", "/camera"))]


def test_absolute_names_stay_and_remapped_ones_tell_rectification(graph, monkeypatch):
    with Launched(monkeypatch, "__ns:=/a", "image:=/lens/image_rect"):
        robot = Robot(graph, color_topic="image", depth_topic="/depth/image", tf_topic="/tf")
    plain = messages.info_message

    def distorted(head, camera):
        info = plain(head, camera)
        info.d = [0.5, 0.0, 0.0, 0.0, 0.0]
        return info

    monkeypatch.setattr(messages, "info_message", distorted)
    assert robot.assert_mapper_is_right().frame.depth.all()  # Undistorting leaves empty corners.
    names = {name for name, _ in graph.node.get_topic_names_and_types()}
    assert {"/lens/image_rect", "/depth/image", "/tf", "/tf_static"} <= names


def record(graph):
    """A tape of all that bears on `map`, the nodes' own images and poses too."""
    tape, camera = Tape(), "/camera/camera"
    kinds = {"/tf": TFMessage, "/tf_static": TFMessage, "/odom": Odometry}
    kinds |= {"/joint_states": JointState, "/trace/keyframe/pose": PoseStamped}
    for stream in ("color", "aligned_depth_to_color"):
        kinds |= {
            f"{camera}/{stream}/image_raw": Image,
            f"{camera}/{stream}/camera_info": CameraInfo,
        }
    kinds |= dict.fromkeys(
        ["/trace/keyframe/color", "/trace/keyframe/depth", "/trace/render"], Image
    )
    for topic, kind in kinds.items():
        qos = LATCHED if topic == "/tf_static" else 1000
        graph.node.create_subscription(kind, topic, partial(tape.add, topic), qos)
    return tape


def read_poses_of(tape, folder):
    settings = load_settings()
    recording = open_recording(tape.write(folder / "bag"), settings.recording, settings.camera)
    return {round(frame.time * 1e9): frame.pose for _, frame in recording.frames()}


def test_a_bag_of_an_arm_is_read_with_no_setting(graph, tmp_path):
    tape, heard, robot = record(graph), Listener(graph), Robot(graph, "fr3")
    heard.await_link(robot, "trace_mount", OPTICAL_FRAME)
    count = len(tape.records)
    graph.until(lambda: len(tape.records) > count + 60, robot.step, 60)
    mapped = read_poses_of(tape, tmp_path)
    assert len(mapped) > 3
    for stamp, pose in mapped.items():
        assert pose == pytest.approx(robot.sent[stamp], abs=1e-6)


def test_a_bag_of_a_go2_mission_is_read_with_no_setting(graph, launch, tmp_path):
    tape = record(graph)
    stack = graph.stack = launch("sim", "robot:=go2", "sdk:=false", "budget:=2")
    stack.ends_with(0)
    mapped = np.array(list(read_poses_of(tape, tmp_path).values()))
    _, walked = read_poses(stack.out / "trajectory.txt")
    assert len(walked) > 10
    apart = np.abs(mapped[:, None] - walked).max((2, 3))
    assert apart.min(1).max() < 1e-4
    assert (apart.min(0) < 1e-4).mean() > 0.9
