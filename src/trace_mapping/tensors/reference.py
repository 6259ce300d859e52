"""The rendering model, stated plainly: every surfel against every pixel. For small scenes only."""

import torch
from torch import Tensor

from trace_core.camera import Camera
from trace_mapping.raster import layout as at
from trace_mapping.settings import SurfelSettings
from trace_mapping.tensors.model import Footprints, Image, Splats, lens_of


def rasterise(splats: Splats, camera: Camera, pose: Tensor, settings: SurfelSettings) -> Image:
    every = Footprints.of(splats, camera, pose, settings.near_plane)
    order = every.depth.argsort(stable=True)
    order = order[every.shown[order]]
    f = Footprints(*(field[order] for field in every))

    conic = torch.linalg.inv(f.axes @ f.axes.mT + settings.low_pass * torch.eye(2).to(pose))
    offset = lens_of(camera, pose.device, pose.dtype).pixels[:, :, None] - f.pixel  # (H, W, N, 2)
    gaussian = torch.exp(-0.5 * torch.einsum("hwni,nij,hwnj->hwn", offset, conic, offset))
    alpha = splats.peaks()[order] * gaussian
    alpha = alpha * (alpha >= at.MIN_ALPHA)

    behind = torch.cumprod(1 - alpha, -1)
    clear = behind / (1 - alpha)
    cover = torch.where(behind < at.COVERED, f.depth, torch.inf).cummin(-1).values
    unhidden = f.depth <= cover + (settings.occlusion_gap or at.ENDLESS)
    weight = alpha * clear * (clear >= at.MIN_CLEAR) * unhidden
    return Image.of_sums(
        weight @ splats.colors[order],
        (weight * (f.depth + (offset * f.slope).sum(-1))).sum(-1),
        weight @ f.normal,
        weight.sum(-1),
        weight @ splats.confidences[order],
    )
