"""The ergodic cost: how far the footprints' dwell is from the information distribution."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from trace_core.arrays import Array
from trace_planner.fields import tensor
from trace_planner.optimiser import Rollout
from trace_planner.trace import footprints as at
from trace_planner.trace.dwell import DwellModel
from trace_planner.trace.information_model import COARSE, Targets

#: A view that turns by this many radians while it is exposed counts half.
_SMEAR = 0.03


class Ergodic:
    """What a horizon changes in the sum of weight / sqrt(dwell) over the targets.

    With information phi and dwell C, both summing to 1, the sum of phi * sqrt(phi / C) is a power
    divergence: it is least where C = phi. The targets are drawn by their part in it so far.

    Attributes:
        visible: (B, K, T) float32, how sure each sight line is. Gradients do not pass through it.
    """

    def __init__(
        self,
        model: DwellModel,
        targets: Targets,
        directions: Array,
        dwell: Array,
        half_extent: tuple[float, float],
    ) -> None:
        """The (T,) targets are to be seen along (T, 3) `directions`, and have a (T,) `dwell`."""
        self.visible = np.ones((0, 0, 0), np.float32)
        # The origin moves to the targets, so that float32 keeps its precision in a large scene.
        self._origin = targets.points.mean(0)
        sided = targets.kinds == COARSE  # A hole is filled from any side.
        columns = (
            targets.points - self._origin,
            targets.normals,
            directions * sided[:, None] / 2,
            ~targets.normals.any(1),
            1 - sided / 2,
            dwell,
            targets.weight,
        )
        self._table = np.ascontiguousarray(np.column_stack(columns).T, np.float32)
        across, down = np.arctan(half_extent)
        sides = np.sin(across), np.cos(across), np.sin(down), np.cos(down)
        self._lens = at.Lens(*np.array([*sides, 0, 1, model.closest**-2, model.sharp**-2], "f4"))
        self.soften(0.0, 0.1)

    def soften(self, margin: float, width: float) -> None:
        """Let a view's edge rise over `width` radians, from `margin` outside it."""
        self._lens = self._lens._replace(margin=np.float32(margin), steepness=np.float32(1 / width))

    def commit(self, poses: Array, visible: Array) -> None:
        """Count views at (V, 4, 4) poses, with (V, T) sight lines, as if they had been taken."""
        position, rotation = tensor(poses[None, :, :3, 3]), tensor(poses[None, :, :3, :3])
        views = self._views(position, rotation, torch.ones(1, len(poses))).numpy()
        added = self._added(views, visible[None].astype(np.float32))[0]
        self._table[at.WEIGHT] /= np.sqrt(1 + added / self._table[at.DWELL])
        self._table[at.DWELL] += added

    def __call__(self, views_per_step: int, exposure: float, rollout: Rollout) -> Tensor:
        """(B,) costs. `exposure` is the share of a step during which a view is exposed."""
        factors = torch.full(rollout.position.shape[:2], float(views_per_step))
        if exposure:
            turns = rollout.axes.diff(dim=1).square().sum(-1)
            factors = factors / (1 + turns * (exposure / _SMEAR) ** 2)
        views = self._views(rollout.position, rollout.rotation, factors)
        return _WithGradient.apply(views, self._cost)  # type: ignore[no-untyped-call]

    def _views(self, position: Tensor, rotation: Tensor, factors: Tensor) -> Tensor:
        axes = rotation.transpose(-1, -2).flatten(-2)
        return torch.cat([position - tensor(self._origin), axes, factors[..., None]], -1)

    def _added(self, views: Array, visible: Array) -> Array:
        pull = np.zeros((len(views), self._table.shape[1]), np.float32)
        return at.spread(views, visible, self._table, self._lens, pull)[0]

    def _cost(self, views: Array, with_gradient: bool) -> tuple[Array, Array]:
        """(B,) costs of (B, K, COLUMNS) views, and their gradient if it is wanted."""
        dwell, weight = self._table[at.DWELL], self._table[at.WEIGHT]
        total = dwell + self._added(views, self.visible)
        left = weight * np.sqrt(dwell / total)
        if with_gradient:
            views = at.spread(views, self.visible, self._table, self._lens, -left / total / 2)[1]
        return (left - weight).sum(1), views


class _WithGradient(torch.autograd.Function):
    """(B,) costs of a batch, from a function of arrays that also gives their gradient."""

    @staticmethod
    def forward(ctx: Any, batch: Tensor, function: Any) -> Tensor:
        costs, ctx.gradient = function(batch.detach().numpy(), ctx.needs_input_grad[0])
        return torch.from_numpy(costs)

    @staticmethod
    def backward(ctx: Any, *outer: Tensor) -> tuple[Tensor, None]:
        return outer[0][:, None, None] * torch.from_numpy(ctx.gradient), None
