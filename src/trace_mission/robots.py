"""The robot that the settings name."""

from trace_core.robot import Robot
from trace_mission.settings import Settings
from trace_robots.platforms.registry import find_platform


def make_robot(settings: Settings) -> Robot:
    return find_platform(settings.mission.robot).robot(settings)
