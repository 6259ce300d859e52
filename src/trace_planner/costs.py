"""Cost terms that every trajectory planner shares."""

import torch
from torch import Tensor
from torch.nn import functional

from trace_core.blind_flight import blind_metres
from trace_core.occupancy import DistanceField
from trace_core.robot import Robot
from trace_planner.fields import Distances, tensor
from trace_planner.motion import MotionModel
from trace_planner.optimiser import Rollout


def repulsion(sigma: float, rollout: Rollout) -> Tensor:
    """The ergodic metric's second term: the mean Gaussian kernel over all pairs of waypoints."""
    return (squared_distances(rollout.position) * (-0.5 / sigma**2)).exp().mean((1, 2))


class Clearance:
    """The mean shortfall of the gate's margins from `spare` metres, in units of `spare`.

    The field is signed, so a path is pushed out of an obstacle however deep inside it lies.
    """

    def __init__(self, robot: Robot, field: DistanceField, spare: float) -> None:
        self._robot = robot
        self._distances = Distances(field)
        self._needed = tensor(robot.radii + robot.clearance + spare)
        self._spare = spare

    def __call__(self, rollout: Rollout) -> Tensor:
        cost = self._barrier(self._needed - self._distances(rollout.spheres))
        # The robot's own limits are smooth and costly, so they are checked at the waypoints only.
        own = self._robot.own_margins(rollout.corners[:, 1:], torch)
        return cost + self._barrier(self._spare - own) if own.numel() else cost

    def _barrier(self, shortfall: Tensor) -> Tensor:
        """Quadratic within the spare distance and linear beyond it."""
        depth = shortfall.relu() / self._spare
        return (depth * depth.clamp(max=1)).sum(2).mean(1)


def limits(motion: MotionModel, rollout: Rollout) -> Tensor:
    """The squared excess over the motion model's limits: a flying camera's pitch."""
    return motion.margins(rollout.corners[:, 1:]).clamp(max=0).square().sum((1, 2))


def blind_flight(longest: float, rollout: Rollout) -> Tensor:
    """By how many times its own seconds a flight is held up where the camera does not look.

    A step may go `longest` metres out of sight without delay.
    """
    axes = functional.normalize(rollout.axes[:, :-1] + rollout.axes[:, 1:], dim=-1)
    return (blind_metres(rollout.path.diff(dim=1), axes, torch) / longest - 1).relu().mean(1)


def squared_distances(points: Tensor) -> Tensor:
    """(B, N, N) squared distances between (B, N, 3) points."""
    return (points[:, :, None] - points[:, None]).square().sum(-1)
