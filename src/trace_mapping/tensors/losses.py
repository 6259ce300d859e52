"""The training losses in torch. Each is a mean over all pixels, masked ones counting as zero."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad, smooth_l1_loss

from trace_core.camera import Camera
from trace_mapping.raster import layout as at
from trace_mapping.settings import SurfelSettings
from trace_mapping.tensors.model import Image, lens_of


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
    drawn, measured = image.opacity > at.DRAWN, depth > 0
    exposed = image.color * gain + offset
    saturated = torch.minimum(exposed, color) > at.WHITE
    error = (exposed - color) * ~saturated * (drawn * heeded)[..., None]
    off = (image.depth - depth).abs() * measured * heeded
    noise = s.depth_noise * depth.square() + at.LEAST_NOISE
    consistency = (
        (1 - (image.normal * _depth_normals(image.depth, camera)).sum(-1)) * drawn
    ).mean()
    smoothness = (_roughness(image) * measured).mean()
    loss = (
        smooth_l1_loss(error, torch.zeros_like(error), beta=s.color_knee)
        + s.depth_weight * (off - off.minimum(noise) + off.minimum(noise) ** 2 / (2 * noise)).mean()
        - s.opacity_weight * (image.opacity * heeded).mean()
        + s.consistency_weight * consistency
        + s.smoothness_weight * smoothness
    )
    means = [error.abs().mean(), off.mean(), consistency, smoothness, error.square().mean()]
    return loss, torch.stack(means).detach()


def _neighbours(values: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """(H, W, C) values to the left, right, above and below; zero beyond the image or the tile."""
    padded = pad(values, (0, 0, 1, 1, 1, 1))
    rows, columns = (torch.arange(n, device=values.device) % at.TILE for n in values.shape[:2])
    rows, columns, last = rows[:, None, None], columns[:, None], at.TILE - 1
    left, right = padded[1:-1, :-2] * (columns > 0), padded[1:-1, 2:] * (columns < last)
    return left, right, padded[:-2, 1:-1] * (rows > 0), padded[2:, 1:-1] * (rows < last)


def _depth_normals(depth: Tensor, camera: Camera) -> Tensor:
    points = _neighbours(lens_of(camera, depth.device, depth.dtype).rays * depth[..., None])
    left, right, above, below = points
    whole = torch.stack([point[..., 2:] > 0 for point in points]).all(0)
    return normalize(torch.linalg.cross(below - above, right - left), dim=-1) * whole


def _roughness(image: Image) -> Tensor:
    total = torch.zeros_like(image.depth)
    depths = _neighbours(image.depth[..., None])
    for normal, depth in zip(_neighbours(image.normal), depths, strict=True):
        delta = (image.normal - normal).square().sum(-1)
        close = (image.depth - depth[..., 0]).abs() <= at.SMOOTH_DEPTH
        total = total + close * delta * torch.exp(-delta / (2 * at.SMOOTH_SIGMA**2)) / 4
    return total
