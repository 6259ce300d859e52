"""Each node, put together from its packages' parts and warmed up.

Imports stand where they are needed, so that a process loads only its own libraries.
"""

import math
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import cache, partial
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.utilities import get_default_context

from trace_core.errors import InputError, require
from trace_io.checkpoint import Checkpoint
from trace_mapping.warm_up import warm_up_surfels, warm_up_voxels
from trace_mission.config import FIELDS, flatten
from trace_mission.robots import make_robot
from trace_mission.run_folder import RunFolder
from trace_mission.runtime import set_threads
from trace_robots.gate import Gate
from trace_ros.launching.description import Launch
from trace_ros.nodes.mission import MissionNode
from trace_ros.worker import NodeContext, Worker

#: Parameters that every ROS node has.
ROS_OWN = ("use_sim_time", "start_type_description_service")

_TIMEOUTS = ("frame_timeout", "state_timeout", "progress_timeout", "connect_timeout")


def build(
    name: str, launch: Launch, interrupt: threading.Event, stack: ExitStack
) -> Worker | MissionNode:
    """The node `name`, with its settings as read-only parameters. `stack` closes what it opens."""

    @cache
    def store(slot: str) -> Checkpoint:
        return Checkpoint(RunFolder(launch.out).checkpoints / f"{name}-{slot}")

    node: Worker | MissionNode
    if name == "mission":
        node = MissionNode(launch, interrupt)
    elif name in launch.workers:
        context = NodeContext(
            name, launch.settings.ros, make_robot(launch.settings), interrupt, store
        )
        node = _BUILDERS[name](context, launch, stack)
    else:
        raise InputError(f"launch {launch.mode} has no such node: give the parameter `mode`")
    for key, value in flatten(launch.settings.model_dump(mode="json")).items():
        if value is not None:
            about = ParameterDescriptor(description=FIELDS[key].description or "", read_only=True)
            node.declare_parameter(key, value, about, ignore_override=True)
    return node


def _sim_bridge(context: NodeContext, launch: Launch, stack: ExitStack) -> Worker:
    from trace_mission.scoring import opened_world
    from trace_ros.nodes.bridge import LiveBridge, SteppedSensor
    from trace_ros.nodes.lockstep import LockstepNode

    settings, robot = launch.settings, context.robot
    world = stack.enter_context(opened_world(settings, robot))
    if not launch.live:
        warm_up_voxels()
        sensor = partial(SteppedSensor, world=world, robot=robot)
        return LockstepNode(context, Gate(robot, settings.gate), sensor)
    body: Any
    if robot.name == "go2":
        require("unitree_sdk2py", "go2")
        from trace_robots.platforms.go2.paced import PacedGo2

        drift = settings.sim.drift_distance, math.radians(settings.sim.drift_yaw_deg)
        body, address = PacedGo2(world.start, settings.mission.seed, drift, _ros_domain()), "lo"
        body.start()
    else:
        from trace_robots.platforms.fr3.process import Fr3Process

        body = Fr3Process(world.start)
        address = body.host
    stack.enter_context(closing(body))
    return LiveBridge(context, world, body, address)


def _driver(context: NodeContext, launch: Launch, stack: ExitStack) -> Worker:
    from trace_robots.platforms.fr3.driver import Fr3Driver
    from trace_robots.platforms.go2.driver import Go2Driver
    from trace_ros.nodes.driver import DriverNode

    limits, simulated = launch.settings.driver, launch.mode == "sim"
    if simulated:
        lenient = {name: getattr(limits, name) * context.ros.leniency for name in _TIMEOUTS}
        limits = limits.model_copy(update=lenient)
    robot: Any = context.robot
    gate = Gate(robot, launch.settings.gate)
    warm_up_voxels()
    if robot.name == "fr3":
        host = None if simulated else launch.required("host")
        return DriverNode(context, gate, partial(Fr3Driver, robot, gate, limits), host)
    outside, domain = context.ros.pose_topic is not None, _ros_domain() if simulated else 0
    go2 = partial(Go2Driver, robot, gate, limits, outside_odometry=outside, domain=domain)
    return DriverNode(context, gate, go2, None if simulated else launch.required("interface"))


def _bag_player(context: NodeContext, launch: Launch, _: ExitStack) -> Worker:
    from trace_io.recordings.reader import open_recording
    from trace_ros.nodes.player import Player

    settings = launch.settings
    recording = open_recording(Path(launch.required("bag")), settings.recording, settings.camera)
    return Player(context, recording, settings.recording.keyframe_spacing)


def _voxel_mapper(context: NodeContext, launch: Launch, _: ExitStack) -> Worker:
    from trace_ros.nodes.voxel_mapper import VoxelMapper

    settings = launch.settings
    warm_up_voxels()
    return VoxelMapper(
        context, settings.camera, settings.voxels, settings.tracking, launch.box, launch.live
    )


def _splat_mapper(context: NodeContext, launch: Launch, _: ExitStack) -> Worker:
    from trace_mapping.surfel_map import SurfelMap
    from trace_ros.nodes.splat_mapper import SplatMapper

    settings, save = launch.settings, RunFolder(launch.out).save_map
    if launch.live:
        # Training goes on while the robot moves, and must leave a core to the gate's frames.
        set_threads(max(set_threads() - 1, 1))
    surfels = SurfelMap(settings.surfels, settings.mission.seed)
    warm_up_surfels(settings.surfels.method)
    return SplatMapper(context, settings.camera, surfels, save)


def _planner(context: NodeContext, launch: Launch, _: ExitStack) -> Worker:
    from trace_planner.registry import make_planner
    from trace_planner.warm_up import warm_up
    from trace_ros.nodes.planner import PlannerNode

    settings = launch.settings
    make = partial(make_planner, settings.planner, context.robot, seed=settings.mission.seed)
    make(settings.camera.build())  # Loads the planner's libraries, or refuses its name.
    warm_up()
    return PlannerNode(context, make)


def _ros_domain() -> int:
    """A simulated Go2 shares the ROS domain, so that missions on one machine keep apart."""
    return int(get_default_context().get_domain_id())


_BUILDERS: dict[str, Callable[[NodeContext, Launch, ExitStack], Worker]] = {
    "sim_bridge": _sim_bridge,
    "go2_driver": _driver,
    "fr3_driver": _driver,
    "bag_player": _bag_player,
    "voxel_mapper": _voxel_mapper,
    "splat_mapper": _splat_mapper,
    "planner": _planner,
}
