"""The rendering model, stated plainly: every surfel against every pixel. For small tests only."""

import torch
from torch import Tensor

from trace_core.camera import Camera
from trace_mapping.raster import layout as at
from trace_mapping.tensors.model import Image, Splats, pixel_grid, plane_depth


def rasterise(splats: Splats, camera: Camera, pose: Tensor, near: float, gap: float) -> Image:
    centres, axes, normals = splats.in_camera(pose)
    pixel, slope, steep = plane_depth(centres, normals, camera)
    size = pose.new_tensor([camera.width, camera.height])
    framed = ((pixel - (size - 1) / 2).abs() <= size * (0.5 + at.GUARD_BAND)).all(1)
    order = centres[:, 2].argsort(stable=True)
    order = order[((centres[:, 2] > near) & steep & framed)[order]]
    centres, axes, z = centres[order], axes[order], centres[order, 2]

    # The local affine approximation of the projection.
    focal, depth = pose.new_tensor([[camera.fx], [camera.fy]]), z[:, None, None]
    flat = focal * (axes[:, :2] - centres[:, :2, None] / depth * axes[:, 2:]) / depth
    conic = torch.linalg.inv(flat @ flat.mT + at.LOW_PASS * torch.eye(2).to(pose))
    offset = pixel_grid(camera, pose)[:, :, None] - pixel[order]  # (H, W, N, 2)
    gaussian = torch.exp(-0.5 * torch.einsum("hwni,nij,hwnj->hwn", offset, conic, offset))
    alpha = (splats.opacities[order] * gaussian).clamp_max(at.MAX_ALPHA)
    alpha = alpha * (alpha >= at.MIN_ALPHA)

    behind = torch.cumprod(1 - alpha, -1)
    clear = behind / (1 - alpha)
    cover = torch.where(behind < at.COVERED, z, torch.inf).cummin(-1).values
    weight = alpha * clear * (clear >= at.MIN_CLEAR) * (z <= cover + gap)
    return Image.of_sums(
        weight @ splats.colors[order],
        (weight * (z + (offset * slope[order]).sum(-1))).sum(-1),
        weight @ normals[order],
        weight.sum(-1),
        weight @ splats.confidences[order],
    )
