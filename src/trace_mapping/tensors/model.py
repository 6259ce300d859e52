"""What the torch rasterisers take and give."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import normalize

from trace_core.camera import Camera
from trace_mapping.raster import layout as at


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

    def in_camera(self, pose: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Centres (N, 3), scaled in-plane axes (N, 3, 2) and normals (N, 3) that face the camera."""
        w, x, y, z = self.rotations.unbind(1)
        columns = [
            [1 - 2 * (y * y + z * z), 2 * (x * y + w * z), 2 * (x * z - w * y)],
            [2 * (x * y - w * z), 1 - 2 * (x * x + z * z), 2 * (y * z + w * x)],
            [2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)],
        ]
        axes = pose[:3, :3].T @ torch.stack([torch.stack(c, 1) for c in columns], 2)
        centres = (self.centres - pose[:3, 3]) @ pose[:3, :3]
        away = (axes[..., 2] * centres).sum(1, keepdim=True) > 0
        normals = torch.where(away, -axes[..., 2], axes[..., 2])
        return centres, axes[..., :2] * self.scales[:, None], normals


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


#: (splats, camera, (4, 4) camera-to-world, near plane, occlusion gap) -> image
Rasterise: TypeAlias = Callable[[Splats, Camera, Tensor, float, float], Image]


def plane_depth(centres: Tensor, normals: Tensor, camera: Camera) -> tuple[Tensor, Tensor, Tensor]:
    """For camera-frame surfels: the centre's pixel (N, 2), its plane's change of depth per pixel
    (N, 2), and whether the surfel is seen steeply enough to be drawn (N,)."""
    focal, z = centres.new_tensor([camera.fx, camera.fy]), centres[:, 2:]
    pixel = centres[:, :2] / z * focal + centres.new_tensor([camera.cx, camera.cy])
    facing = (normals * centres).sum(1, keepdim=True)
    steep = -facing[:, 0] > at.EDGE_ON * centres.norm(dim=1)
    return pixel, -z * z * normals[:, :2] / (focal * facing.clamp_max(-1e-9)), steep


def pixel_grid(camera: Camera, like: Tensor) -> Tensor:
    """(H, W, 2) column and row of each pixel."""
    sides = torch.arange(camera.width), torch.arange(camera.height)
    return torch.stack(torch.meshgrid(*sides, indexing="xy"), -1).to(like)
