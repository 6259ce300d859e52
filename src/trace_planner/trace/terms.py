"""The cost terms of `trace`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from trace_core.arrays import Array
from trace_planner.fields import tensor
from trace_planner.optimiser import Rollout
from trace_planner.trace.information_model import NOVEL_DIRECTION, Targets
from trace_planner.trace.rays import MIN_COSINE

#: Steepens a target's cosine so that it reaches zero at 45 degrees.
_NARROWING = 2.4


def fading(horizons: Any) -> Any:
    """The discount on information that lies so many horizons of travel away."""
    return 1 / (1 + horizons)


class Coverage:
    """Minus the weight of the targets that the views gain, each depleted by the other views.

    Attributes:
        visible: (B, K, T) how sure each sight line is. Gradients do not pass through it.
        softness: radians over which a target fades at the edge of the view.
    """

    def __init__(
        self, targets: Targets, half_extent: tuple[float, float], closest: float, depletion: float
    ) -> None:
        self.visible = torch.ones(())
        self.softness = 0.05
        self._weight, self._depletion = tensor(targets.weight), depletion
        # The origin moves to the targets, so that float32 keeps its precision in a large scene.
        self._origin = tensor(targets.points.mean(0))
        points, normals = tensor(targets.points) - self._origin, tensor(targets.normals)
        self._points = points.T.contiguous()
        # cosine = direction . normal + offset, which is 1 all round a target without a normal.
        narrowing = tensor(np.where(targets.kinds == NOVEL_DIRECTION, _NARROWING, 0))
        normals = normals * (1 + narrowing[:, None])
        self._normals = normals.T.contiguous()
        self._squares, self._heights = points.square().sum(1), (points * normals).sum(1)
        self._offsets = (~normals.any(1)).float() - narrowing
        self._steepness = tensor(1 / (targets.zero_gain_range - closest))
        self._ceiling = tensor(targets.zero_gain_range) * self._steepness
        across, down = np.arctan(half_extent)
        self._axes = tensor(np.array([np.cos(across), np.cos(down), 1]))
        self._sines = float(np.sin(across)), float(np.sin(down))

    def __call__(self, rollout: Rollout) -> Tensor:
        shares = self.shares(rollout.position, rollout.rotation) * self.visible
        if not self._depletion:
            return -shares.sum(1) @ self._weight
        left = (shares * -self._depletion).log1p().sum(1).exp()
        return (left - 1) @ self._weight

    def shares(self, position: Tensor, rotation: Tensor) -> Tensor:
        """(..., T) the share of each target that each pose would gain, if nothing hid it."""
        position = position - self._origin
        squares = position.square().sum(-1, keepdim=True) - 2 * position @ self._points
        nearness = ((squares + self._squares).relu() + 1e-4).rsqrt()

        # The sines of the angles by which a target lies inside the frustum, across and down.
        axes = (rotation * self._axes).movedim(-1, 0).contiguous()
        x, y, z = (axes @ self._points - (axes * position).sum(-1, keepdim=True)).unbind()
        across, down = z * self._sines[0] - x.abs(), z * self._sines[1] - y.abs()
        angle = (across - (across - down).relu()) * nearness
        in_view = functional.hardtanh(angle / self.softness - 0.5, -12, 12).sigmoid()

        cosine = (position @ self._normals - self._heights) * nearness + self._offsets
        metres = functional.hardtanh(cosine, MIN_COSINE, 2).rsqrt() / nearness
        quality = functional.hardtanh(self._ceiling - metres * self._steepness, 0, 1)
        return in_view * quality * functional.hardtanh(4 * cosine, 0, 1)


class Geodesic:
    """Minus the information beyond the horizon, faded by the travel time that is left to it.

    Each trajectory of the batch has a route to a goal with a (B,) `gain`. `marks` (B, D) are how
    far along the routes a horizon gets, and `left` (B,) the seconds from there to the goals:
    negative where there is time to spare.
    """

    def __init__(self, gain: Array, marks: Array, left: Array, pace: Array, horizon: float) -> None:
        self._gain, self._marks, self._left = tensor(gain), tensor(marks), tensor(left)
        self._pace, self._horizon = tensor(pace), horizon

    def __call__(self, rollout: Rollout) -> Tensor:
        behind = torch.linalg.vector_norm((rollout.states[:, -1] - self._marks) * self._pace, dim=1)
        return -self._gain * fading((self._left + behind).relu() / self._horizon)


def swerve(scale: Array, arrival: Array, rollout: Rollout) -> Tensor:
    """As `roughness`, for the first step after a (D,) step by which the robot arrives."""
    first = rollout.corners[:, 1] - rollout.corners[:, 0]
    return ((first - tensor(arrival)) * tensor(scale)).square().sum(1)


def roughness(scale: Array, rollout: Rollout) -> Tensor:
    """The mean squared change between steps, each coordinate times its (D,) `scale`.

    A real robot slows down at every corner.
    """
    return (rollout.corners.diff(n=2, dim=1) * tensor(scale)).square().sum(2).mean(1)


def travel(pace: Array, marks: Array, refund: float, rollout: Rollout) -> Tensor:
    """Seconds of travel at a (D,) `pace`, less a `refund` on those gained towards (B, D) marks."""
    places, goals = rollout.corners * tensor(pace), tensor(marks * pace)
    length = (places.diff(dim=1).square().sum(2) + 1e-4).sqrt().sum(1)
    before, after = torch.linalg.vector_norm(places[:, [0, -1]] - goals[:, None], dim=2).T
    return length - refund * (before - after)
