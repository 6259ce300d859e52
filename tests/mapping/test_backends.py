"""Choosing a back end, and training through torch."""

import importlib.metadata
import importlib.util

import numpy as np
import pytest
import torch
from mapping.stage import WALL, color_error, discs, from_aside, photograph, settings_of
from torch.utils._python_dispatch import TorchDispatchMode

from trace_core.camera import Camera
from trace_core.errors import InputError
from trace_core.poses import transform
from trace_mapping import backends, surfel_map
from trace_mapping.keyframes import Keyframe
from trace_mapping.raster import losses
from trace_mapping.store import SurfelStore
from trace_mapping.surfel_map import SurfelMap
from trace_mapping.tensors import reference
from trace_mapping.tensors.trainer import TorchBackend

TINY = Camera.from_fov((24, 16), (0.3, 0.2))


@pytest.fixture
def machine(monkeypatch):
    """Makes this machine look like one with a GPU and the given fault."""

    def pretend(installed=True, version="2.13.0", device=True, fault=None):
        def parity():
            if fault:
                raise fault

        find, look_up = importlib.util.find_spec, importlib.metadata.version
        spec = object() if installed else None
        monkeypatch.setattr(
            importlib.util, "find_spec", lambda n, *p: spec if n == "gsplat" else find(n, *p)
        )
        monkeypatch.setattr(
            importlib.metadata, "version", lambda n: version if n == "torch" else look_up(n)
        )
        monkeypatch.setattr(torch.cuda, "is_available", lambda: device)
        monkeypatch.setattr(backends, "gpu_parity", parity)

    backends._gpu_problem.cache_clear()
    backends._warn_of_idle_gpu.cache_clear()
    yield pretend
    backends._gpu_problem.cache_clear()


@pytest.mark.parametrize(
    ("state", "reason"),
    [
        ({"installed": False}, "gsplat is not installed"),
        ({"version": "2.13.0+cpu"}, "built without CUDA"),
        ({"device": False}, "no CUDA device"),
        ({"fault": RuntimeError("no kernel image is available")}, "no kernel image"),
        ({"fault": ImportError("libcudart.so.12")}, "libcudart"),
    ],
)
def test_a_broken_gpu_gives_way_to_the_cpu_unless_it_was_asked_for(machine, state, reason):
    machine(**state)
    choice = backends.choose_backend("auto")
    assert choice.name == "cpu" and reason in choice.reason
    assert SurfelMap(settings_of("adaptive", backend="auto")).backend == "cpu"
    with pytest.raises(InputError, match=reason):
        SurfelMap(settings_of("adaptive", backend="gpu"))


@pytest.mark.parametrize(
    ("state", "driver", "asked", "warnings"),
    [
        ({"fault": RuntimeError("Ninja is required")}, False, "auto", 1),
        ({"installed": False}, True, "auto", 1),
        ({"installed": False}, True, "cpu", 0),
        ({"device": False}, False, "auto", 0),
    ],
)
def test_auto_says_once_that_it_leaves_a_gpu_idle(
    machine, monkeypatch, tmp_path, caplog, state, driver, asked, warnings
):
    machine(**state)
    monkeypatch.setattr(backends, "_DRIVER", tmp_path if driver else tmp_path / "absent")
    for _ in range(2):
        assert backends.open_backend(SurfelStore(), settings_of("adaptive", backend=asked)) is None
    assert caplog.text.count(backends.choose_backend(asked).reason) == warnings


def test_a_working_gpu_is_taken_unless_the_cpu_was_asked_for(machine):
    machine()
    names = [backends.choose_backend(name).name for name in ("auto", "gpu", "cpu")]
    assert names == ["gsplat", "gsplat", "cpu"]


@pytest.fixture(params=["reference", "gsplat"])
def rasterise(request, monkeypatch):
    if request.param == "reference":
        return reference.rasterise
    pytest.importorskip("gsplat")
    from mapping.gsplat_stand_in import StandIn

    from trace_mapping.tensors import gsplat_2dgs

    StandIn(monkeypatch)
    return gsplat_2dgs.rasterise


@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_a_map_trains_in_torch_as_it_does_on_the_cpu(rasterise, method, monkeypatch):
    settings = settings_of(method, views_per_keyframe=3, steps_per_horizon=3)
    frames = [photograph([WALL], from_aside(y), TINY) for y in (0, 0.3)]
    on_cpu = SurfelMap(settings)
    monkeypatch.setattr(
        surfel_map, "open_backend", lambda *given: TorchBackend("torch", *given, rasterise, "cpu")
    )
    in_torch, untrained = SurfelMap(settings), SurfelMap(settings)
    untrained.add(frames[:1])
    for each in on_cpu, in_torch:
        for frame in frames:
            each.map_horizon([frame])
        each.train(14)
    # The surfels have come back from the device, and suit the CPU's rasteriser too.
    monkeypatch.undo()
    saved = SurfelMap.from_surfels(in_torch.surfels(), settings)
    errors = [color_error(each, frames[0]) for each in (saved, on_cpu)]
    assert in_torch.backend == "torch" and in_torch.training_views == on_cpu.training_views
    assert errors[0] == pytest.approx(errors[1], rel=0.2)
    before = color_error(SurfelMap.from_surfels(untrained.surfels(), settings), frames[0])
    assert errors[0] < 0.8 * before


