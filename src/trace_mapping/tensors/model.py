"""What the torch rasterisers take and give."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from trace_core.camera import Camera
from trace_mapping.raster import layout as at
from trace_mapping.settings import SurfelSettings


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
        return cls(
            params[:, at.CENTRE : at.ROTATION],
            normalize(params[:, at.ROTATION : at.SCALE], dim=1),
            params[:, at.SCALE : at.OPACITY].exp(),
            params[:, at.OPACITY].sigmoid(),
            params[:, at.COLOR : at.CONFIDENCE],
            params[:, at.CONFIDENCE].detach(),
        )

    def peaks(self) -> Tensor:
        """(N,) opacities capped at MAX_ALPHA. The cap passes gradients, so that they can fade."""
        return self.opacities - (self.opacities.detach() - at.MAX_ALPHA).relu()

    def directions(self, pose: Tensor) -> Tensor:
        """(N, 3) unit vectors from a camera at a (4, 4) pose. They pass on no gradient."""
        return normalize(self.centres.detach() - pose[:3, 3], dim=1)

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
        axes = pose[:3, :3].T @ _matrices(splats.rotations)
        facing = (axes[..., 2] * centres).sum(1, keepdim=True)
        normal = torch.where(facing > 0, -axes[..., 2], axes[..., 2])
        z = centres[:, 2:].clamp_min(near)
        ray = centres[:, :2] / z
        pixel = ray * lens.focal + lens.centre
        slope = z * z * normal[:, :2] / (lens.focal * facing.abs().clamp_min(at.EDGE_ON * near))
        spans = axes[..., :2] * splats.scales[:, None]
        spans = (spans[:, :2] - ray[..., None] * spans[:, 2:]) * (lens.focal / z)[..., None]
        steep = facing[:, 0].abs() > at.EDGE_ON * centres.norm(dim=1)
        framed = (pixel - (lens.size - 1) / 2).abs() <= lens.size * (0.5 + at.GUARD_BAND)
        shown = (centres[:, 2] > near) & steep & framed.all(1)
        return cls(pixel, z[:, 0], slope, spans, normal, shown)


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
        normal = normalize(normal, dim=-1) * (opacity > at.NORMAL_DRAWN)[..., None]
        return cls(color, depth / opacity.clamp_min(at.DRAWN), normal, opacity, confidence)


#: (splats, camera, (4, 4) camera-to-world, settings) -> image, on the splats' device
Rasterise: TypeAlias = Callable[[Splats, Camera, Tensor, SurfelSettings], Image]


class TensorCamera(NamedTuple):
    """A camera as tensors. Pairs are across, then down."""

    focal: Tensor
    centre: Tensor
    size: Tensor
    pixels: Tensor  #: (H, W, 2) each pixel's column and row
    rays: Tensor  #: (H, W, 3) with z = 1


@functools.lru_cache(maxsize=8)
def lens_of(camera: Camera, device: torch.device, dtype: torch.dtype) -> TensorCamera:
    """Cached, so that a training step copies none of it to the device."""
    c = camera
    pixels = np.stack(np.meshgrid(range(c.width), range(c.height)), -1)
    parts = (c.fx, c.fy), (c.cx, c.cy), (c.width, c.height), pixels, c.rays()
    return TensorCamera(*(torch.tensor(part, dtype=dtype, device=device) for part in parts))


def _matrices(rotations: Tensor) -> Tensor:
    """(N, 3, 3) from (N, 4) unit quaternions, w first."""
    w, x, y, z = rotations.unbind(1)
    columns = [
        [1 - 2 * (y * y + z * z), 2 * (x * y + w * z), 2 * (x * z - w * y)],
        [2 * (x * y - w * z), 1 - 2 * (x * x + z * z), 2 * (y * z + w * x)],
        [2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)],
    ]
    return torch.stack([torch.stack(column, 1) for column in columns], 2)
