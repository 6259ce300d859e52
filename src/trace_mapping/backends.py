"""Choosing between the CPU rasteriser and gsplat."""

from __future__ import annotations

import functools
import importlib.metadata
import importlib.util
import logging
import os
import statistics
import textwrap
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

from trace_core.arrays import Array
from trace_core.camera import Camera
from trace_core.errors import InputError
from trace_core.snapshot import Rendering

if TYPE_CHECKING:
    from trace_mapping.keyframes import Keyframe
    from trace_mapping.raster.rasteriser import Watcher
    from trace_mapping.settings import SurfelSettings
    from trace_mapping.store import SurfelStore

_DRIVER = "/dev/nvidiactl"  # exists where NVIDIA's driver is loaded
_CHECK_FAILED = "gsplat failed its start-up check"
_TRIAL, _WARM_UP = 10, 3  # steps that each back end takes in a race, and the first, untimed ones
_log = logging.getLogger(__name__)


class Backend(Protocol):
    """Renders and trains the surfels of one store."""

    name: str

    def render(self, camera: Camera, pose: Array) -> Rendering:
        """The view from a (4, 4) camera-to-world pose."""

    def step(self, batch: Sequence[Keyframe], watch: Watcher | None = None) -> Array:
        """One Adam step. Returns each keyframe's scores, as `raster.losses` orders them."""

    def set_pace(self, pace: float) -> None:
        """Multiply the learning rates by `pace` from now on."""

    def flush(self) -> None:
        """Bring the store up to date with the steps taken."""


class Race:
    """Two back ends for one store. Each takes a few real steps, and the faster takes the rest.

    A GPU gains with the images' size, so after a loss it runs again once they have doubled.
    """

    def __init__(
        self,
        store: SurfelStore,
        gpu: Backend,
        cpu: Backend,
        timer: Callable[[], float] = time.perf_counter,
    ) -> None:
        self._store, self._gpu, self._cpu, self._timer = store, gpu, cpu, timer
        self._current, self.name = gpu, gpu.name
        self._times: list[float] = []  # seconds a pixel: the GPU's trial, then the CPU's
        self._pixels = 0  # of the largest view in that race

    def render(self, camera: Camera, pose: Array) -> Rendering:
        return self._current.render(camera, pose)

    def step(self, batch: Sequence[Keyframe], watch: Watcher | None = None) -> Array:
        sizes = [keyframe.camera.width * keyframe.camera.height for keyframe in batch]
        if len(self._times) == 2 * _TRIAL:
            if self._current is self._gpu or max(sizes) < 2 * self._pixels:
                return self._current.step(batch, watch)
            self._times.clear()
        self._turn_to(self._gpu if len(self._times) < _TRIAL else self._cpu)
        began = self._timer()
        scores = self._current.step(batch, watch)
        self._times.append((self._timer() - began) / sum(sizes))
        self._pixels = max(self._pixels, *sizes)
        if len(self._times) == 2 * _TRIAL:
            self._judge()
        return scores

    def set_pace(self, pace: float) -> None:
        self._gpu.set_pace(pace)
        self._cpu.set_pace(pace)

    def flush(self) -> None:
        self._current.flush()

    def _judge(self) -> None:
        gpu, cpu = (statistics.median(self._times[i + _WARM_UP : i + _TRIAL]) for i in (0, _TRIAL))
        self._turn_to(self._gpu if gpu < cpu else self._cpu)
        _log.info("Training on %s: a GPU step takes %.2f of the CPU's time.", self.name, gpu / cpu)

    def _turn_to(self, backend: Backend) -> None:
        if backend is not self._current:
            self._current.flush()
            self._store.version += 1  # The CPU's training does not count as an edit.
            self._current, self.name = backend, backend.name


class BackendChoice(NamedTuple):
    name: str  #: `cpu` or `gsplat`
    reason: str


@functools.cache
def _gpu_problem() -> str | None:
    """Why gsplat cannot be used, found by really rendering with it; None if it can."""
    if importlib.util.find_spec("gsplat") is None:
        return 'gsplat is not installed (pip install ".[gpu]")'
    try:
        # The version tells a CPU build without the seconds that importing it takes.
        if (version := importlib.metadata.version("torch")).endswith("+cpu"):
            return f"torch {version} is built without CUDA"
        import torch

        if not torch.cuda.is_available():
            return f"torch {version} finds no CUDA device"
        gpu_parity()
    except Exception as error:  # A broken driver, toolkit or build fails in too many ways to list.
        cause = textwrap.shorten(f"{type(error).__name__}: {error}", 400)  # It may be a build log.
        return f"{_CHECK_FAILED} ({cause})"
    return None


def choose_backend(name: str) -> BackendChoice:
    """What `surfels.backend` comes to on this machine. Asking for a broken GPU is an error."""
    if name == "cpu":
        return BackendChoice("cpu", "the CPU was asked for")
    problem = _gpu_problem()
    if problem is None:
        return BackendChoice("gsplat", "CUDA works")
    if name == "gpu":
        raise InputError(f"surfels.backend is gpu, but {problem}")
    return BackendChoice("cpu", problem)


def open_backend(store: SurfelStore, settings: SurfelSettings) -> Backend | None:
    """The GPU back end for a store, in a race unless it was asked for; None where there is none."""
    choice = choose_backend(settings.backend)
    if choice.name == "cpu":
        if settings.backend == "auto":
            _warn_of_idle_gpu(choice.reason)
        return None
    from trace_mapping.raster.rasteriser import CpuRasteriser
    from trace_mapping.tensors.gsplat_2dgs import rasterise
    from trace_mapping.tensors.trainer import TorchBackend

    gpu = TorchBackend("gsplat", store, settings, rasterise, "cuda")
    return gpu if settings.backend == "gpu" else Race(store, gpu, CpuRasteriser(store, settings))


@functools.cache
def _warn_of_idle_gpu(reason: str) -> None:
    """Once in a process, and only on a machine that has a GPU."""
    if reason.startswith(_CHECK_FAILED) or os.path.exists(_DRIVER):
        _log.warning("Training on the CPU, not the GPU: %s.", reason)


def gpu_parity() -> str:
    """Compare gsplat with the reference on CUDA. Returns the differences; raises if too large."""
    from trace_mapping.tensors.gsplat_2dgs import load_kernels, rasterise
    from trace_mapping.tensors.parity import check_parity

    load_kernels()
    return check_parity(rasterise, "cuda")
