"""What real cameras send, over real topics, into the intake of the voxel mapper."""

import io

import numpy as np
import pytest

pytest.importorskip("rclpy")

import rclpy
from geometry_msgs.msg import PoseStamped, TransformStamped
from nav_msgs.msg import Odometry
from PIL import Image as Picture
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, JointState

from trace_core import poses
from trace_core.camera import Camera
from trace_io.stamps import OPTICAL_IN
from trace_mission.config import load_settings
from trace_mission.robots import make_robot
from trace_ros import topics
from trace_ros.node import TraceNode
from trace_ros.sensors.synchroniser import FrameSynchroniser
from trace_ros.wire import messages, states

CAMERA = Camera.from_fov((32, 24), (1.2, 0.9))
COLOR = np.random.default_rng(0).integers(0, 256, (24, 32, 3), np.uint8)
DEPTH = np.full((24, 32), 1500, np.uint16)
OPTICAL = "camera_color_optical_frame"
MS = 1_000_000
EPOCH = 1_700_000_000_000 * MS


@pytest.fixture(autouse=True)
def _listen_briefly(monkeypatch):
    monkeypatch.setattr("trace_ros.wire.tf._LISTEN_SECONDS", 0.2)


class SimulatedSensor:
    """An intake, and a camera at 30 Hz on a body that moves along x at 1 m/s."""

    def __init__(self, graph, qos=10, robot="free", **ros):
        settings = load_settings(overrides={"mission.robot": robot, "ros": {"silence": 0.3, **ros}})
        self.graph, self.robot, self.ros = graph, make_robot(settings), settings.ros
        node = TraceNode("voxel_mapper", settings.ros)
        self.synchroniser = FrameSynchroniser(
            node, self.robot, settings.camera, lambda: True, live=robot != "free"
        )
        graph.add(node)
        self.stamp, self.skew, self.pose_offset = EPOCH, 0, 0
        self._qos, self._publishers = qos, {}

    def publish(self, topic, message):
        if topic not in self._publishers:
            self._publishers[topic] = self.graph.node.create_publisher(
                type(message), topic, self._qos
            )
        self._publishers[topic].publish(message)

    def color(self, head):
        return messages.image_message(head, COLOR)

    def depth(self, head):
        return messages.image_message(head, DEPTH)

    def info(self, head):
        return messages.info_message(head, CAMERA)

    def pose(self, stamp, body):
        message = Odometry(header=messages.header(stamp, "odom"), child_frame_id="base_link")
        message.pose.pose = messages.pose_message(body)
        self.publish("/odom", message)

    def tick(self):
        """Poses never share a stamp with the images."""
        self.stamp += 33 * MS
        later = self.stamp + 20 * MS
        body = poses.compose(np.eye(3), np.array([(later - EPOCH) / 1e9, 2, 1]))
        self.pose(later + self.pose_offset, body)
        head = messages.header(self.stamp, OPTICAL)
        self.publish(self.ros.info_topic, self.info(head))
        self.publish(
            self.ros.color_topic, self.color(messages.header(self.stamp + self.skew, OPTICAL))
        )
        if depth := self.depth(head):
            self.publish(self.ros.depth_topic, depth)

    def capture(self):
        return self.graph.until(self.synchroniser.take, self.tick, 60)

    def names(self, *words):
        def each():
            self.tick()
            self.synchroniser.take()

        self.graph.until(lambda: all(word in self.graph.said() for word in words), each, 60)


def assert_is_the_scene(capture):
    frame = capture.frame
    assert (frame.color == COLOR).all()
    assert frame.depth == pytest.approx(np.full((24, 32), 1.5))
    # Interpolated at the depth's stamp, and turned from body axes to optical ones once.
    assert frame.pose[:3, 3] == pytest.approx([(capture.stamp - EPOCH) / 1e9, 2, 1], abs=1e-4)
    assert frame.pose[:3, :3] == pytest.approx(OPTICAL_IN["body"][:3, :3])


def test_padded_bgra_and_float_depth_with_unequal_stamps(graph):
    sensor = SimulatedSensor(graph)
    sensor.skew = 8 * MS
    rows = np.pad(
        np.pad(COLOR[..., ::-1], ((0, 0), (0, 0), (0, 1))).reshape(24, -1), ((0, 0), (0, 6))
    )
    sensor.color = lambda head: Image(
        header=head, height=24, width=32, encoding="bgra8", step=134, data=rows.tobytes()
    )
    sensor.depth = lambda head: messages.image_message(head, DEPTH.astype(np.float32) / 1000)
    assert_is_the_scene(sensor.capture())


def encoded(pixels, form):
    file = io.BytesIO()
    Picture.fromarray(pixels).save(file, form)
    return file.getvalue()


