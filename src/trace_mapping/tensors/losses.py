"""The training losses in torch. Each is a mean over all pixels, masked ones counting as zero."""

import torch
from torch import Tensor
from torch.nn.functional import pad, smooth_l1_loss

from trace_core.camera import Camera
from trace_mapping.raster import layout as at
from trace_mapping.settings import SurfelSettings
from trace_mapping.tensors.model import Image, TensorCamera, lens_of, unit


def training_loss(
    image: Image,
    color: Tensor,
    depth: Tensor,
    gain: Tensor,
    camera: Camera,
    s: SurfelSettings,
    offset: Tensor | float = 0.0,
    heeded: Tensor | float = 1.0,
) -> tuple[Tensor, Tensor]:
    """The loss against (H, W, 3) colour in [0, 1] and (H, W) metres, 0 for none.

    The render is exposed by a (3,) `gain` and `offset`. (H, W) `heeded` is 0 at ignored pixels.
    Also returns the scores, as `raster.losses` orders them.
    """
    lens = lens_of(camera, depth.device, depth.dtype)
    drawn, measured, zero = image.opacity > at.DRAWN, depth > 0, depth.new_zeros(())
    exposed = image.color * gain + offset
    counted = (torch.minimum(exposed.detach(), color) <= at.WHITE) * (drawn * heeded)[..., None]
    error = (exposed - color) * counted
    off = (image.depth - depth) * (measured * heeded)
    noise = s.depth_noise * depth.square() + at.LEAST_NOISE
    of_depth, roughness = _regularisers(image, lens)
    consistency = (drawn.to(depth.dtype) - (image.normal * of_depth).sum(-1)).mean()
    smoothness = (roughness * measured).mean()
    per_pixel = noise * smooth_l1_loss(off / noise, zero.expand_as(off), reduction="none")
    loss = smooth_l1_loss(error, zero.expand_as(error), beta=s.color_knee)
    loss = loss.add(per_pixel.mean(), alpha=s.depth_weight)
    loss = loss.add(consistency, alpha=s.consistency_weight)
    loss = loss.add(smoothness, alpha=s.smoothness_weight)
    if s.opacity_weight:
        loss = loss.sub((image.opacity * heeded).mean(), alpha=s.opacity_weight)
    with torch.no_grad():
        means = error.abs().mean(), off.abs().mean(), consistency, smoothness, error.square().mean()
        return loss, torch.stack(means)


def _regularisers(image: Image, lens: TensorCamera) -> tuple[Tensor, Tensor]:
    """The (H, W, 3) normals of the rendered depth, and the (H, W) roughness of the rendered ones.

    As on the CPU, a pixel has no neighbours beyond its tile.
    """
    planes = torch.cat([lens.rays * image.depth[..., None], image.normal], -1).flatten(0, 1)
    around = pad(planes, (0, 0, 0, 1)).index_select(0, lens.neighbours.flatten())
    points, normals = around.unflatten(0, lens.neighbours.shape).split(3, -1)
    left, right, above, below = points.unbind()
    depths = points.detach()[..., 2]
    of_depth = unit(torch.linalg.cross(below - above, right - left))
    close = (depths - image.depth.detach()).abs() <= at.SMOOTH_DEPTH
    delta = (normals - image.normal).square().sum(-1)
    roughness = delta * (delta * (-0.5 / at.SMOOTH_SIGMA**2)).exp() * close
    return of_depth * (depths > 0).all(0)[..., None], roughness.mean(0)
