"""gsplat's 2DGS rasteriser, brought as near to the reference's model as its arguments allow.

Three differences remain. gsplat draws no splat finer than a deviation of 0.71 px. It intersects
rays exactly where the reference is affine, which shows on large, near surfels. And it has no
occlusion gap, so up to a tenth of a far surface can show through a near one, in depth too.
"""

import fcntl
import functools
import os
from dataclasses import replace
from pathlib import Path

import gsplat
import ninja
import torch
from torch import Tensor
from torch.nn.functional import pad

from trace_core.camera import Camera
from trace_core.errors import TraceError
from trace_mapping.settings import SurfelSettings
from trace_mapping.tensors.model import Footprints, Image, Splats, lens_of


def load_kernels() -> None:
    """Load gsplat's CUDA kernels. The first call on a machine compiles them, for some minutes."""
    from torch.utils.cpp_extension import get_default_build_root

    # torch looks for ninja on PATH, which lacks this environment unless it was activated.
    path = os.environ.get("PATH", os.defpath).split(os.pathsep)
    if ninja.BIN_DIR and ninja.BIN_DIR not in path:
        os.environ["PATH"] = os.pathsep.join([*path, ninja.BIN_DIR])
    builds = Path(os.environ.get("TORCH_EXTENSIONS_DIR") or get_default_build_root())
    builds.mkdir(parents=True, exist_ok=True)
    # gsplat deletes an unfinished build, another process's too, so processes take turns.
    with (builds / "trace-recon.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        from gsplat.cuda import _backend

    if _backend._C is None:
        raise TraceError("no CUDA toolkit (nvcc) is found to compile its kernels; set CUDA_HOME")


def rasterise(splats: Splats, camera: Camera, pose: Tensor, settings: SurfelSettings) -> Image:
    """As `reference.rasterise`, but without the occlusion gap, for which gsplat has no means."""
    lens = lens_of(camera, pose.device, pose.dtype)
    f = Footprints.of(splats, camera, pose, settings.near_plane)
    # gsplat blends the depths of centres. A plane's depth is linear in the pixel, so its three
    # coefficients are blended as colours instead, and evaluated afterwards.
    on_axis = f.depth + ((lens.centre - f.pixel) * f.slope).sum(1)
    channels = torch.column_stack([splats.colors, splats.confidences, on_axis, f.slope])
    # gsplat would fill seven channels up to eight with uninitialised memory.
    channels = pad(channels, (0, 1))
    sums, opacity, normal = _blend(_adapted(splats, f, pose, settings), channels, camera, pose)
    color, confidence, plane, _ = sums.split([3, 1, 3, 1], -1)
    depth = (plane * lens.off_axis).sum(-1)
    return Image.of_sums(color, depth, normal, opacity, confidence.squeeze(-1))


def _adapted(splats: Splats, f: Footprints, pose: Tensor, settings: SurfelSettings) -> Splats:
    """The surfels that make gsplat draw what the reference would, placed around the camera."""
    # Those that are not drawn go behind the camera, where gsplat culls them. Leaving them out
    # would make the host wait for their number.
    centres = torch.where(f.shown[:, None], splats.centres - pose[:3, 3], -pose[:3, 2])
    # gsplat adds no variance on screen, so each axis is lengthened by as much.
    scales = splats.scales * (1 + settings.low_pass / (f.axes.square().sum(1) + 1e-8)).sqrt()
    # gsplat skips a surfel that would end a pixel, so one of alpha 0.999 could leave a tenth of it
    # open.
    return splats._replace(centres=centres, scales=scales, opacities=splats.peaks())


def _blend(
    splats: Splats, channels: Tensor, camera: Camera, pose: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Weighted sums of (N, D) channels, of one, and of camera-frame normals, at each pixel."""
    if not len(channels):
        blank = channels.sum(0).expand(camera.height, camera.width, -1)
        return blank, blank[..., 0], blank[..., :3]
    view = torch.eye(4, dtype=pose.dtype, device=pose.device)
    view[:3, :3] = pose[:3, :3].T
    sums, opacity, normal, *_ = gsplat.rasterization_2dgs(
        means=splats.centres,
        quats=splats.rotations,
        scales=pad(splats.scales, (0, 1), value=1.0),
        opacities=splats.opacities,
        colors=channels[None],
        viewmats=view[None],
        Ks=_intrinsics(camera, pose.device, pose.dtype)[None],
        width=camera.width,
        height=camera.height,
        near_plane=0.0,
        packed=False,
        render_mode="RGB",
    )
    return sums.squeeze(0), opacity.squeeze((0, 3)), normal.squeeze(0) @ pose[:3, :3]


@functools.lru_cache(maxsize=8)
def _intrinsics(camera: Camera, device: torch.device, dtype: torch.dtype) -> Tensor:
    """gsplat's pixel centres lie at halves."""
    matrix = replace(camera, cx=camera.cx + 0.5, cy=camera.cy + 0.5).matrix()
    return torch.tensor(matrix, dtype=dtype, device=device)
