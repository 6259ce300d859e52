"""The surfel map: keyframes go in; renders, surfels and a mesh come out."""

from __future__ import annotations

import json
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import compress

import numpy as np

from trace_core.arrays import Array, State, nest, unnest
from trace_core.camera import Camera, Frame
from trace_core.errors import InputError
from trace_core.grid import Box, Grid
from trace_core.mesh import Mesh
from trace_core.snapshot import Rendering, SurfelSummary
from trace_core.surfels import Surfels
from trace_core.survey import Survey
from trace_io.splats import Shaded
from trace_mapping import confidence, meshing
from trace_mapping.anchors import Moves
from trace_mapping.backends import open_backend
from trace_mapping.bounds import overlap_any
from trace_mapping.keyframe_fit import balance_exposures, refit
from trace_mapping.keyframes import Keyframe, Keyframes, view_box
from trace_mapping.merging import merge_plain
from trace_mapping.methods.adaptive import AdaptiveMethod
from trace_mapping.methods.base import Method
from trace_mapping.methods.census import Census
from trace_mapping.methods.paper import PaperMethod
from trace_mapping.neighbourhood import Neighbourhood
from trace_mapping.raster import layout as at
from trace_mapping.raster.rasteriser import CpuRasteriser
from trace_mapping.revisit.changes import Changes
from trace_mapping.revisit.familiarity import Familiarity
from trace_mapping.revisit.surface import Surface, spacing_for
from trace_mapping.settings import SurfelSettings
from trace_mapping.store import SurfelStore

_METHODS: dict[str, type[Method]] = {"adaptive": AdaptiveMethod, "paper": PaperMethod}
_FAINT_LOGIT = math.log(0.1 / 0.9)
_MAX_DISTANCE = 20_000.0  # metres from the origin, at which single precision has steps of 2 mm
#: Training views after which, in a map with pages, any keyframe may draw the work to its place.
_BOUT = 150
_MERGE_EVERY = 100  # keyframes
_PIECE = 100_000  # surfels

_log = logging.getLogger(__name__)


