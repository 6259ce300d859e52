"""gsplat's CUDA kernels, restated for the CPU.

All of gsplat's Python runs as it is, with its checks of shapes, its padding and its changes of
frame. The projection is gsplat's own CPU version. Only the blending is written here.
"""

import torch
from gsplat import rendering
from gsplat.cuda import _wrapper
from gsplat.cuda._torch_impl_2dgs import _fully_fused_projection_2dgs


class StandIn:
    def __init__(self, monkeypatch):
        zeros_like = torch.zeros_like
        monkeypatch.setattr(
            torch, "zeros_like", lambda like, device=None, **more: zeros_like(like, **more)
        )
        monkeypatch.setattr(_wrapper._FullyFusedProjection2DGS, "apply", self._project)
        monkeypatch.setattr(_wrapper._RasterizeToPixels2DGS, "apply", self._blend)
        monkeypatch.setattr(rendering, "isect_tiles", self._sort)
        monkeypatch.setattr(rendering, "isect_offset_encode", self._offsets)

    def _project(self, means, quats, scales, views, lenses, width, height, _, near, far, clip):
        assert {each.dtype for each in (means, quats, scales, views, lenses)} == {torch.float32}
        projected = _fully_fused_projection_2dgs(
            means, quats, scales, views, lenses, width, height, near, far
        )
        self.radii, self.pixels, self.depths = (each[0] for each in projected[:3])
        return projected

    def _sort(self, *_, **__):
        order = self.depths.argsort(stable=True)
        return None, None, order[(self.radii[order] > 0).all(1)]

    def _offsets(self, _, images, columns, rows):
        return torch.zeros(images, rows, columns)

    def _blend(self, centres, transforms, colors, opacities, normals, *rest):
        _, background, _, width, height, tile, _, order, _, _ = rest
        assert background is None
        self.colors = colors
        sides = torch.arange(width), torch.arange(height)
        pixel = torch.stack(torch.meshgrid(*sides, indexing="xy"), -1)[:, :, None] + 0.5
        centre, radius, rows = centres[0, order], self.radii[order], transforms[0, order]

        planes = pixel[..., None] * rows[:, 2:] - rows[:, :2]
        hit = torch.linalg.cross(*planes.unbind(-2))
        on_disc = (hit[..., :2] / hit[..., 2:]).square().sum(-1)
        squared = torch.minimum(on_disc, 2 * (pixel - centre).square().sum(-1))
        alpha = (opacities[0, order] * torch.exp(-0.5 * squared)).clamp_max(0.999)
        first, last = ((centre - radius) / tile).floor(), ((centre + radius) / tile).ceil()
        listed = ((pixel / tile > first) & (pixel / tile < last)).all(-1)
        alpha = alpha * (listed & (alpha >= 1 / 255))
        behind = torch.cumprod(1 - alpha, -1)
        weight = (alpha * behind / (1 - alpha) * (behind > 1e-4))[None]
        opacity = weight.sum(-1, keepdim=True)
        return weight @ colors[0, order], opacity, weight @ normals[0, order], None, None
