"""What the torch rasterisers take and give.

A GPU spends longer on starting an operation than on doing it, so this package takes few: matrix
products in place of formulas, and `split` in place of slices, each of which costs a gradient.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from trace_core.camera import Camera
from trace_mapping.raster import layout as at
from trace_mapping.settings import SurfelSettings


class _Unit(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, vectors: Tensor) -> Tensor:
        lengths = vectors.norm(dim=-1, keepdim=True).clamp_min_(1e-12)
        units = vectors / lengths
        context.save_for_backward(units, lengths)
        return units

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        units, lengths = context.saved_tensors
        along = (gradient * units).sum(-1, keepdim=True)
        return gradient.addcmul(units, along, value=-1).div_(lengths)


#: `normalize` along the last axis, with a third of the operations for its gradient.
unit: Callable[[Tensor], Tensor] = _Unit.apply


class Splats(NamedTuple):
    """N surfels in the world frame, as `trace_core.surfels.Surfels` describes them."""

    centres: Tensor
    rotations: Tensor
    scales: Tensor
    opacities: Tensor
    colors: Tensor
    confidences: Tensor

    @classmethod
    def of(cls, params: Tensor) -> Splats:
        """Activate (N, PARAMS) rows of the store."""
        starts = [at.CENTRE, at.ROTATION, at.SCALE, at.OPACITY, at.COLOR, at.CONFIDENCE, at.PARAMS]
        centres, turns, scales, logits, colors, trust = params.split(np.diff(starts).tolist(), 1)
        opacities, confidences = logits.squeeze(1).sigmoid(), trust.squeeze(1).detach()
        return cls(centres, unit(turns), scales.exp(), opacities, colors, confidences)

    def peaks(self) -> Tensor:
        """(N,) opacities capped at MAX_ALPHA. The cap passes gradients, so that they can fade."""
        return self.opacities - (self.opacities.detach() - at.MAX_ALPHA).relu()

    def directions(self, pose: Tensor) -> Tensor:
        """(N, 3) unit vectors from a camera at a (4, 4) pose. They pass on no gradient."""
        return unit(self.centres.detach() - pose[:3, 3])

    def seen_from(self, pose: Tensor, harmonics: Tensor) -> Splats:
        """With the colours that (N, 3, 3) harmonics give them from a (4, 4) pose."""
        change = (harmonics * self.directions(pose)[:, None]).sum(2)
        # A colour that is cut off at black keeps its gradient, or it could never come back.
        colors = self.colors + change
        return self._replace(colors=colors - colors.detach().clamp_max(0))


class Footprints(NamedTuple):
    """N surfels as one camera sees them, under the local affine approximation of its projection."""

    pixel: Tensor  #: (N, 2) the centre's column and row
    depth: Tensor  #: (N,) the centre's z in metres
    slope: Tensor  #: (N, 2) the plane's change of depth per column and per row
    axes: Tensor  #: (N, 2, 2) columns: the in-plane axes in pixels, one standard deviation long
    normal: Tensor  #: (N, 3) in the camera frame, facing the camera
    shown: Tensor  #: (N,) bool: drawn at all. The others' values are finite and mean nothing.

    @classmethod
    def of(cls, splats: Splats, camera: Camera, pose: Tensor, near: float) -> Footprints:
        lens = lens_of(camera, pose.device, pose.dtype)
        centres = (splats.centres - pose[:3, 3]) @ pose[:3, :3]
        plane, third = (_axes(splats.rotations) @ pose[:3, :3]).split([2, 1], 1)
        third = third.squeeze(1)
        facing = (third * centres).sum(1, keepdim=True)
        normal = third * -facing.detach().sign()
        aside, z = centres.split([2, 1], 1)
        z = z.clamp_min(near)
        magnified = lens.focal * z.reciprocal()
        off_axis = aside * magnified
        slope = normal[:, :2] * (z / facing.abs().clamp_min(at.EDGE_ON * near)) / magnified
        sideways, deeper = plane.split([2, 1], 2)
        spans = sideways * magnified[:, None] - deeper * (off_axis / z)[:, None]
        pixel = off_axis + lens.centre
        with torch.no_grad():
            steep = facing[:, 0].abs() > at.EDGE_ON * centres.norm(dim=1)
            framed = ((pixel - lens.middle).abs() <= lens.guard).all(1)
            shown = (centres[:, 2] > near) & steep & framed & (splats.opacities >= at.MIN_ALPHA)
        return cls(pixel, z.squeeze(1), slope, (spans * splats.scales[..., None]).mT, normal, shown)


class Image(NamedTuple):
    """A view as tensors, as `trace_core.snapshot.Rendering` describes it."""

    color: Tensor
    depth: Tensor
    normal: Tensor
    opacity: Tensor
    confidence: Tensor

    @classmethod
    def of_sums(
        cls, color: Tensor, depth: Tensor, normal: Tensor, opacity: Tensor, confidence: Tensor
    ) -> Image:
        """Normalise blended sums."""
        normal = unit(normal) * (opacity > at.NORMAL_DRAWN)[..., None]
        return cls(color, depth / opacity.clamp_min(at.DRAWN), normal, opacity, confidence)


#: (splats, camera, (4, 4) camera-to-world, settings) -> image, on the splats' device
Rasterise: TypeAlias = Callable[[Splats, Camera, Tensor, SurfelSettings], Image]


class TensorCamera(NamedTuple):
    """A camera as tensors. Pairs are across, then down."""

    focal: Tensor
    centre: Tensor
    middle: Tensor  #: of the image
    guard: Tensor  #: how far from it a surfel may be centred
    pixels: Tensor  #: (H, W, 2) each pixel's column and row
    off_axis: Tensor  #: (H, W, 3) one, and the same from the principal point
    rays: Tensor  #: (H, W, 3) with z = 1
    #: (4, H, W) flat indices of the pixels to the left, right, above and below; H W beyond a tile
    neighbours: Tensor


@functools.lru_cache(maxsize=8)
def lens_of(camera: Camera, device: torch.device, dtype: torch.dtype) -> TensorCamera:
    """Cached, so that a training step copies none of it to the device."""
    c = camera
    pixels = np.stack(np.meshgrid(range(c.width), range(c.height)), -1)
    size = np.array([c.width, c.height])
    frame = (size - 1) / 2, size * (0.5 + at.GUARD_BAND)
    off_axis = np.insert(pixels - (c.cx, c.cy), 0, 1, axis=-1)
    parts = (c.fx, c.fy), (c.cx, c.cy), *frame, pixels, off_axis, c.rays()
    beside = pixels + np.array([[-1, 0], [1, 0], [0, -1], [0, 1]])[:, None, None]
    together = ((beside // at.TILE == pixels // at.TILE) & (beside < size)).all(-1)
    neighbours = np.where(together, beside @ [1, c.width], c.width * c.height)
    tensors = [torch.tensor(part, dtype=dtype, device=device) for part in parts]
    return TensorCamera._make([*tensors, torch.tensor(neighbours, device=device)])


def _axes(rotations: Tensor) -> Tensor:
    """(N, 3, 3), an axis to a row, from (N, 4) unit quaternions, w first."""
    products = (rotations[:, :, None] * rotations[:, None]).flatten(1)
    return (products @ _product_table(rotations.device, rotations.dtype)).unflatten(1, (3, 3))


@functools.cache
def _product_table(device: torch.device, dtype: torch.dtype) -> Tensor:
    """(16, 9): the factors of the products of a quaternion's parts in its axes."""
    w, x, y, z = np.eye(4)
    times = np.kron
    ww, xx, yy, zz = (times(part, part) for part in (w, x, y, z))
    axes = [
        [ww + xx - yy - zz, 2 * (times(x, y) + times(w, z)), 2 * (times(x, z) - times(w, y))],
        [2 * (times(x, y) - times(w, z)), ww - xx + yy - zz, 2 * (times(y, z) + times(w, x))],
        [2 * (times(x, z) + times(w, y)), 2 * (times(y, z) - times(w, x)), ww - xx - yy + zz],
    ]
    return torch.tensor(np.reshape(axes, (9, 16)).T, dtype=dtype, device=device)
