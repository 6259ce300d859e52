"""The cost terms of the published planner."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from trace_core.grid import Box
from trace_planner.costs import squared_distances
from trace_planner.fields import Field, tensor
from trace_planner.optimiser import Rollout, Term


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


class Information(Term):
    """-2 times the mean of phi at the waypoints, each depleted by the footprints before it."""

    def __init__(self, phi: Field, sensor: Sensor, depletion: float, sigma: float) -> None:
        self._phi = phi
        self._sensor = sensor
        self._depletion = depletion
        self._sharpness = -0.5 / sigma**2

    def __call__(self, rollout: Rollout) -> Tensor:
        phi = self._phi(rollout.position)
        if self._depletion:
            taken = self._depletion * self.overlap(rollout.shared(self._sensor)).triu(1)
            phi = phi * (1 - taken).prod(1)
        return -2 * phi.mean(1)

    def overlap(self, footprint: AxisSamples) -> Tensor:
        """(B, K, K) the largest weighted Gaussian between each two waypoints' points."""
        weights = footprint.log_weights.flatten(1)
        logs = squared_distances(footprint.points.flatten(1, 2)) * self._sharpness
        logs = logs + weights[:, :, None] + weights[:, None]
        return _exp(functional.max_pool2d(logs, footprint.points.shape[2]))


class Gaze(Term):
    """Minus the mean of the weighted phi_raw over the footprints."""

    def __init__(self, raw: Field, sensor: Sensor) -> None:
        self._raw = raw
        self._sensor = sensor

    def __call__(self, rollout: Rollout) -> Tensor:
        points, log_weights = rollout.shared(self._sensor)
        return -(_exp(log_weights) * self._raw(points)).mean((1, 2))


class WaypointCollision(Term):
    """The mean of d_unsafe squared at the waypoints."""

    def __init__(self, unsafe: Field) -> None:
        self._unsafe = unsafe

    def __call__(self, rollout: Rollout) -> Tensor:
        return self._unsafe(rollout.position).square().mean(1)


class SegmentCollision(Term):
    """The mean of d_unsafe squared at `samples` interior points of every segment."""

    def __init__(self, unsafe: Field, samples: int) -> None:
        self._unsafe = unsafe
        self._shares = torch.linspace(0, 1, samples + 2)[1:-1, None]

    def __call__(self, rollout: Rollout) -> Tensor:
        starts, moves = rollout.path[:, :-1, None], rollout.shared(_moves)[:, :, None]
        return self._unsafe(torch.addcmul(starts, self._shares, moves)).square().mean((1, 2))


class Translation(Term):
    """The sum of the camera's squared steps."""

    def __call__(self, rollout: Rollout) -> Tensor:
        return rollout.shared(_moves).square().sum((1, 2))


class Turning(Term):
    """The sum of the squared steps in the state's `angles`."""

    def __init__(self, angles: slice) -> None:
        self._angles = angles

    def __call__(self, rollout: Rollout) -> Tensor:
        return rollout.corners[..., self._angles].diff(dim=1).square().sum((1, 2))


class StepBarrier(Term):
    """The sum of the squared excess of the camera's steps over `longest` metres."""

    def __init__(self, longest: float) -> None:
        self._longest = longest

    def __call__(self, rollout: Rollout) -> Tensor:
        lengths = torch.linalg.vector_norm(rollout.shared(_moves), dim=-1)
        return (lengths - self._longest).relu().square().sum(1)


class BoxBarrier(Term):
    """The sum of the waypoints' squared distances outside the box."""

    def __init__(self, box: Box) -> None:
        self._lower, self._upper = tensor(box.lower), tensor(box.upper)

    def __call__(self, rollout: Rollout) -> Tensor:
        inside = rollout.position.detach().clamp(self._lower, self._upper)
        return (rollout.position - inside).square().sum((1, 2))


def _exp(logs: Tensor) -> Tensor:
    """The exponential, kept above the subnormal numbers on which processors crawl."""
    return logs.clamp(min=-40).exp()


def _moves(rollout: Rollout) -> Tensor:
    """(B, K, 3) the camera's steps."""
    return rollout.path.diff(dim=1)
