"""Which of a map's surfels and keyframes are in memory.

Surfels go to disk once there are too many, those far from the work first. A keyframe is at hand
while none that it may show is away. What goes where follows from the map alone, never from the
memory that is free, so a mission repeats.
"""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from trace_core.arrays import Array
from trace_core.camera import Camera
from trace_core.grid import Box
from trace_mapping.bounds import grown, overlap_any
from trace_mapping.keyframes import Keyframe, Keyframes
from trace_mapping.memory import release_freed
from trace_mapping.pages import Page, Pages
from trace_mapping.raster import layout as at
from trace_mapping.raster.rasteriser import CpuRasteriser
from trace_mapping.raster.simd import LANES
from trace_mapping.settings import SurfelSettings
from trace_mapping.store import SurfelStore, read

#: Metres: the sides of a page's column, and a corner of one, so that no floor lies on a border.
_COLUMN, _CORNER = np.array([2, 2, 4], np.float32), np.float32(-0.77)
_KEPT = 0.7  # of the resident surfels, when some must go
_AROUND = 2.0  # metres around a keyframe's view that come back with it for training


class Neighbourhood:
    """Moves surfels between a store and its `pages`, and the keyframes' images with them."""

    def __init__(self, settings: SurfelSettings, store: SurfelStore, keyframes: Keyframes) -> None:
        self._settings, self._store, self._keyframes = settings, store, keyframes
        self.pages = Pages()
        self._drawn: tuple[tuple[int, int], set[Page], SurfelStore, CpuRasteriser] | None = None

    def enter(self, boxes: Array) -> None:
        """Bring back what lies in (N, 2, 3) boxes, and make room for it."""
        self._drawn = None
        needed = compress(self.pages, self.pages.meeting(boxes))
        self.make_room(boxes, sum(page.count for page in needed))
        self._take_back(self.pages.meeting(boxes))

    def visit(self, keyframe: Keyframe) -> None:
        """Bring back a keyframe's surroundings, unless it is at hand."""
        view = Keyframes([keyframe]).views()
        if self.pages.meeting(view).any():
            self.enter(grown(view, _AROUND))

    def gather(self) -> None:
        """Bring back all surfels, for work on the whole map."""
        self._take_back(np.ones(len(self.pages), bool))

    def make_room(self, boxes: Array, coming: int = 0) -> None:
        """If surfels are too many, put away those far from (N, 2, 3) boxes and from the camera."""
        store, most = self._store, self._settings.resident_surfels or 0
        if not (self._settings.pages and self._keyframes) or len(store) + coming <= most:
            return
        columns, members = _columns(store)
        boxes = np.concatenate([boxes, Keyframes(self._keyframes[-1:]).views()])
        # A page's bounds reach beyond its column.
        margin = at.SIGMAS * self._settings.max_scale + 0.1
        spare = np.flatnonzero(~overlap_any(grown(columns, margin), boxes))
        gaps = np.linalg.norm(columns[spare].mean(1)[:, None] - boxes.mean(1), axis=-1).min(1)
        order = spare[np.argsort(-gaps, kind="stable")]
        gone = np.cumsum([len(members[i]) for i in order])
        going = order[: np.searchsorted(gone, len(store) + coming - _KEPT * most) + 1]
        self._put_away([members[i] for i in going])
        release_freed()

    def at_hand(self) -> Sequence[Keyframe]:
        """The keyframes that can be trained on. The others' images are put away."""
        keyframes, self._drawn = self._keyframes, None
        ready = np.ones(len(keyframes), bool)
        if self.pages:
            ready = ~overlap_any(keyframes.views(), self.pages.bounds)
        # Beyond the cap on keyframes, the older ones are read from disk when they are drawn.
        newest = np.cumsum(ready[::-1])[::-1] <= self._settings.max_keyframes
        for keyframe, stays in zip(keyframes, ready & newest, strict=True):
            keyframe.is_confined = bool(self.pages)
            if not stays:
                keyframe.put_away()
        return [keyframes[i] for i in np.flatnonzero(ready)]

    def parts(self, box: Box | None = None) -> Iterator[SurfelStore]:
        """The store, then each page in turn that reaches into the box. They are only to be read."""
        yield self._store
        wanted = self.pages.meeting(np.array([[box.lower, box.upper]])) if box else None
        for number, page in enumerate(self.pages):
            if wanted is None or wanted[number]:
                yield page.open()

    def drawing(self, camera: Camera, pose: Array) -> tuple[SurfelStore, CpuRasteriser] | None:
        """A copy for drawing only, with all that a (4, 4) pose may show; None if none is away.

        Views in a row share it. So looking at the map never changes what is trained.
        """
        if not self.pages:
            return None
        versions = self._store.version, self.pages.version
        if not self._drawn or self._drawn[0] != versions:
            self._drawn = None
            room = self.pages.surfels + LANES * len(self.pages)
            copy = SurfelStore.for_drawing(self._store, room)
            self._drawn = versions, set(), copy, CpuRasteriser(copy, self._settings)
        _, held, copy, rasteriser = self._drawn
        for page in self.pages.in_view(_sides(camera), pose):
            if page not in held:
                held.add(page)
                copy.extend(page.open())
        return copy, rasteriser

    def vacate(self) -> None:
        """If a part of the map is away, put all of it away."""
        if self.pages:
            self._drawn = None
            for keyframe in self._keyframes:
                keyframe.put_away()
            self._put_away(_columns(self._store)[1])
            release_freed()

    def _put_away(self, members: list[Array]) -> None:
        """Make a page of the surfels at each of these indices."""
        if members := [index for index in members if len(index)]:
            self.pages.put(map(self._store.subset, members))
            self._store.remove(np.concatenate(members))
            self._store.tidy()

    def _take_back(self, chosen: Array) -> None:
        if chosen.any():
            for part in self.pages.take(chosen):
                self._store.extend(part)


def _columns(store: SurfelStore) -> tuple[Array, list[Array]]:
    """The (C, 2, 3) columns that hold a store's surfels, and the indices of those in each."""
    index = store.held()
    centres = read(store.params, index, at.CENTRE, 3)
    keys = np.floor(np.nan_to_num(centres - _CORNER) / _COLUMN).astype(np.int32)
    codes = keys @ np.array([2**40, 2**20, 1])
    order = np.argsort(codes, kind="stable")
    firsts = np.flatnonzero(np.diff(codes[order])) + 1
    lower = keys[order[np.append(0, firsts)[: len(order)]]] * _COLUMN + _CORNER
    return np.stack([lower, lower + _COLUMN], axis=1), np.split(index[order], firsts)


def _sides(camera: Camera) -> Array:
    """(4, 3) inward normals of the planes through the camera that bound its view."""
    c = camera
    left, top, right, bottom = c.cx + 1, c.cy + 1, c.width - c.cx, c.height - c.cy
    return np.array([[c.fx, 0, left], [-c.fx, 0, right], [0, c.fy, top], [0, -c.fy, bottom]])