@pytest.mark.parametrize("count", [0, 20], ids=["none", "behind"])
def test_an_empty_view_gives_the_background_and_moves_nothing(rasterise, count):
    store, keyframe = SurfelStore(), Keyframe.of(photograph([WALL], camera=TINY))
    store.add(discs(transform(keyframe.pose, np.tile([0, 0, -1], (count, 1)))))
    before = store.params.copy()
    backend = TorchBackend("torch", store, settings_of("adaptive"), rasterise, "cpu")
    assert not any(plane.any() for plane in backend.render(TINY, keyframe.pose))
    assert np.isfinite(backend.step([keyframe])).all()
    backend.flush()
    np.testing.assert_array_equal(store.params, before)


class Counter(TorchDispatchMode):
    operations = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.operations += not function.is_view
        return function(*args, **kwargs or {})


def test_a_step_works_on_what_is_in_view_in_few_operations_and_transfers(monkeypatch):
    """Tensors on the meta device hold no values: reading one fails, as does mixing in the CPU's."""
    gsplat = pytest.importorskip("gsplat")
    from trace_mapping.tensors import gsplat_2dgs

    def blend(means, quats, scales, opacities, colors, viewmats, Ks, width, height, **_):
        every = means, quats, scales, opacities, colors, viewmats, Ks
        assert all(each.is_meta for each in every)
        drawn.append(len(means))
        total = sum(each.sum() for each in every)
        return [total.expand(1, height, width, channels) for channels in (8, 1, 3)]

    monkeypatch.setattr(gsplat, "rasterization_2dgs", blend)
    store, drawn, sent, fetched, tensor = SurfelStore(), [], [], [], torch.tensor
    batch = [Keyframe.of(photograph([WALL], camera=TINY))]
    # A group in view, one behind the wall, and one behind the camera.
    for depth in (batch[0].metres().max(), batch[0].metres().max() + 1, -1):
        store.add(discs(transform(batch[0].pose, np.tile([0, 0, depth], (16, 1)))))
    backend = TorchBackend("meta", store, settings_of("adaptive"), gsplat_2dgs.rasterise, "meta")
    monkeypatch.setattr(
        torch.Tensor, "cpu", lambda self: fetched.append(self.shape) or torch.ones(self.shape)
    )
    backend.step(batch)
    monkeypatch.setattr(
        torch,
        "tensor",
        lambda values, **how: sent.append(np.shape(values)) or tensor(values, **how),
    )
    with Counter() as counter:
        backend.step(batch)
    assert drawn == [16, 16] and counter.operations < 400
    # The pose, the groups and the exposure go out; scores and the groups' radii come back.
    assert sent == [(4, 4), (1,), (2, 3)] and fetched == [(1 + losses.SCORES,)] * 2


class Timed:
    """A back end whose steps advance a clock by a fixed time and a time for each pixel."""

    def __init__(self, name, clock, fixed, per_pixel):
        self.name, self._clock, self._costs = name, clock, (fixed, per_pixel)
        self.steps = self.unflushed = 0

    def step(self, batch, watch):
        slow_start = 100 * (self.steps == 0)
        self._clock[0] += slow_start + np.dot(self._costs, (1, batch[0].depth.size))
        self.steps, self.unflushed = self.steps + 1, self.unflushed + 1

    def flush(self):
        self.unflushed = 0


def test_auto_takes_the_faster_and_tries_the_gpu_again_on_larger_images():
    clock, store = [0.0], SurfelStore()
    gpu, cpu = Timed("gsplat", clock, 1.0, 0.0), Timed("cpu", clock, 0.0, 1e-4)
    race = backends.Race(store, gpu, cpu, lambda: clock[0])
    small, large = ([Keyframe.of(photograph([WALL], camera=TINY.resized(n, n)))] for n in (32, 128))
    for _ in range(50):
        race.step(small)
    assert (race.name, gpu.steps, gpu.unflushed) == ("cpu", 10, 0)
    version = store.version
    for _ in range(25):
        race.step(large)
    # The GPU has been told to fetch what the CPU trained.
    assert (race.name, cpu.steps) == ("gsplat", 50) and store.version > version
