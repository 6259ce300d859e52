"""The robot that the settings name."""

from trace_core.robots.base import Robot
from trace_core.robots.fr3 import Fr3
from trace_core.robots.free import FreeCamera
from trace_core.robots.go2 import Go2
from trace_mission.settings import Settings


def make_robot(settings: Settings) -> Robot:
    if settings.mission.robot == "go2":
        return Go2(settings.go2)
    if settings.mission.robot == "fr3":
        return Fr3(settings.fr3)
    return FreeCamera(settings.free)