class SurfelMap:
    """Gaussian surfels in the frame of the keyframes' poses. One thread at a time may use it."""

    def __init__(self, settings: SurfelSettings, seed: int = 0) -> None:
        self.settings = settings
        self.training_views = 0.0  #: pixels trained on, in images
        self._store, self._keyframes = SurfelStore(settings.harmonic_rate > 0), Keyframes()
        self._rng = np.random.default_rng(seed)
        self._cpu = CpuRasteriser(self._store, settings)
        self._backend = open_backend(self._store, settings) or self._cpu
        self._method = _METHODS[settings.method](
            settings, self._store, self._keyframes, self._cpu, self._rng
        )
        self._near = Neighbourhood(settings, self._store, self._keyframes)
        self._pages = self._near.pages
        self._unpruned = self._bout = self._unmerged = 0
        self._said_full = False
        # Both are None unless it has adopted an earlier map.
        self._changes: Changes | None = None
        self._familiarity: Familiarity | None = None

    @classmethod
    def from_surfels(
        cls,
        surfels: Surfels,
        settings: SurfelSettings | None = None,
        harmonics: Array | None = None,
    ) -> SurfelMap:
        """A map of given surfels, and perhaps their `harmonics`, without keyframes."""
        surfel_map = cls(settings or SurfelSettings())
        surfel_map._store.add(surfels, harmonics=harmonics)
        return surfel_map

    def assume(self, surfels: Surfels, harmonics: Array | None, frames: Iterable[Frame]) -> None:
        """Take finished surfels and the frames that show them, without seeding or training."""
        unseen = surfels._replace(confidences=np.zeros_like(surfels.confidences))
        self._store.add(unseen, harmonics=harmonics)
        for keyframe in map(Keyframe.of, frames):
            self._keyframes.append(keyframe)
            self._cpu.look(keyframe)
            seen = self._cpu.sighting(keyframe)
            shown, reach = seen.peak > confidence.VISIBLE, self.settings.confidence_range
            confidence.credit(
                self._store, seen.surfels[shown], seen.error[shown], keyframe.pose, reach
            )

    def adopt(self, earlier: SurfelMap, motion: Array | None = None, guessed: bool = True) -> None:
        """Begin as an `earlier` visit's map, after a (4, 4) motion of its world. That is used up.

        From now on each new keyframe is first compared with it, and what has changed gives way.
        Unless surfels at `guessed` depths are wanted, only what its keyframes measured is kept.
        """
        earlier._near.gather()
        state = earlier._store.state_dict()
        del state["anchors"]
        self._store.restore(state)
        self._keyframes[:] = earlier._keyframes
        for keyframe in self._keyframes:
            keyframe.earlier, keyframe.anchor = True, -1
        if motion is not None:
            self.move(motion)
        self._changes = Changes(self.surface() if guessed else self._keep_measured())
        self._familiarity = Familiarity(self._changes.earlier.spacing)
        self._familiarity.note(self.keyframes(), earlier=True)
        self._near.make_room(np.empty((0, 2, 3)))

    def __len__(self) -> int:
        return len(self._store) + self._pages.surfels

    @property
    def full(self) -> bool:
        return self.settings.fill_memory(len(self._store))

    @property
    def backend(self) -> str:
        return self._backend.name

    def map_horizon(self, keyframes: Sequence[Frame], anchors: Sequence[int] = ()) -> int:
        """Seed from a horizon's keyframes, train and update confidence. Returns the new surfels.

        Each keyframe and its seeds will `follow` the one of the `anchors` in its place,
        unless they lie on an earlier map: that holds them.
        """
        if self._changes and self.settings.align_keyframes:
            keyframes, held = self._changes.undo_drift(keyframes)
            anchors = () if held else anchors
        new, seeded = self._seed(keyframes, None, anchors)
        if new:
            for keyframe in new if self._rounds else ():
                keyframe.round_depth()
            self.train(self._method.open_horizon(new))
            self._method.close_horizon(new)
            self._balance()
            self._compact(new)
        self.round()
        return seeded

    def add(
        self,
        keyframes: Sequence[Frame],
        seed_depths: Sequence[Array] | None = None,
        shrink: int = 1,
    ) -> int:
        """Like `map_horizon`, without training.

        `seed_depths`, (H, W) metres each, guess where to seed pixels that have no measured depth.
        Without them, seeds are as coarse as for images with sides `shrink` times shorter.
        """
        new, seeded = self._seed(keyframes, seed_depths, shrink=1 if seed_depths else shrink)
        self._method.close_horizon(new)
        return seeded

    def seed_holes(self, keyframes: slice, shrink: int = 1) -> int:
        """Seed at guessed depths what some keyframes still show bare. Returns the new surfels.

        It is for when all that was measured is in the map, which leaves the least to guess.
        """
        self._near.gather()
        seeded = sum(map(self._method.seed_holes, self._shrunk(self._keyframes[keyframes], shrink)))
        self._store.tidy()
        return seeded

    def refine(self, split: float = 0.0, shrink: int = 1) -> None:
        """Remove the surfels that the keyframes do not need or see through, and split others.

        Up to the share `split` of them become two: those that blur the most in images with sides
        `shrink` times shorter.
        """
        if not self._keyframes:
            return
        self._near.gather()
        census, store = Census(self._store, self._cpu), self._store
        for image in self._shrunk(self._keyframes, shrink):
            census.count(image)
        store.remove(census.unwanted())
        # Splitting must not fill the map, as that would end the run.
        room = max(int(0.9 * self.settings.max_surfels) - len(self), 0)
        store.split(census.coarsest(min(int(split * len(self)), room)))
        store.tidy()
        self._balance(spare_highlights=True)

    def train(
        self,
        views: float,
        stop: Callable[[], bool] | None = None,
        shrink: int = 1,
        pace: float = 1.0,
    ) -> None:
        """Take Adam steps while they fit into `views` images' worth and `stop()` is false.

        The images' sides are divided by `shrink`, and the learning rates multiplied by `pace`.
        """
        s, limit = self.settings, self.training_views + views + 1e-9
        originals: dict[Keyframe, Keyframe] = {}

        def watch(image: Keyframe, shown: Rendering) -> None:
            refit(originals[image], image, shown, s)

        fits = s.exposure or s.align_keyframes or s.ignore_passers_by
        self._backend.set_pace(pace)
        at_hand = self._near.at_hand()
        while self._keyframes and len(self) and not (stop and stop()):
            if self._pages and (self._bout >= _BOUT or not at_hand):
                at_hand = self._begin_bout()
            batch = self._method.batch(at_hand)
            worth = len(batch) / shrink**2
            if self.training_views + worth > limit:
                break
            images = list(self._shrunk(batch, shrink))
            originals = dict(zip(images, batch, strict=True))
            scores = self._backend.step(images, watch if fits else None)
            for keyframe, own in zip(batch, scores, strict=True):
                keyframe.error, keyframe.uses = self._method.error(own), keyframe.uses + 1
            self.training_views, self._bout = self.training_views + worth, self._bout + 1
        self._backend.flush()

    def round(self) -> None:
        """Drop the digits that do not matter, as each horizon does.

        A checkpoint holds the map exactly, so it is the map that is rounded to make that small.
        """
        if self._rounds:
            self._store.round()

    def forget_uses(self) -> None:
        """Have training draw every keyframe as often as a new one."""
        for keyframe in self._keyframes:
            keyframe.uses = 0

    def follow(self, moves: Moves) -> None:
        """Move keyframes and surfels with their anchors. Nothing needs training again."""
        if len(moves.numbers):
            self._store.follow(moves)
            self._pages.follow(moves)
            for keyframe in self._keyframes:
                keyframe.pose = moves.of(keyframe.anchor) @ keyframe.pose

    def move(self, motion: Array) -> None:
        """Move all surfels and keyframes by a (4, 4) motion of the world."""
        self._store.move(motion)
        self._pages.move(motion)
        for keyframe in self._keyframes:
            keyframe.pose = motion @ keyframe.pose

    def render(self, camera: Camera, pose: Array) -> Rendering:
        """The view from a (4, 4) camera-to-world pose."""
        whole = self._near.drawing(camera, pose)
        return (whole[1] if whole else self._backend).render(camera, pose)

    def fisher(self, camera: Camera, pose: Array) -> tuple[Array, Array]:
        """(V,) indices below `len(self)` and their (V, 4) diagonal Fisher information."""
        store, rasteriser = self._near.drawing(camera, pose) or (self._store, self._cpu)
        index, information = rasteriser.fisher(camera, pose)
        return store.ranks()[index], information

    def keyframe_poses(self, earlier: bool = False) -> Array:
        return (self._keyframes.earlier() if earlier else self._keyframes).poses()

    def cameras(self, earlier: bool = False) -> list[Camera]:
        """One for each keyframe; or for each of `earlier` visits."""
        return [each.camera for each in (self._keyframes.earlier() if earlier else self._keyframes)]

    def keyframe(self, number: int) -> Frame:
        """One of `keyframes()`."""
        return self._keyframes[number].frame()

    def keyframes(self, earlier: bool = False) -> Iterator[Frame]:
        """The keyframes as they are trained on, oldest first; or only those of `earlier` visits."""
        return map(Keyframe.frame, self._keyframes.earlier() if earlier else self._keyframes)

    def surfels(self, box: Box | None = None) -> Surfels:
        """All of them, or those whose centres lie in a box."""
        return Surfels.joined(part.surfels(part.held(box)) for part in self._near.parts(box))

    def sample(self, most: int) -> Surfels:
        """About `most` surfels at most, evenly chosen. Those on disk are read only once."""
        stride = len(self) // most + 1
        if not self._pages:
            return self._store.surfels(self._store.held()[::stride])
        stride = 2 ** (stride - 1).bit_length()
        near = self._store.surfels(self._store.held()[::stride])
        return Surfels.joined([near, *(page.sample(stride) for page in self._pages)])

    def pieces(self) -> Iterator[Shaded]:
        """`surfels` and `harmonics`, a few at a time."""
        for part in self._near.parts():
            held = part.held()
            for index in np.split(held, range(_PIECE, len(held), _PIECE)):
                yield Shaded(part.surfels(index), part.harmonics_at(index))

    def harmonics(self) -> Array | None:
        """(N, 3, 3) in the order of `surfels`, if colour depends on the view.

        A surfel's colour is raised by its matrix times the unit vector from the camera to it.
        """
        if not self._store.harmonics.shape[1]:
            return None
        return Shaded.joined([*self.pieces()]).harmonics

    def summary(self, grid: Grid) -> SurfelSummary:
        sums = confidence.sums(self._store, grid)
        self._pages.add_sums(grid, sums)
        summary = confidence.summary_of(sums)
        if not (self._changes and self._familiarity):
            return summary
        return summary._replace(familiar=self._familiarity.of(grid, summary, self._changes.places))

    def surface(self) -> Surface:
        """The surfels as evenly spaced points."""
        return Surface.of_surfels(self.surfels(), spacing_for(self._keyframes))

    def survey(self) -> Survey | None:
        """What has become of the map that it adopted; None if it adopted none."""
        return self._changes.survey(self.surfels().centres) if self._changes else None

    def mesh(self) -> Mesh:
        """The map's surface. It is empty for an empty map."""
        self.vacate()
        return meshing.mesh_of(self.settings, self, self._keyframes, self.render)

    def vacate(self) -> None:
        """Free the memory of a map that has pages. What is needed comes back by itself."""
        self._near.vacate()

    def state_dict(self) -> State:
        counters = {
            "counters": np.array([self.training_views, self._unpruned, self._bout, self._unmerged]),
            "rng": np.array(json.dumps(self._rng.bit_generator.state)),
        }
        surfels = nest("surfels", self._store.state_dict())
        state = counters | surfels | nest("keyframes", self._keyframes.state_dict())
        state |= nest("pages", self._pages.state_dict())
        if self._changes and self._familiarity:
            state |= nest("revisit.changes", self._changes.state_dict())
            state |= nest("revisit.seen", self._familiarity.state_dict())
        return state

    def restore(self, state: State) -> None:
        views, *counts = np.append(state["counters"], [0, 0])[:4].tolist()  # Format 1 has two.
        self.training_views = views
        self._unpruned, self._bout, self._unmerged = map(int, counts)
        self._pages.restore(unnest("pages", state))
        self._rng.bit_generator.state = json.loads(str(state["rng"]))
        self._store.restore(unnest("surfels", state))
        self._keyframes.restore(unnest("keyframes", state))
        if changes := unnest("revisit.changes", state):
            self._changes = Changes.restored(changes)
            self._familiarity = Familiarity(self._changes.earlier.spacing)
            self._familiarity.restore(unnest("revisit.seen", state))

    @property
    def _most_keyframes(self) -> int:
        s = self.settings
        shares = len(self) // (s.resident_surfels or s.max_surfels) if self._pages else 1
        return s.max_keyframes * max(shares, 1)

    @property
    def _rounds(self) -> bool:
        """Whether a mission's map is rounded for its room on disk. The published one is not."""
        return self.settings.method == "adaptive"

    def _compact(self, new: Sequence[Keyframe]) -> None:
        """Merge and put away what is due at a horizon's end."""
        if self._rounds:
            self._unmerged += len(new)
            if self.settings.merge_below and self._unmerged >= _MERGE_EVERY:
                self._unmerged = 0
                merge_plain(self._store, self.settings)
            self._near.make_room(Keyframes(new).views())

    def _begin_bout(self) -> Sequence[Keyframe]:
        """Draw one of all keyframes, and train where it is. Returns those that are then at hand."""
        self._backend.flush()
        self._near.visit(self._method.batch(self._keyframes)[0])
        self._bout = 0
        return self._near.at_hand()

    def _keep_measured(self) -> Surface:
        """Remove the surfels far from all measured depth. Returns the surface that lies on it."""
        spacing, held = spacing_for(self._keyframes), self._store.held()
        measured = Surface.of_frames(self.keyframes(), spacing, np.inf).tree
        gaps = measured.query(self.surfels().centres, distance_upper_bound=3 * spacing)[0]
        self._store.remove(held[np.isinf(gaps)])
        surface = self.surface()
        gaps = measured.query(surface.points, distance_upper_bound=spacing)[0]
        return surface.take(np.isfinite(gaps))

    def _shrunk(self, keyframes: Sequence[Keyframe], shrink: int) -> Iterator[Keyframe]:
        """`shrink` is for the widest camera of all. A smaller one's images shrink less."""
        widest = max((each.camera.width for each in self._keyframes), default=1)
        return (
            each.shrunk(max(round(shrink * each.camera.width / widest), 1)) for each in keyframes
        )

    def _seed(
        self,
        frames: Sequence[Frame],
        seed_depths: Sequence[Array] | None,
        anchors: Sequence[int] = (),
        shrink: int = 1,
    ) -> tuple[list[Keyframe], int]:
        photos = self._keyframes.earlier()
        if frames and self._pages:
            views = np.array([view_box(each.camera, each.pose, each.depth) for each in frames])
            self._near.enter(views)
            photos = Keyframes(compress(photos, overlap_any(photos.views(), views)))
        if frames and self._changes and self._familiarity:
            self._changes.update(frames, self._store, photos)
            self._familiarity.note(frames)
        new, seeded = [], 0
        for i, frame in enumerate(frames):
            if (distance := np.abs(frame.pose[:3, 3]).max()) > _MAX_DISTANCE:
                raise InputError(
                    f"a keyframe is {distance / 1000:,.0f} km from the map's origin, and the limit "
                    f"is {_MAX_DISTANCE / 1000:.0f} km: give poses in a local frame"
                )
            self._store.anchor = anchors[i] if anchors else -1
            seed_depth = seed_depths[i] if seed_depths else None
            keyframe, count = self._method.seed(frame, seed_depth, shrink)
            keyframe.anchor = self._store.anchor
            new.append(keyframe)
            seeded += count
            self._keyframes.append(keyframe)
            if len(self._keyframes) > self._most_keyframes:
                self._keyframes.drop_most_redundant()
        self._unpruned += len(new)
        if 0 < self.settings.prune_every <= self._unpruned:
            logits = self._store.params[:, at.OPACITY]
            self._store.remove(np.flatnonzero((logits > at.VACANT) & (logits < _FAINT_LOGIT)))
            self._unpruned = 0
        self._store.tidy()
        if self.full and not self._said_full:
            self._said_full = True
            _log.warning(
                "The map is full: what is seen from now on gets no surfels. To go on, raise "
                "surfels.max_surfels (%d) and resume.",
                self.settings.max_surfels,
            )
        return new, seeded

    def _balance(self, spare_highlights: bool = False) -> None:
        if self.settings.exposure and self._keyframes:
            self._pages.expose(*balance_exposures(self._keyframes, self._store, spare_highlights))
