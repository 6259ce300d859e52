"""A horizon's stages as requests to the nodes. The loop and its rules are those of `run`."""

from trace_ros.stages.passive import CarriedStages, ReplayStages
from trace_ros.stages.robot import NodeStages
from trace_ros.stages.roles import PLANNER, SPLATS, TRACKER, VOXELS
from trace_ros.stages.surfels import RemoteSurfels

__all__ = [
    "PLANNER",
    "SPLATS",
    "TRACKER",
    "VOXELS",
    "CarriedStages",
    "NodeStages",
    "RemoteSurfels",
    "ReplayStages",
]
