"""The CPU back end: it owns the work space and runs the kernels in order."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np

from trace_core.arrays import Array
from trace_core.camera import Camera
from trace_core.errors import InputError
from trace_core.snapshot import Rendering
from trace_mapping.keyframes import Keyframe, inner, padded_shape
from trace_mapping.raster import batches, binning, culling, losses, statistics, tiles, update
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import aligned_empty, aligned_zeros
from trace_mapping.raster.jobs import new_counters
from trace_mapping.raster.layout import Lists, Rules, Scratch, Tape, Target, View
from trace_mapping.raster.simd import LANES
from trace_mapping.raster.views import view_from, view_of
from trace_mapping.settings import SurfelSettings
from trace_mapping.store import SurfelStore

_PARTS_PER_THREAD = 8
_PAGE = 4096  # bytes
_MAX_ENTRIES, _MAX_PAIRS = 50_000_000, 100_000_000  # 4 and 7 GB of work space
_NO_IMAGE = np.zeros((0, 0, 0), np.float32)
_NO_PLANE, _ZEROS = np.zeros((0, 0), np.uint8), np.zeros(3, np.float32)
_NO_TARGET = Target(
    _NO_IMAGE.astype(np.uint8),
    _NO_PLANE.astype(np.uint16),
    0.0,
    _NO_PLANE,
    _ZEROS,
    _ZEROS,
    *np.zeros(6, np.float32),
)


class Sighting(NamedTuple):
    """The V surfels that one keyframe shows, counted over the pixels that were asked for."""

    surfels: Array  #: (V,) indices into the store
    peak: Array  #: the greatest weight at any pixel
    weight: Array  #: summed over the pixels
    error: Array  #: the mean colour error of the pixels, by the surfel's weight there
    pixel: Array  #: (V, 2) the centre's column and row
    depth: Array  #: the centre's z in metres


#: Is told a keyframe that has been trained on, and its view from before the step.
Watcher = Callable[[Keyframe, Rendering], None]


def rules_from(settings: SurfelSettings, pace: float = 1.0) -> Rules:
    """The rules, with all rates multiplied by `pace`."""
    s = settings
    rates = [s.centre_rate, s.rotation_rate, s.scale_rate, s.opacity_rate, s.color_rate]
    return Rules(
        (pace * np.repeat(rates, [3, 4, 2, 1, 3])).astype(np.float32),
        float(pace * s.relative_centre_rate),
        float(s.harmonic_rate),
        1 / s.settling_steps if s.settling_steps else 0.0,
        math.log(s.min_scale),
        math.log(s.max_scale),
        math.log(s.max_aspect),
        s.max_color,
    )


class CpuRasteriser:
    """Renders and trains the surfels of one store, in place. It is not thread-safe."""

    name = "cpu"

    def __init__(self, store: SurfelStore, settings: SurfelSettings) -> None:
        self._store, self._settings = store, settings
        self._rules = rules_from(settings)
        self._pool: dict[str, Array] = {}
        self._image = _NO_IMAGE
        self._tape_room = 0
        self._all_scratches = _new_scratches(numba.get_num_threads())
        self._drawn: tuple[View, Lists, Tape]

    def render(self, camera: Camera, pose: Array) -> Rendering:
        """The view from a (4, 4) camera-to-world pose."""
        view = view_from(camera, pose, self._settings)
        chunks, boxes = self._in_frustum(view)
        if self._settings.occlusion_gap:
            culling.guess_reach(view, boxes)
        image = aligned_empty((at.PLANES, *padded_shape(camera)))
        wrong = self._draw(view, chunks, boxes, image, taped=False)[0] > view.reach
        if wrong.any():
            view.reach[:] = wrong * at.ENDLESS
            self._draw(view, chunks, boxes, image, taped=False)
        return _rendering(image, camera)

    def step(self, batch: Sequence[Keyframe], watch: Watcher | None = None) -> Array:
        """One Adam step on the mean loss. Returns (keyframes, SCORES) means over pixels.

        After a single view only the surfels in it move; after several, all do.
        """
        store = self._store
        groups = len(store.params) if len(batch) > 1 else 0
        gradients = self._buffer("gradients", groups, (at.TRAINED, LANES))
        scores = []
        for keyframe in batch:
            scores.append(self.backward(keyframe, gradients, shown=watch is not None))
            if watch:
                watch(keyframe, _rendering(self._image, keyframe.camera))
        if groups:
            update.step_all(store.params, store.moments, store.bounds, gradients, self._rules)
        return np.array(scores)

    def set_pace(self, pace: float) -> None:
        """Multiply the learning rates by `pace` from now on."""
        self._rules = rules_from(self._settings, pace)

    def flush(self) -> None:
        """Bring the store up to date with training. Here it always is."""

    def backward(self, keyframe: Keyframe, gradients: Array, shown: bool = False) -> Array:
        """Add one view's gradient to (groups, TRAINED, 16) `gradients`; if that is empty, step.

        The view is kept as an image only if it is to be `shown`.
        """
        store, view, target = self._store, view_of(keyframe, self._settings), self._target(keyframe)
        image = self._image_for(keyframe.camera) if shown else _NO_IMAGE
        _, scores = self._draw(view, *self._in_frustum(view), image, target)
        surfels, squares = (
            (store.params, store.harmonics, store.moments, store.bounds),
            self._scratches.square,
        )
        update.update(
            view, self._drawn[1], *surfels, gradients, self._rules, new_counters(), squares
        )
        return scores.sum(0) / (view.width * view.height)

    def look(self, keyframe: Keyframe, front_only: bool = False) -> Rendering:
        """A keyframe's view, as training draws it. The next call overwrites it."""
        view = view_of(keyframe, self._settings)._replace(front_only=front_only)
        self._draw(view, *self._in_frustum(view), self._image_for(keyframe.camera))
        return _rendering(self._image, keyframe.camera)

    def look_after_removal(self, keyframe: Keyframe) -> Rendering:
        """The `look` just before, without the surfels removed since. No `sighting` may follow."""
        view, lists, _ = self._drawn
        changed = np.zeros(view.reach.shape, bool)
        binning.mark_vacated(lists, self._store.params, changed)
        view.reach[~changed] = 0
        self._draw(view, *self._in_frustum(view), self._image, taped=False)
        return _rendering(self._image, keyframe.camera)

    def sighting(self, keyframe: Keyframe, measured_only: bool = True) -> Sighting:
        """What each surfel contributed to the `look` at this keyframe just before."""
        view, lists, tape = self._drawn
        errors = np.empty_like(self._image[0])
        statistics.color_errors(self._image, self._target(keyframe), measured_only, errors)
        merged = statistics.weigh(view, lists, tape, errors, new_counters(), self._scratches)
        seen = np.flatnonzero(merged[statistics.PEAK] > 0)
        peak, weight, error, u, v, depth = merged.take(seen, axis=1)
        pixel = np.column_stack([u, v])
        return Sighting(_surfel_index(lists, seen), peak, weight, error / weight, pixel, depth)

    def fisher(self, camera: Camera, pose: Array) -> tuple[Array, Array]:
        """(V,) surfel indices and their (V, 4) information on x, y, z and the opacity logit."""
        view, image = view_from(camera, pose, self._settings), _new_image(camera)
        self._draw(view, *self._in_frustum(view), image)
        _, lists, tape = self._drawn
        statistics.fisher_moments(
            view, lists, tape, image[:3].sum(0), new_counters(), self._scratches
        )
        information = statistics.fisher_diagonal(view, lists, self._store.params)
        seen = np.flatnonzero(information.any(0))
        return _surfel_index(lists, seen), information[:, seen].T

    def pairs(self) -> int:
        """The pixel-surfel pairs that the last drawing evaluated."""
        return int(self._drawn[2].usage[:, at.ASKED].sum()) * LANES

    def _target(self, keyframe: Keyframe) -> Target:
        s, k = self._settings, keyframe
        weights = s.depth_weight, s.opacity_weight, s.consistency_weight, s.smoothness_weight
        numbers: Any = np.array([1 / max(s.color_knee, 1e-12), s.depth_noise, *weights], np.float32)
        return Target(k.color, k.depth, k.depth_unit, k.ignored, k.gain, k.offset, *numbers)

    def _image_for(self, camera: Camera) -> Array:
        if self._image.shape[1:] != padded_shape(camera):
            self._image = _new_image(camera)
        return self._image

    def _in_frustum(self, view: View) -> tuple[Array, Array]:
        most = len(self._store.bounds)
        chunks = self._buffer("in frustum", most, dtype=np.int32)
        boxes = self._buffer("boxes", most, (culling.BOX_ROWS, LANES))
        count = culling.in_frustum(view, self._store.bounds, chunks, boxes)
        return chunks[:count], boxes[:count]

    def _draw(
        self,
        view: View,
        chunks: Array,
        boxes: Array,
        image: Array,
        target: Target = _NO_TARGET,
        taped: bool = True,
    ) -> tuple[Array, Array]:
        """As `tiles.draw`. Returns the reach that each tile needed, and its scores."""
        lists, needed = self._listed(view, chunks, boxes), np.zeros_like(view.reach)
        scores = np.zeros((view.reach.size, losses.SCORES), np.float32)
        while True:
            tape = self._blank_tape(lists, self._tape_room if taped else 0)
            tiles.draw(
                view, lists, tape, image, target, needed, scores, new_counters(), self._scratches
            )
            if not taped or not tape.usage[:, at.MISSED].any():
                self._drawn = view, lists, tape
                return needed, scores
            asked, threads = int(tape.usage[:, at.ASKED].sum()), len(tape.usage)
            _check_work(asked, _MAX_PAIRS, "blocks of 4 x 4 pixels")
            # The end of each thread's stretch may be too short for a batch.
            room = asked * 9 // 8 + threads * at.BATCH * at.BLOCKS + 8 * len(tape.runs)
            # In training, one tile may need more than a thread's share of that.
            self._tape_room = room if room > self._tape_room else 2 * self._tape_room

    def _blank_tape(self, lists: Lists, room: int) -> Tape:
        room += numba.get_num_threads() * at.QUEUE
        return Tape(
            self._buffer("runs", batches.most_batches(lists), (at.BLOCKS + 1,), np.int64),
            self._buffer("members", room, dtype=np.uint16),
            self._buffer("weights", room, (LANES,)),
            new_counters(),
        )

    def _listed(self, view: View, chunks: Array, boxes: Array) -> Lists:
        """Project the groups that some tile reaches, and list their splats by tile."""
        threads, cells, buffer = numba.get_num_threads(), view.reach.size, self._buffer
        kept = buffer("kept", len(chunks) * LANES, dtype=np.int32)
        count = culling.within_reach(view.reach, chunks, boxes, kept)
        parts = threads * _PARTS_PER_THREAD
        projected = (
            kept[:count],
            buffer("splats", count * LANES, (LANES,)),
            buffer("spans", count, (5, LANES)),
            buffer("first slot", count + 1, dtype=np.int64),
            buffer("cursors", parts * cells, dtype=np.int64).reshape(parts, cells),
            buffer("first entry", cells + 1, dtype=np.int64),
        )
        lists = Lists(*projected, *self._entry_buffers(0))
        store = self._store
        entries = binning.project(view, store.params, store.harmonics, lists, new_counters())
        _check_work(entries, _MAX_ENTRIES, "image tiles")
        lists = Lists(*projected, *self._entry_buffers(entries))
        binning.fill(view, lists, new_counters())
        return lists

    def _entry_buffers(self, count: int) -> tuple[Array, Array, Array, Array]:
        return (
            self._buffer("entries", count, dtype=np.int64),
            self._buffer("spare", count, dtype=np.int64),
            self._buffer("owners", count, dtype=np.int32),
            self._buffer("sums", count, (LANES,)),
        )

    def _buffer(
        self, name: str, length: int, tail: tuple[int, ...] = (), dtype: Any = np.float32
    ) -> Array:
        """Work space that grows when it must. It starts as zeros and keeps what was left in it."""
        if name not in self._pool or len(self._pool[name]) < length:
            self._pool[name] = aligned_zeros((length + length // 2 + 1, *tail), dtype)
        return self._pool[name][:length]

    @property
    def _scratches(self) -> Scratch:
        if len(self._all_scratches.pixels) != numba.get_num_threads():
            self._all_scratches = _new_scratches(numba.get_num_threads())
        return self._all_scratches


def _new_scratches(threads: int) -> Scratch:
    def each(rows: int, *tail: int, dtype: Any = np.float32) -> Array:
        """With a page to spare, or one core's prefetcher would take lines from the next."""
        spare = -(-_PAGE // (math.prod(tail) * np.dtype(dtype).itemsize))
        return aligned_zeros((threads, rows + spare, *tail), dtype)

    return Scratch(
        pixels=each(at.BLOCKS, at.ROWS, LANES),
        finished=each(8, at.ROWS, LANES),
        splats=each(at.BATCH, LANES),
        sums=each(at.BATCH, LANES),
        covers=each(8, at.BATCH, dtype=np.uint8),
        marks=each(at.BLOCKS, at.BATCH // 64, dtype=np.uint64),
        shares=each(at.BATCH, LANES),
        square=each(LANES, LANES),
        notes=each(*losses.NOTES_SHAPE),
        counts=each(binning.RADIX, dtype=np.uint32),
    )


def _check_work(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(
            f"the surfels in this view overlap {count:,} {what}, over the limit of {limit:,}. "
            "Are their scales in metres? Otherwise use a smaller image."
        )


def _new_image(camera: Camera) -> Array:
    return aligned_zeros((at.PLANES, *padded_shape(camera)))


def _surfel_index(lists: Lists, splats: Array) -> Array:
    return (lists.groups[:, None] * np.int64(LANES) + np.arange(LANES)).take(splats)


def _rendering(image: Array, camera: Camera) -> Rendering:
    planes = inner(image, camera)
    return Rendering(
        planes[at.IMAGE_RGB : at.IMAGE_RGB + 3].transpose(1, 2, 0),
        planes[at.IMAGE_DEPTH],
        planes[at.IMAGE_NORMAL : at.IMAGE_NORMAL + 3].transpose(1, 2, 0),
        planes[at.IMAGE_OPACITY],
        planes[at.IMAGE_TRUST],
    )
