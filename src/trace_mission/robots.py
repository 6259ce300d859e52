"""The robot that the settings name."""

from trace_core.robot import Robot
from trace_mission.settings import Settings
from trace_robots.platforms.fr3.model import Fr3
from trace_robots.platforms.free.model import FreeCamera
from trace_robots.platforms.go2.model import Go2


def make_robot(settings: Settings) -> Robot:
    if settings.mission.robot == "go2":
        return Go2(settings.go2)
    if settings.mission.robot == "fr3":
        return Fr3(settings.fr3)
    return FreeCamera(settings.free)
