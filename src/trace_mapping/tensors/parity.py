"""Whether a torch rasteriser gives the reference's images and gradients on small surfels.

The scene is a slanting sheet of surfels with deviations of 1 to 2 px, half of them facing away.
Surfels well under a pixel are left out: gsplat draws those wider, and parity does not hold.
"""

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from trace_core.camera import Camera
from trace_core.errors import TraceError
from trace_core.poses import compose, transform
from trace_mapping.settings import SurfelSettings
from trace_mapping.tensors import reference
from trace_mapping.tensors.model import Image, Rasterise, Splats

#: Mean absolute differences over the covered pixels (depth in metres), and the greatest relative
#: difference among the gradients of centres, rotations, scales, opacities and colours.
TOLERANCES = {
    "color": 0.005,
    "depth": 0.0005,
    "normal": 0.005,
    "opacity": 0.005,
    "confidence": 0.005,
    "gradient": 0.05,
}

_CAMERA = Camera(48, 40, 200.0, 180.0, 21.3, 20.6)
_POSE = compose(Rotation.from_rotvec([0.4, -0.9, 0.3]).as_matrix(), np.array([1.0, -2.0, 0.5]))
_SETTINGS = SurfelSettings(near_plane=0.02, low_pass=0.1, occlusion_gap=None)
_COUNT = 200


def check_parity(rasterise: Rasterise, device: str) -> str:
    """Describe how far `rasterise` on `device` is from the reference. Raises beyond TOLERANCES."""
    expected, expected_gradients = _draw(reference.rasterise, "cpu")
    image, gradients = _draw(rasterise, device)
    covered = torch.maximum(expected.opacity, image.opacity) > 0.5
    differences = {
        name: float((got - wanted)[covered].abs().mean())
        for name, got, wanted in zip(Image._fields, image, expected, strict=True)
    }
    pairs = zip(gradients, expected_gradients, strict=True)
    relative = torch.stack([(got - wanted).norm() / wanted.norm() for got, wanted in pairs])
    differences["gradient"] = float(relative.max())
    if faults := [
        f"{name} by {value:.2g} (at most {TOLERANCES[name]})"
        for name, value in differences.items()
        if not value <= TOLERANCES[name]
    ]:
        raise TraceError(f"it differs from the reference rasteriser in {', '.join(faults)}")
    listed = ", ".join(f"{name} {value:.2g}" for name, value in differences.items())
    return f"differences from the reference rasteriser: {listed}"


def _draw(rasterise: Rasterise, device: str) -> tuple[Image, list[Tensor]]:
    """The scene's image, and the gradients of a fixed function of it, both on the CPU."""
    splats = _scene(device)
    pose = torch.tensor(_POSE, dtype=torch.float32, device=device)
    unit = splats._replace(rotations=torch.nn.functional.normalize(splats.rotations))
    image = rasterise(unit, _CAMERA, pose, _SETTINGS)
    # Depth and normal jump where a pixel's only surfel ends, so they count by opacity.
    geometry = image.opacity * (image.depth + image.normal.sum(-1))
    gradients = torch.autograd.grad(image.color.square().sum() + geometry.sum(), splats[:5])
    return Image(*(plane.detach().cpu() for plane in image)), [each.cpu() for each in gradients]


def _scene(device: str) -> Splats:
    """A rough, slanting sheet 2 m away, of surfels of 1 to 2 px deviation, half facing away."""
    rng, slant = np.random.default_rng(0), Rotation.from_rotvec([0.3, 0.5, 0])
    points = slant.apply(rng.uniform(-1, 1, (_COUNT, 3)) * (0.3, 0.26, 0.01)) + np.array([0, 0, 2])
    points[::20] *= -1  # behind the camera
    flips = Rotation.from_rotvec(np.outer(np.arange(_COUNT) % 2, [np.pi, 0, 0]))
    spins = Rotation.from_rotvec(rng.normal(0, (0.15, 0.15, 2), (_COUNT, 3)))
    turns = Rotation.from_matrix(_POSE[:3, :3]) * slant * flips * spins
    columns = (
        transform(_POSE, points),
        turns.as_quat(scalar_first=True),
        rng.uniform(0.012, 0.022, (_COUNT, 2)),
        rng.uniform(0.3, 0.98, _COUNT),
        rng.random((_COUNT, 3)),
        rng.random(_COUNT),
    )
    return Splats(
        *(torch.tensor(c, dtype=torch.float32, device=device, requires_grad=True) for c in columns)
    )
