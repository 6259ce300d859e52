"""The cost terms of the published planner. Each takes its constants first and the rollout last."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from trace_core.grid import Box
from trace_planner.costs import squared_distances
from trace_planner.fields import Field, tensor
from trace_planner.optimiser import Rollout


class AxisSamples(NamedTuple):
    points: Tensor  #: (B, K, D, 3) along each waypoint's optical axis
    log_weights: Tensor  #: (B, K, D) -kappa * d_unsafe at each


class Sensor:
    """Samples the optical axis at `depths`, fading by `attenuation` per metre of `unsafe`."""

    def __init__(self, depths: tuple[float, ...], unsafe: Field, attenuation: float) -> None:
        self._depths = torch.tensor(depths)[:, None]
        self._unsafe = unsafe
        self._attenuation = attenuation

    def __call__(self, rollout: Rollout) -> AxisSamples:
        axes = rollout.rotation[:, :, None, :, 2]
        points = torch.addcmul(rollout.position[:, :, None], self._depths, axes)
        return AxisSamples(points, -self._attenuation * self._unsafe(points))


def information(
    phi: Field, sensor: Sensor, depletion: float, sigma: float, rollout: Rollout
) -> Tensor:
    """-2 times the mean of phi at the waypoints, each depleted by the footprints before it."""
    values = phi(rollout.position)
    if depletion:
        taken = depletion * _overlap(rollout.shared(sensor), sigma).triu(1)
        values = values * (1 - taken).prod(1)
    return -2 * values.mean(1)


def gaze(raw: Field, sensor: Sensor, rollout: Rollout) -> Tensor:
    """Minus the mean of the weighted phi_raw over the footprints."""
    points, log_weights = rollout.shared(sensor)
    return -(_exp(log_weights) * raw(points)).mean((1, 2))


def waypoint_collision(unsafe: Field, rollout: Rollout) -> Tensor:
    """The mean of d_unsafe squared at the waypoints."""
    return unsafe(rollout.position).square().mean(1)


def segment_collision(unsafe: Field, samples: int, rollout: Rollout) -> Tensor:
    """The mean of d_unsafe squared at `samples` interior points of every segment."""
    shares = torch.linspace(0, 1, samples + 2)[1:-1, None]
    starts, moves = rollout.path[:, :-1, None], rollout.shared(_moves)[:, :, None]
    return unsafe(torch.addcmul(starts, shares, moves)).square().mean((1, 2))


def translation(rollout: Rollout) -> Tensor:
    """The sum of the camera's squared steps."""
    return rollout.shared(_moves).square().sum((1, 2))


def turning(angles: slice, rollout: Rollout) -> Tensor:
    """The sum of the squared steps in the state's `angles`."""
    return rollout.corners[..., angles].diff(dim=1).square().sum((1, 2))


def step_barrier(longest: float, rollout: Rollout) -> Tensor:
    """The sum of the squared excess of the camera's steps over `longest` metres."""
    lengths = torch.linalg.vector_norm(rollout.shared(_moves), dim=-1)
    return (lengths - longest).relu().square().sum(1)


def box_barrier(box: Box, rollout: Rollout) -> Tensor:
    """The sum of the waypoints' squared distances outside the box."""
    inside = rollout.position.detach().clamp(tensor(box.lower), tensor(box.upper))
    return (rollout.position - inside).square().sum((1, 2))


def _overlap(footprint: AxisSamples, sigma: float) -> Tensor:
    """(B, K, K) the largest weighted Gaussian between each two waypoints' points."""
    weights = footprint.log_weights.flatten(1)
    logs = squared_distances(footprint.points.flatten(1, 2)) * (-0.5 / sigma**2)
    logs = logs + weights[:, :, None] + weights[:, None]
    return _exp(functional.max_pool2d(logs, footprint.points.shape[2]))


def _exp(logs: Tensor) -> Tensor:
    """The exponential, kept above the subnormal numbers on which processors crawl."""
    return logs.clamp(min=-40).exp()


def _moves(rollout: Rollout) -> Tensor:
    """(B, K, 3) the camera's steps."""
    return rollout.path.diff(dim=1)
