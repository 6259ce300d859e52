"""Each node, put together from its packages' parts and warmed up.

Imports stand where they are needed, so that a process loads only its own libraries.
"""

import json
import os
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import cache, partial
from pathlib import Path

from rcl_interfaces.msg import ParameterDescriptor

from trace_core.errors import InputError
from trace_io.checkpoint import Checkpoint
from trace_mapping.warm_up import warm_up_surfels, warm_up_tracking, warm_up_voxels
from trace_mission.config import FIELDS, flatten
from trace_mission.run_folder import RunFolder
from trace_mission.runtime import set_threads
from trace_robots.gate import Gate
from trace_ros.launching.description import Launch
from trace_ros.nodes.mission import MissionNode
from trace_ros.protocol import Identity
from trace_ros.worker import NodeContext, Worker

_PLANNER_NICENESS, _TRAINER_NICENESS = 5, 10


def build(
    name: str, launch: Launch, interrupt: threading.Event, stack: ExitStack
) -> Worker | MissionNode:
    """The node `name`, with its settings as read-only parameters. `stack` closes what it opens."""

    @cache
    def store(slot: str) -> Checkpoint:
        twin = None if slot == "a" else store("a")
        return Checkpoint(RunFolder(launch.out).checkpoints / f"{name}-{slot}", twin)

    folder = launch.out.name if "out" in launch.given else None
    identity = Identity(launch.mode, launch.settings.mission.robot, folder)
    node: Worker | MissionNode
    if name == "mission":
        node = MissionNode(launch, interrupt, identity)
    elif name in launch.workers:
        context = NodeContext(name, launch.settings.ros, launch.robot, interrupt, store, identity)
        node = _BUILDERS.get(name, _driver)(context, launch, stack)
    else:
        raise InputError(f"launch {launch.mode} has no such node: give the parameter `mode`")
    for key, value in flatten(launch.settings.model_dump(mode="json")).items():
        if value is not None:
            about = ParameterDescriptor(description=FIELDS[key].description or "", read_only=True)
            # A parameter cannot hold a list of lists. Its text is read back as the same setting.
            nests = isinstance(value, list) and any(isinstance(each, list) for each in value)
            shown = json.dumps(value) if nests else value
            node.declare_parameter(key, shown, about, ignore_override=True)
    return node


def _keep_apart(launch: Launch, half: int) -> None:
    """Under the shipped time-outs, keep a simulated walk and the voxel mapper on separate cores.

    A real camera takes no processor. Rendering that lands on the mapper's core makes frames late.
    An arm's physics needs a core besides, so it is left free.
    """
    in_real_time = launch.simulator and launch.live and launch.settings.ros.leniency == 1
    if in_real_time and not launch.robot.fixed_base and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        if len(cores) > 1:
            own = cores[len(cores) // 2 :] if half else cores[: len(cores) // 2]
            os.sched_setaffinity(0, own)
            set_threads(min(set_threads(), len(own)))


def _yield_to_frames(niceness: int) -> None:
    """For work that goes on while the camera moves, and must leave a core to its frames."""
    os.nice(niceness)
    set_threads(max(set_threads() - 1, 1))


def _sim_bridge(context: NodeContext, launch: Launch, stack: ExitStack) -> Worker:
    from trace_mission.scoring import opened_world
    from trace_ros.nodes.bridge import LiveBridge
    from trace_ros.nodes.lockstep import LockstepNode
    from trace_sim_bridge.driver import virtual_driver

    settings, robot = launch.settings, context.robot
    _keep_apart(launch, half=1)
    world = stack.enter_context(opened_world(settings, robot))
    if launch.live:
        body = stack.enter_context(closing(launch.platform.simulate_in(robot, settings, world)))
        return LiveBridge(context, world, body)
    warm_up_voxels()
    make = partial(virtual_driver, launch.platform, robot, settings, world)
    return LockstepNode(context, Gate(robot, settings.gate), settings.driver, world, make)


def _driver(context: NodeContext, launch: Launch, _: ExitStack) -> Worker:
    from trace_robots.executor import Executor
    from trace_ros.nodes.driver import DriverNode

    settings, robot, platform = launch.settings, context.robot, launch.platform
    simulated = launch.mode == "sim"
    _keep_apart(launch, half=1)
    if simulated:
        settings = settings.model_copy(
            update={"driver": settings.driver.eased(context.ros.leniency)}
        )
    warm_up_voxels()

    def make(address: str) -> Executor:
        driver = platform.driver(robot, settings, address)
        executor = Executor(driver, Gate(robot, settings.gate), settings.driver)
        executor.bridges_jumps = settings.tracking.correct_poses and not robot.fixed_base
        return executor

    return DriverNode(context, make, None if simulated else launch.address, platform.linked)


def _bag_player(context: NodeContext, launch: Launch, _: ExitStack) -> Worker:
    from trace_io.recordings.reader import open_recording
    from trace_ros.nodes.player import Player

    settings = launch.settings
    recording = open_recording(Path(launch.required("bag")), settings.recording, settings.camera)
    return Player(context, recording, settings.recording.keyframe_spacing)


def _voxel_mapper(context: NodeContext, launch: Launch, _: ExitStack) -> Worker:
    from trace_ros.nodes.voxel_mapper import VoxelMapper

    settings = launch.settings
    _keep_apart(launch, half=0)
    warm_up_voxels()
    warm_up_tracking(settings.tracking)
    groups = settings.camera, settings.voxels, settings.tracking
    return VoxelMapper(context, *groups, launch.box, launch.live, settings.export)


def _tracker(context: NodeContext, launch: Launch, _: ExitStack) -> Worker:
    from trace_ros.nodes.tracker import Tracker

    settings = launch.settings
    warm_up_tracking(settings.tracking)
    return Tracker(context, settings.camera, settings.tracking, settings.ros.keyframe_spacing)


def _splat_mapper(context: NodeContext, launch: Launch, _: ExitStack) -> Worker:
    from trace_mapping.surfel_map import SurfelMap
    from trace_mission.revisit import Revisit
    from trace_ros.nodes.splat_mapper import SplatMapper

    settings, save = launch.settings, RunFolder(launch.out).save_map
    if launch.live or launch.mode == "live":
        _yield_to_frames(_TRAINER_NICENESS)
    surfels = SurfelMap(settings.surfels, settings.mission.seed)
    warm_up_surfels(settings.surfels.method, settings.surfels.exposure)
    robot = context.robot if "planner" in launch.workers else None
    return SplatMapper(context, settings.camera, surfels, save, partial(Revisit, settings, robot))


def _planner(context: NodeContext, launch: Launch, _: ExitStack) -> Worker:
    from trace_planner.registry import make_planner
    from trace_planner.warm_up import warm_up
    from trace_ros.nodes.planner import PlannerNode

    settings = launch.settings
    if launch.live and settings.mission.overlap:
        _yield_to_frames(_PLANNER_NICENESS)
    make = partial(make_planner, settings.planner, context.robot, seed=settings.mission.seed)
    make(settings.camera.build())  # Loads the planner's libraries, or refuses its name.
    warm_up()
    return PlannerNode(context, make)


_BUILDERS: dict[str, Callable[[NodeContext, Launch, ExitStack], Worker]] = {
    "sim_bridge": _sim_bridge,
    "bag_player": _bag_player,
    "voxel_mapper": _voxel_mapper,
    "tracker": _tracker,
    "splat_mapper": _splat_mapper,
    "planner": _planner,
}
