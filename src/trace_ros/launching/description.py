"""What each launch file starts, and what its arguments mean. It needs no ROS.

`ros2 launch` and `trace-recon launch` start the same nodes and hand each of them the same
arguments as ROS parameters, from which every node builds the same `Launch`.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from trace_core.errors import InputError
from trace_core.grid import Box
from trace_core.platform import Platform
from trace_core.robot import Robot
from trace_mission.config import flatten, load_settings, parse_assignments
from trace_mission.run_folder import RunFolder
from trace_mission.settings import Settings
from trace_robots.platforms.registry import find_platform

PACKAGE = "trace_recon"

_MEANINGS = {
    "out": "The run folder to write. Required.",
    "config": "A settings file, as for trace-recon run.",
    "budget": "Seconds of mission time.",
    "horizons": "Stop after this many horizons.",
    "seed": "Seeds noise, planner and training.",
    "box": "Where the robot may go, as XMIN,YMIN,ZMIN,XMAX,YMAX,ZMAX in metres.",
    "rviz": "true opens RViz.",
    "autostart": "true starts without /trace/start. The default is false on hardware only.",
    "resume": "true carries on from the run folder's checkpoint.",
    "nodes": "Start only these nodes on this host, separated by commas.",
    "scene": "A mesh file, or a built-in scene.",
    "start": "The start, as X,Y,Z in the scene's coordinates.",
    "up": "The scene file's upward axis, y or z.",
    "robot": "free, go2 or fr3.",
    "backend": "raycast or habitat.",
    "sdk": "false steps a Go2 or FR3 along its path, without its driver and SDK.",
    "interface": "The network interface that leads to the Go2. Required.",
    "host": "The address of the FR3's control box. Required.",
    "bag": "A ROS 1 or ROS 2 bag, or a recorded folder. Required.",
}
_OWN = {
    "sim": ("scene", "start", "up", "robot", "backend", "sdk"),
    "go2": ("interface",),
    "fr3": ("host",),
    "replay": ("bag",),
}
_COMMON = tuple(name for name in _MEANINGS if not any(name in own for own in _OWN.values()))
_SETTINGS = {"backend": "sim.backend"} | {
    name: f"mission.{name}"
    for name in ("budget", "horizons", "seed", "box", "scene", "start", "up", "robot")
}


def arguments_of(mode: str) -> dict[str, str]:
    """A launch file's arguments and their meanings. Any setting goes too, by its dotted name."""
    if mode not in _OWN:
        raise InputError(f"there is no launch {mode!r}: choose one of {', '.join(_OWN)}")
    return {name: _MEANINGS[name] for name in (*_COMMON, *_OWN[mode])}