def test_compressed_topics_and_a_pose_topic(graph):
    names = {"color_topic": "/c/compressed", "depth_topic": "/d/compressedDepth"}
    sensor = SimulatedSensor(graph, pose_source="pose", pose_topic="/slam", **names)
    sensor.color = lambda head: CompressedImage(
        header=head, format="png", data=encoded(COLOR, "PNG")
    )
    sensor.depth = lambda head: CompressedImage(
        header=head, format="16UC1; compressedDepth png", data=bytes(12) + encoded(DEPTH, "PNG")
    )
    sensor.pose = lambda stamp, body: sensor.publish(
        "/slam", PoseStamped(header=messages.header(stamp), pose=messages.pose_message(body))
    )
    assert_is_the_scene(sensor.capture())

    jpeg = encoded(COLOR[..., 0], "JPEG")
    sensor.depth = lambda head: CompressedImage(header=head, format="jpeg", data=jpeg)
    sensor.names("8-bit JPEG")


def test_a_best_effort_camera_is_matched_and_named(graph):
    sensor = SimulatedSensor(graph, qos_profile_sensor_data)
    assert_is_the_scene(sensor.capture())
    sensor.names(f"QoS: /{sensor.ros.depth_topic} is best effort")


def test_poses_from_tf(graph):
    tf = pytest.importorskip("tf2_msgs.msg").TFMessage

    def link(stamp, parent, child, pose):
        head, transform = messages.header(stamp, parent), messages.transform_message(pose)
        return tf(
            transforms=[TransformStamped(header=head, child_frame_id=child, transform=transform)]
        )

    sensor = SimulatedSensor(graph)
    fixed = graph.node.create_publisher(tf, "/tf_static", topics.LATEST)
    fixed.publish(link(0, "base_link", OPTICAL, OPTICAL_IN["body"]))
    sensor.pose = lambda stamp, body: sensor.publish("/tf", link(stamp, "odom", "base_link", body))
    assert_is_the_scene(sensor.capture())


def test_an_arms_camera_follows_its_interpolated_joints(graph):
    sensor = SimulatedSensor(graph, robot="fr3")
    sensor.pose = lambda stamp, body: sensor.publish(
        "/joint_states",
        JointState(
            header=messages.header(stamp),
            name=states.joint_names(sensor.robot),
            position=[body[0, 3] / 10] * 7,
        ),
    )
    capture = sensor.capture()
    wanted = np.full(7, (capture.stamp - EPOCH) / 1e10)
    assert capture.state == pytest.approx(wanted, abs=1e-5)
    assert capture.frame.pose == pytest.approx(sensor.robot.camera_poses(wanted), abs=1e-4)


def test_distortion_is_removed_or_refused(graph):
    sensor = SimulatedSensor(graph)

    def info(head, model="plumb_bob"):
        message = messages.info_message(head, CAMERA)
        message.d, message.distortion_model = [-0.3, 0.0, 0.0, 0.0, 0.0], model
        return message

    sensor.info = info
    color = sensor.capture().frame.color
    assert (color[0, 0] != COLOR[0, 0]).any()
    assert np.abs(color[12, 16].astype(int) - COLOR[12, 16]).max() < 3
    sensor.info = lambda head: info(head, "fancy")
    sensor.names("distortion model 'fancy'")


def test_bad_depth_is_named_and_never_mapped(graph):
    sensor = SimulatedSensor(graph)
    sensor.depth = lambda head: messages.image_message(head, DEPTH[:, :20].copy())
    sensor.names("depth is 20x24 but colour is 32x24", "align_depth.enable:=true")
    sensor.depth = lambda head: SimulatedSensor.depth(
        sensor, messages.header(sensor.stamp, "camera_depth_optical_frame")
    )
    sensor.names("depth is in frame 'camera_depth_optical_frame'")
    sensor.depth = lambda head: messages.image_message(head, DEPTH.astype(np.float32))
    sensor.names("depth scale is likely wrong")
    assert sensor.synchroniser.take() is None


def test_a_silent_topic_is_named(graph):
    sensor = SimulatedSensor(graph)
    sensor.depth = lambda head: None
    sensor.names(f"{sensor.ros.depth_topic} has been silent", "nobody publishes it")
    context = rclpy.Context()  # One participant cannot give a topic two types.
    context.init([])
    try:
        other = rclpy.create_node("other", context=context)
        other.create_publisher(CameraInfo, sensor.ros.depth_topic, 1)
        sensor.names("it carries sensor_msgs/msg/CameraInfo, not Image")
        other.destroy_node()
    finally:
        context.shutdown()


def test_stamps_that_never_pair_and_mixed_clocks_are_named(graph):
    sensor = SimulatedSensor(graph)
    sensor.pose_offset = -40_000 * MS
    sensor.names("/odom gives no pose at the images' stamps", "offset of their clocks is +")
    sensor.skew = 50_000 * MS
    sensor.names("colour and depth do not pair")


def test_a_clock_that_jumps_back_is_named_and_followed(graph):
    sensor = SimulatedSensor(graph)
    sensor.stamp += 60_000 * MS
    before = sensor.capture().stamp
    sensor.stamp = EPOCH
    sensor.names("clock jumped back by 6")
    capture = sensor.capture()
    assert capture.stamp < before
    assert_is_the_scene(capture)


def test_a_slow_mapper_gets_the_newest_frame_and_says_what_it_dropped(graph):
    sensor = SimulatedSensor(graph)
    first = sensor.capture().stamp
    graph.until(lambda: sensor.synchroniser.dropped > 10, sensor.tick, 60)
    assert sensor.capture().stamp > first + 10 * 33 * MS
    sensor.names("some are dropped")
