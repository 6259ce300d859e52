"""A back end for any torch rasteriser. Surfels, moments and keyframes stay on its device."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from trace_core.arrays import Array
from trace_core.camera import Camera
from trace_core.snapshot import Rendering
from trace_mapping.keyframes import Keyframe, inner
from trace_mapping.raster import layout as at
from trace_mapping.raster.rasteriser import rules_from
from trace_mapping.raster.update import MAX_LOGIT
from trace_mapping.settings import SurfelSettings
from trace_mapping.store import SurfelStore, read, write
from trace_mapping.tensors.losses import training_loss
from trace_mapping.tensors.model import Image, Rasterise, Splats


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
        self._device, self._rules = device, rules_from(settings)
        self._rates = self._tensor(self._rules.rates)
        self._images: WeakKeyDictionary[Keyframe, tuple[Tensor, Tensor]] = WeakKeyDictionary()
        self._version, self._trained = -1, False

    def render(self, camera: Camera, pose: Array) -> Rendering:
        self._upload()
        with torch.no_grad():
            return Rendering(*(plane.cpu().numpy() for plane in self._draw(camera, pose)))

    def step(self, batch: Sequence[Keyframe]) -> Array:
        self._upload()
        scores = []
        self._params.grad = torch.zeros_like(self._params)
        for keyframe in batch:
            image, gain = self._draw(keyframe.camera, keyframe.pose), self._tensor(keyframe.gain)
            loss, score = training_loss(
                image, *self._target(keyframe), gain, keyframe.camera, self._settings
            )
            loss.backward()
            scores.append(score)
        gradient = self._params.grad[:, : at.TRAINED].nan_to_num(0, 0, 0)
        with torch.no_grad():
            self._adam(gradient, gradient.any(1, keepdim=True) | (len(batch) > 1))
            self._keep_in_shape()
        self._trained = True
        return torch.stack(scores).cpu().numpy()

    def flush(self) -> None:
        if self._trained:
            write(self._store.params, self._index, 0, self._params.detach().cpu().numpy())
            write(self._store.moments, self._index, 0, self._moments.cpu().numpy())
            self._store.refit()
            self._version, self._trained = self._store.version, False

    def _tensor(self, values: Array) -> Tensor:
        return torch.tensor(values, dtype=torch.float32, device=self._device)

    def _upload(self) -> None:
        store = self._store
        if self._version != store.version:
            self._version, self._index = store.version, store.held()
            self._params = self._tensor(read(store.params, self._index, 0, at.PARAMS))
            self._moments = self._tensor(read(store.moments, self._index, 0, at.MOMENTS))
            self._params.requires_grad_()

    def _target(self, keyframe: Keyframe) -> tuple[Tensor, Tensor]:
        if keyframe not in self._images:
            color = torch.tensor(inner(keyframe.color, keyframe.camera), device=self._device)
            self._images[keyframe] = color.permute(1, 2, 0), self._tensor(keyframe.metres())
        color, depth = self._images[keyframe]
        return color / 255, depth

    def _draw(self, camera: Camera, pose: Array) -> Image:
        return self._rasterise(Splats.of(self._params), camera, self._tensor(pose), self._settings)

    def _adam(self, gradient: Tensor, moved: Tensor) -> None:
        """As on the CPU: each surfel counts its own steps, and only the (N, 1) `moved` take one."""
        mean, square, steps = self._moments.split([at.TRAINED, at.TRAINED, 1], dim=1)
        rates = self._rates / (1 + self._rules.settling * steps)
        steps += moved
        mean += moved * (1 - at.BETA1) * (gradient - mean)
        square += moved * (1 - at.BETA2) * (gradient * gradient - square)
        taken = steps.clamp_min(1)
        pace = rates * (1 - at.BETA2**taken).sqrt() / (1 - at.BETA1**taken)
        self._params[:, : at.TRAINED] -= moved * pace * mean / (square + at.EPSILON**2).sqrt()

    def _keep_in_shape(self) -> None:
        rules, scales = self._rules, self._params[:, at.SCALE : at.OPACITY]
        scales.clamp_(rules.min_log_scale, rules.max_log_scale)
        apart = scales - scales.flip(1)
        scales -= 0.5 * (apart - apart.clamp(-rules.max_log_aspect, rules.max_log_aspect))
        self._params[:, at.OPACITY].clamp_(-MAX_LOGIT, MAX_LOGIT)
        self._params[:, at.COLOR : at.CONFIDENCE].clamp_(0, 1)
