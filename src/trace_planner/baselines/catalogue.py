"""The comparison planners by name."""

import math

from trace_core.camera import Camera
from trace_core.errors import InputError
from trace_core.robot import Robot
from trace_core.snapshot import Planner
from trace_planner.baselines.captures import at_goal, at_random, evenly
from trace_planner.baselines.frontier import FrontierPlanner
from trace_planner.baselines.naruto import NarutoPlanner
from trace_planner.baselines.next_view import NextBestView, ViewStrategy
from trace_planner.baselines.regions import frontiers, frontiers_and_unconfident
from trace_planner.baselines.scores import confidence_utility, fisher_utility
from trace_planner.baselines.settings import BaselineSettings

_NEXT_BEST_VIEW = {
    "activegs": ViewStrategy(frontiers_and_unconfident, confidence_utility, at_goal),
    "activegs-random": ViewStrategy(frontiers_and_unconfident, confidence_utility, at_random),
    "activegs-uniform": ViewStrategy(frontiers_and_unconfident, confidence_utility, evenly),
    "fisherrf": ViewStrategy(frontiers, fisher_utility, at_goal, sighted=True),
}

#: These turn the camera freely while it travels, which only a flying robot can.
_FLYING_ONLY = ("activegs-random", "naruto")


def build(
    name: str, settings: BaselineSettings, robot: Robot, camera: Camera, seed: int
) -> Planner:
    """The planner called `name`, one of `settings.NAMES`."""
    if name in _FLYING_ONLY and robot.motion != "flying":
        raise InputError(f"planner {name} cannot move the robot {robot.name}, only one that flies")
    if robot.motion == "joints" and robot.joint_limits is None:
        raise InputError(f"planner {name} cannot move the robot {robot.name} without joint_limits")
    if name == "fisherrf":
        # As in its source, candidates face frontiers, and lie anywhere once those run out.
        settings = settings.model_copy(update={"targeted": settings.candidates, "nearby": math.inf})
    if name in _NEXT_BEST_VIEW:
        return NextBestView(_NEXT_BEST_VIEW[name], settings, robot, camera, seed)
    planner = NarutoPlanner if name == "naruto" else FrontierPlanner
    return planner(settings, robot, camera, seed)
