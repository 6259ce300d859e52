"""The driver node and the voxel mapper when a mission ends badly, over real topics."""

import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

pytest.importorskip("rclpy")

from robots.rigs import CAMERA, hall, through

from trace_core.camera import Camera, Frame
from trace_core.driver import Driver, Reading
from trace_core.errors import MissionFault
from trace_mission import load_settings
from trace_mission.runtime import interrupts
from trace_robots.executor import MAY_BE_MOVING, Executor
from trace_robots.gate import Gate
from trace_ros import requests
from trace_ros.launching.description import Launch
from trace_ros.node import TraceNode
from trace_ros.nodes.driver import DriverNode
from trace_ros.nodes.mission import MissionNode
from trace_ros.nodes.voxel_mapper import VoxelMapper
from trace_ros.protocol import Identity
from trace_ros.sensors.synchroniser import Capture
from trace_ros.supervisor import Supervisor
from trace_ros.worker import NodeContext

SETTINGS = load_settings(overrides={"ros.silence": 0.3})
START = np.array([0, 0, 1.0, 0, 0])


class Flyer(Driver):
    """Moves until it is stopped. Its clock runs only while it stands, so no time-out fires."""

    def __init__(self):
        self.now, self.state, self.moving = 0.0, START, False
        self.unblocked = threading.Event()
        self.unblocked.set()

    def read(self):
        self.unblocked.wait()
        self.now += 0.05 * (not self.moving)
        return Reading(self.state, self.now)

    def steer(self, trajectory, state, seconds):
        self.moving = True
        return True

    def halt(self):
        self.moving = False


@contextmanager
def serving(graph, node):
    with ThreadPoolExecutor() as pool:
        served = pool.submit(graph.add(node).serve)
        try:
            yield served
        finally:
            node.dismissed = lambda: True


@pytest.fixture
def flying(graph):
    """A driver node whose robot is under way, and the mission node that started it."""
    with ExitStack() as stack:
        interrupt, flyer = stack.enter_context(interrupts()), Flyer()
        executor = Executor(flyer, Gate(CAMERA, SETTINGS.gate), SETTINGS.driver, lambda: flyer.now)
        context = NodeContext("go2_driver", SETTINGS.ros, CAMERA, interrupt, None)
        node = DriverNode(context, lambda _: executor, "nowhere")
        node.held_since = lambda: None  # A busy machine may be late with its heartbeats.
        launch = Launch.of("go2", {"out": "unused", "interface": "lo", "box": "0,0,0,1,1,1"})
        mission = graph.add(MissionNode(launch, threading.Event(), Identity()))
        mission._enter("running")
        stack.enter_context(serving(graph, node))
        stack.callback(flyer.unblocked.set)
        mission._supervisor.ask("go2_driver", requests.Start())
        with executor.lock:
            executor.saw(hall(), flyer.now + 0.1)
            executor.follow(hall(), through(CAMERA, START, START + np.eye(5)[0]))
        graph.until(lambda: flyer.moving)
        yield flyer, node, mission


def hang_up(graph):
    os.kill(os.getpid(), signal.SIGHUP)


def close_the_output(graph):
    reading, writing = os.pipe()
    kept = os.dup(1)
    os.dup2(writing, 1)
    os.close(reading)
    try:
        graph.until(lambda: os.path.samefile("/proc/self/fd/1", os.devnull))
    finally:
        os.dup2(kept, 1)


def call_stop(graph):
    assert graph.call("/trace/stop").success


def start_another_mission(graph):
    stranger = TraceNode("mission", SETTINGS.ros, Identity("sim"))
    Supervisor(stranger, ["go2_driver"], threading.Event()).send("go2_driver", requests.Start())
    graph.add(stranger)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("event", [hang_up, close_the_output, call_stop, start_another_mission])
def test_it_ends_at_measured_rest(graph, flying, event):
    flyer, node, _ = flying
    event(graph)
    graph.until(lambda: node.robot_executor.stopped)
    assert not flyer.moving and node.robot_executor.needs_start


def test_a_blocked_driver_is_stopped_and_named_and_the_stop_service_says_so(graph, flying):
    flyer, _, _ = flying
    flyer.unblocked.clear()
    graph.until(lambda: not flyer.moving, lambda: setattr(flyer, "now", flyer.now + 0.05))
    answer = graph.call("/trace/stop")
    assert not answer.success and "blocked" in answer.message and MAY_BE_MOVING in answer.message


@pytest.mark.parametrize("stopping", [True, False])
def test_a_camera_that_is_gone_does_not_hold_up_a_stop_and_is_named_otherwise(graph, stopping):
    ros = SETTINGS.ros.model_copy(update={"patience": 1000 if stopping else 2})
    context = NodeContext("voxel_mapper", ros, CAMERA, threading.Event(), None)
    parts = SETTINGS.camera, SETTINGS.voxels, SETTINGS.tracking, hall().grid.box
    mapper = VoxelMapper(context, *parts, live=True)
    camera = Camera.from_fov((16, 16), (1, 1))
    frame = Frame(None, np.ones((16, 16), np.float32), CAMERA.camera_poses(START), camera)
    mapper._integrate(Capture(5, frame, START))
    mission = TraceNode("mission", SETTINGS.ros)
    supervisor = Supervisor(mission, ["voxel_mapper"], threading.Event())
    graph.add(mission)
    with serving(graph, mapper):
        if stopping:
            supervisor.end()
            assert supervisor.ask("voxel_mapper", requests.Settle(10, 10)).stamp == 5
        else:
            with pytest.raises(MissionFault, match=r"no frame could be mapped: .*silent"):
                supervisor.ask("voxel_mapper", requests.Settle(10, 10))
