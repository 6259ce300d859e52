"""A back end for any torch rasteriser. Surfels, moments and keyframes stay on its device.

The host culls groups of surfels by their bounding spheres, and the device works on the rest only.
"""

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softshrink

from trace_core.arrays import Array
from trace_core.camera import Camera
from trace_core.snapshot import Rendering
from trace_mapping.keyframes import Keyframe, inner
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import aligned_zeros
from trace_mapping.raster.rasteriser import Watcher, rules_from
from trace_mapping.raster.simd import LANES
from trace_mapping.raster.update import MAX_LOGIT
from trace_mapping.raster.views import groups_in, view_from, view_of
from trace_mapping.settings import SurfelSettings
from trace_mapping.store import SurfelStore
from trace_mapping.tensors.losses import training_loss
from trace_mapping.tensors.model import Image, Rasterise, Splats, unit

#: Where the parts of a surfel's row on the device start. Its parameters come first.
_MOMENTS, _HARMONICS = at.PARAMS, at.PARAMS + at.MOMENTS


class _Part(NamedTuple):
    """The G groups in one view."""

    groups: Array  #: (G,) on the host
    on_device: Tensor  #: the same
    rows: Tensor  #: (16 G, columns) a copy of their surfels


class TorchBackend:
    """Surfels go to the device when the store has changed, and come back on `flush`."""

    def __init__(
        self,
        name: str,
        store: SurfelStore,
        settings: SurfelSettings,
        rasterise: Rasterise,
        device: str,
    ) -> None:
        self.name = name
        self._store, self._settings, self._rasterise = store, settings, rasterise
        self._device = device
        self.set_pace(1.0)
        self._images: WeakKeyDictionary[Keyframe, tuple[Tensor, Tensor]] = WeakKeyDictionary()
        self._version, self._trained = -1, False

    def render(self, camera: Camera, pose: Array) -> Rendering:
        self._upload()
        rows = self._part(groups_in(view_from(camera, pose, self._settings), self._bounds)).rows
        with torch.no_grad():
            return _rendering(self._draw(rows[:, : at.PARAMS], rows, camera, self._tensor(pose)))

    def step(self, batch: Sequence[Keyframe], watch: Watcher | None = None) -> Array:
        """As on the CPU: after a single view only the surfels in it move; after several, all do."""
        self._upload()
        if len(batch) > 1:
            return self._step_all(batch, watch)
        pose = self._tensor(batch[0].pose)
        part, gradient, scores = self._backward(batch[0], pose, watch)
        ahead = part.rows[:, : at.ROTATION] - pose[:3, 3]
        pixel = ahead @ pose[:3, 2:3] / batch[0].camera.fx
        pace = self._adam(part.rows, gradient, gradient.any(1, keepdim=True), pixel)
        if (harmonics := _harmonics_of(part.rows)) is not None:
            step = (pace * gradient)[:, at.COLOR :, None]
            harmonics.addcmul_(step, unit(ahead)[:, None], value=-self._rules.harmonic_rate)
        self._surfels.index_copy_(0, part.on_device, part.rows.unflatten(0, (-1, LANES)))
        return self._finish(part, [scores])

    def set_pace(self, pace: float) -> None:
        self._rules = rules = rules_from(self._settings, pace)
        self._rates = self._tensor(rules.rates)
        self._relative_rates = self._tensor(
            rules.relative_centre_rate * (np.arange(at.TRAINED) < at.ROTATION)
        )
        limits = np.tile([-np.inf, np.inf], (at.TRAINED, 1))
        limits[at.SCALE : at.OPACITY] = rules.min_log_scale, rules.max_log_scale
        limits[at.OPACITY], limits[at.COLOR :] = (-MAX_LOGIT, MAX_LOGIT), (0, rules.max_color)
        self._least, self._most = self._tensor(limits).T
        self._log_betas = self._tensor(np.log([at.BETA1, at.BETA2]))

    def flush(self) -> None:
        if self._trained:
            store = self._store
            arrays = np.split(self._surfels.mT.cpu().numpy(), [_MOMENTS, _HARMONICS], axis=1)
            store.params[:], store.moments[:], store.harmonics[:] = arrays
            store.refit()
            self._take_bounds()
            self._version, self._trained = store.version, False
        for keyframe in [each for each in self._images if each.is_away]:
            del self._images[keyframe]

    def _tensor(self, values: Array) -> Tensor:
        return torch.tensor(values, dtype=torch.float32, device=self._device)

    def _upload(self) -> None:
        store = self._store
        if self._version != store.version:
            self._version, arrays = store.version, (store.params, store.moments, store.harmonics)
            self._surfels = torch.cat([self._tensor(array).mT for array in arrays], 2).contiguous()
            self._take_bounds()

    def _take_bounds(self) -> None:
        self._bounds = aligned_zeros(self._store.bounds.shape)
        self._bounds[:] = self._store.bounds
        middles = self._bounds[:, :3].swapaxes(1, 2).reshape(-1, 1, 3)
        self._middles = self._tensor(middles)

    def _part(self, groups: Array) -> _Part:
        index = torch.tensor(groups, dtype=torch.int64, device=self._device)
        return _Part(groups, index, self._surfels.index_select(0, index).flatten(0, 1))

    def _target(self, keyframe: Keyframe) -> tuple[Tensor, Tensor]:
        if keyframe not in self._images:
            color = torch.tensor(inner(keyframe.color, keyframe.camera), device=self._device)
            self._images[keyframe] = color.permute(1, 2, 0), self._tensor(keyframe.metres())
        color, depth = self._images[keyframe]
        return color / 255, depth

    def _draw(self, params: Tensor, rows: Tensor, camera: Camera, pose: Tensor) -> Image:
        splats = Splats.of(params)
        if (harmonics := _harmonics_of(rows)) is not None:
            splats = splats.seen_from(pose, harmonics)
        return self._rasterise(splats, camera, pose, self._settings)

    def _backward(
        self, keyframe: Keyframe, pose: Tensor, watch: Watcher | None
    ) -> tuple[_Part, Tensor, Tensor]:
        """The surfels that a keyframe may show, their (16 G, TRAINED) gradient, and its scores."""
        part = self._part(groups_in(view_of(keyframe, self._settings), self._bounds))
        params, heeded = part.rows[:, : at.PARAMS].detach().requires_grad_(), keyframe.heeded()
        image = self._draw(params, part.rows, keyframe.camera, pose)
        gain, offset = self._tensor(np.stack([keyframe.gain, keyframe.offset]))
        loss, scores = training_loss(
            image,
            *self._target(keyframe),
            gain,
            keyframe.camera,
            self._settings,
            offset,
            1.0 if heeded is None else self._tensor(heeded),
        )
        (gradient,) = torch.autograd.grad(loss, params)
        if watch:
            watch(keyframe, _rendering(image))
        return part, gradient[:, : at.TRAINED].nan_to_num(0, 0, 0), scores

    def _step_all(self, batch: Sequence[Keyframe], watch: Watcher | None) -> Array:
        total, scores = torch.zeros_like(self._surfels[..., : at.TRAINED]), []
        for keyframe in batch:
            part, gradient, own = self._backward(keyframe, self._tensor(keyframe.pose), watch)
            total.index_add_(0, part.on_device, gradient.unflatten(0, (-1, LANES)))
            scores.append(own)
        rows, count = self._surfels.flatten(0, 1), len(self._surfels)
        held = rows[:, at.OPACITY, None] > at.VACANT
        self._adam(rows, total.flatten(0, 1), held, rows.new_zeros(1))
        return self._finish(
            _Part(np.arange(count), torch.arange(count).to(part.on_device), rows), scores
        )

    def _adam(self, rows: Tensor, gradient: Tensor, moved: Tensor, pixel: Tensor) -> Tensor:
        """As on the CPU: each surfel counts its own steps, and only the (N, 1) `moved` take one.

        `pixel` is a pixel's (N, 1) width at each. Returns the (N, TRAINED) factors from the
        gradient's mean to the step.
        """
        mean, square, steps = rows[:, _MOMENTS:_HARMONICS].split([at.TRAINED, at.TRAINED, 1], 1)
        taking, trained = moved.to(rows.dtype), rows[:, : at.TRAINED]
        # The two bias corrections, both negated.
        first, second = ((steps + 1) * self._log_betas).expm1().split(1, 1)
        factor = taking * (-second).sqrt() / (first * (-1 - self._rules.settling * steps))
        steps += taking
        mean.lerp_(gradient, taking * (1 - at.BETA1))
        square.lerp_(gradient.square(), taking * (1 - at.BETA2))
        pace = self._rates.addcmul(pixel, self._relative_rates) * factor
        pace *= (square + at.EPSILON**2).rsqrt_()
        stepped = trained.addcmul(pace, mean, value=-1).clamp_(self._least, self._most)
        scales, most = stepped[:, at.SCALE : at.OPACITY], self._rules.max_log_aspect
        scales.sub_(softshrink(scales - scales.flip(1), most), alpha=0.5)
        trained.copy_(stepped.where(moved, trained))
        return pace

    def _finish(self, part: _Part, scores: list[Tensor]) -> Array:
        """Refit the radii of the moved groups' spheres. They come to the host with the scores."""
        self._trained, rows = True, part.rows.unflatten(0, (-1, LANES))
        offsets = rows[..., : at.ROTATION] - self._middles.index_select(0, part.on_device)
        sizes = rows[..., at.SCALE : at.OPACITY].amax(2).exp()
        reach = offsets.norm(dim=2).add_(sizes, alpha=at.SIGMAS)
        radii = reach.masked_fill_(rows[..., at.OPACITY] <= at.VACANT, -1).amax(1)
        found, means = np.split(torch.cat([radii, *scores]).cpu().numpy(), [len(part.groups)])
        self._bounds[part.groups // LANES, 3, part.groups % LANES] = found
        return means.reshape(len(scores), -1)


def _harmonics_of(rows: Tensor) -> Tensor | None:
    """(N, 3, 3), as a view of the surfels' rows."""
    return rows[:, _HARMONICS:].unflatten(1, (3, 3)) if rows.shape[1] > _HARMONICS else None


def _rendering(image: Image) -> Rendering:
    return Rendering(*(plane.detach().cpu().numpy() for plane in image))
