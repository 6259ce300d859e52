"""The one trajectory optimiser: Adam on a batch of control sequences, against a sum of terms."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor

from trace_core.robot import Robot

_T = TypeVar("_T")
_MOMENTUM, _MEMORY, _EPSILON = 0.9, 0.999, 1e-8
_MAX_GRADIENT_NORM = 10.0
_RATE_DECAY = 0.97


class Rollout:
    """Where a batch of B trajectories of K waypoints puts the robot, in the world frame.

    It is made from (B, K * stride + 1, D) `states`, the current one first.

    Attributes:
        states, spheres: (B, N, D) and (B, N, S, 3) all along the way, without the current state.
        corners: (B, K + 1, D) the current state and the waypoints.
        path, axes: (B, K + 1, 3) the camera's centre and its optical axis at those.
        position, rotation: (B, K, 3) and (B, K, 3, 3) the camera's pose at the waypoints.
    """

    def __init__(self, robot: Robot, states: Tensor, stride: int) -> None:
        position, rotation, spheres = robot.place(states, torch)
        self.states, self.spheres = states[:, 1:], spheres[:, 1:]
        self.corners, self.path = states[:, ::stride], position[:, ::stride]
        self.position, self.rotation = self.path[:, 1:], rotation[:, stride::stride]
        self.axes = rotation[:, ::stride, :, 2]
        self._shared: dict[Callable[[Rollout], Any], Any] = {}

    def shared(self, compute: Callable[[Rollout], _T]) -> _T:
        """`compute(self)`, worked out once however many terms ask for it."""
        if compute not in self._shared:
            self._shared[compute] = compute(self)
        return self._shared[compute]


#: One part of the cost: (B,) unweighted costs. Where a cost is exactly zero, so is its gradient.
Term: TypeAlias = Callable[[Rollout], Tensor]
#: Terms by the name under which they are logged, each with its weight.
Terms: TypeAlias = Mapping[str, tuple[float, Term]]


@dataclass(frozen=True)
class Objective:
    """The cost of (B, K, C) controls."""

    roll_out: Callable[[Tensor], Rollout]
    terms: Terms

    def costs(self, controls: Tensor) -> dict[str, Tensor]:
        """Each term's (B,) weighted costs. Terms without weight are left out."""
        rollout = self.roll_out(controls)
        return {
            name: weight * term(rollout) for name, (weight, term) in self.terms.items() if weight
        }

    def __call__(self, controls: Tensor) -> Tensor:
        """(B,) total costs. Terms that are zero, as most barriers are, stay out of the gradient."""
        rollout, total = self.roll_out(controls), 0 * controls[:, 0, 0]
        for weight, term in self.terms.values():
            if weight and (cost := term(rollout)).any():
                total = total.add(cost, alpha=weight)
        return total


@torch.enable_grad()
def minimise(
    objective: Callable[[Tensor], Tensor],
    controls: Tensor,
    iterations: int,
    rate: float,
    step_beyond: bool = True,
) -> Tensor:
    """Improve (B, K, C) controls, each of the B on its own, from a first step of `rate`.

    Each result is the cheapest iterate that was evaluated or, with `step_beyond`, the one after it,
    whatever that costs. A non-finite cost or gradient ends the search. torch.optim is not used:
    importing it takes seconds, and it cannot clip the members of a batch separately.
    """
    best = controls
    lowest = torch.full((len(controls),), torch.inf)
    mean, variance = torch.zeros_like(controls), torch.zeros_like(controls)
    for step in range(1, iterations + 1):
        variable = controls.detach().requires_grad_()
        cost = objective(variable)
        (gradient,) = torch.autograd.grad(cost.sum(), variable)
        cost = cost.detach()
        norm = torch.linalg.vector_norm(gradient, dim=(1, 2), keepdim=True)
        if not torch.isfinite(cost.sum() + norm.sum()):
            break
        gradient = gradient * (_MAX_GRADIENT_NORM / norm).clamp(max=1)
        mean.lerp_(gradient, 1 - _MOMENTUM)
        variance.lerp_(gradient.square(), 1 - _MEMORY)
        spread = (variance / (1 - _MEMORY**step)).sqrt_().add_(_EPSILON)
        size = rate * _RATE_DECAY ** (step - 1) / (1 - _MOMENTUM**step)
        evaluated, controls = controls, controls.addcdiv(mean, spread, value=-size)
        kept = controls if step_beyond else evaluated
        best = torch.where((cost < lowest)[:, None, None], kept, best)
        lowest = torch.minimum(cost, lowest)
    return best