@dataclass(frozen=True)
class Launch:
    """One launch: `mode` is sim, go2, fr3 or replay, and `given` its arguments."""

    mode: str
    given: Mapping[str, Any]
    settings: Settings

    @classmethod
    def of(cls, mode: str, arguments: Mapping[str, Any]) -> "Launch":
        """Check arguments, which may be text or typed. An empty one counts as not given."""
        known = arguments_of(mode)
        given = {name: value for name, value in arguments.items() if value != ""}
        overrides: dict[str, Any] = {}
        for name, value in given.items():
            if "." in name:
                as_text = isinstance(value, str)
                overrides |= parse_assignments([f"{name}={value}"]) if as_text else {name: value}
            elif name not in known:
                raise InputError(f"launch {mode} has no argument {name}; it has {', '.join(known)}")
            elif name in _SETTINGS:
                overrides |= flatten({_SETTINGS[name]: value})
        if mode != "sim":
            overrides["mission.robot"] = "free" if mode == "replay" else mode
        folder = RunFolder(str(given.get("out", "")))
        base = folder.earlier_config() if _flag(given, "resume", False) else None
        config = given.get("config")
        settings = load_settings(config, overrides, real=mode != "sim", base=base)
        return cls(mode, given, settings)

    def required(self, name: str) -> str:
        if name not in self.given:
            meaning = _MEANINGS[name].removesuffix(" Required.")
            raise InputError(f"give {name}:=... ({meaning[0].lower()}{meaning[1:-1]})")
        return str(self.given[name])

    @cached_property
    def platform(self) -> Platform:
        return find_platform(self.settings.mission.robot)

    @cached_property
    def robot(self) -> Robot:
        return self.platform.robot(self.settings)

    @property
    def out(self) -> Path:
        return Path(self.required("out"))

    @property
    def autostart(self) -> bool:
        return _flag(self.given, "autostart", self.mode in ("sim", "replay"))

    @property
    def resume(self) -> bool:
        return _flag(self.given, "resume", False)

    @property
    def live(self) -> bool:
        """Whether a driver moves the robot, in real time."""
        return self.platform.has_driver and _flag(self.given, "sdk", True)

    @property
    def drifts(self) -> bool:
        """Whether the simulated robot is somewhere else than it reports."""
        sim = self.settings.sim
        return self.mode == "sim" and bool(sim.drift_distance or sim.drift_yaw_deg)

    @property
    def mover(self) -> str:
        if self.live:
            return self.platform.node
        return "bag_player" if self.mode == "replay" else "sim_bridge"

    @property
    def simulator(self) -> list[str]:
        return ["sim_bridge"] if self.mode == "sim" else []

    @property
    def workers(self) -> list[str]:
        """Every node but the mission."""
        names = [*self.simulator, self.mover, "voxel_mapper", "splat_mapper"]
        return list(dict.fromkeys(names + ["planner"] * (self.mode != "replay")))

    @property
    def box(self) -> Box | None:
        """The mission's box, unless it is the scene's or the recording's."""
        corners = self.settings.mission.box
        if corners is None and self.mode == "sim":
            return None
        given = None if corners is None else Box(*np.reshape(corners, (2, 3)))
        return self.robot.mission_box(given, self.settings.voxels.fine_size)

    def checked_nodes(self) -> list[str]:
        """The executables to start on this host, once all that they need has been given."""
        every = [*self.workers, "mission"]
        chosen = str(self.given.get("nodes", "")).replace(",", " ").split() or every
        if unknown := [name for name in chosen if name not in every]:
            raise InputError(f"this launch has no node {unknown[0]}; it has {', '.join(every)}")
        for name in ("out", *(_OWN[self.mode] if self.mode != "sim" else ())):
            self.required(name)
        if self.mode not in ("sim", "replay") and self.box is None:
            self.required("box")
        _flag(self.given, "autostart", False)
        if self.drifts and not (self.live and self.robot.planar):
            raise InputError("under ROS only the Go2's odometry drifts, and only with sdk:=true")
        if "mission" in chosen:
            RunFolder(self.out).check(self.settings, self.resume)
        return list(dict.fromkeys(chosen))

    def grace(self, code: int) -> float:
        """Seconds from a node's exit with this code until the others are signalled.

        After a crash they first get the time to notice it themselves, and so to name it.
        """
        return 0.0 if code == 2 else 2 * self.settings.ros.lost_after

    def ros_arguments(self) -> list[str]:
        """What follows `--ros-args`. Values are quoted, so that ROS hands them on as typed."""
        values = {"mode": self.mode, **self.given}.items()
        pairs = (f"{name}:={json.dumps(str(value), ensure_ascii=False)}" for name, value in values)
        return [word for pair in pairs for word in ("-p", pair)]

    def rviz_arguments(self) -> list[str] | None:
        """What RViz is started with; None if it is not wanted."""
        if not _flag(self.given, "rviz", False):
            return None
        layout = config_file("fr3.rviz" if self.robot.fixed_base else "trace.rviz")
        return ["-d", str(layout), "--ros-args", "-p", f"use_sim_time:={not self.live}"]


def config_file(name: str) -> Path:
    """A file of config/, in an installation or in a checkout."""
    for folder in Path(__file__).absolute().parents:
        for path in (folder / "share" / PACKAGE / "config" / name, folder / "config" / name):
            if path.is_file():
                return path
    raise InputError(f"config/{name} is missing from this installation: install it again")


def _flag(given: Mapping[str, Any], name: str, default: bool) -> bool:
    text = str(given.get(name, default)).lower()
    if text not in ("true", "false", "1", "0"):
        raise InputError(f"{name} is {given[name]!r}, but must be true or false")
    return text in ("true", "1")
