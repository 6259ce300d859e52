"""Surfels that wait on disk, a column of space to a page, with all their optimiser's state."""

from __future__ import annotations

import io
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from trace_core.arrays import Array, State, nest, unnest
from trace_core.grid import Box, Grid
from trace_core.surfels import Surfels
from trace_io.packing import pack, unpack
from trace_io.shelf import Shelved
from trace_mapping import confidence
from trace_mapping.anchors import Moves
from trace_mapping.bounds import overlap_any
from trace_mapping.raster import layout as at
from trace_mapping.store import SurfelStore

#: Metres by which a page's surfels may be out of place before it is written anew.
_SLACK = 0.05


@dataclass(eq=False)
class Page:
    """Surfels as they were put away, and what has happened to the map since."""

    content: Shelved
    count: int
    bounds: Array  #: (2, 3) corners of a box that holds them with their spread, even once moved
    anchors: Array  #: (A,) ascending: those that they move with
    motions: Array  #: (A, 4, 4) that each has made
    exposure: Array  #: (2, 3) the gain and the offset that their colours await
    _sums: tuple[tuple[float, ...], tuple[slice, ...], Array] | None = field(
        default=None, init=False
    )
    _sample: tuple[int, Surfels] | None = field(default=None, init=False)

    @classmethod
    def of(cls, store: SurfelStore) -> Page:
        """Put away a store that is not empty. Its numbers are rounded."""
        store.round(everything=True)
        file, held = io.BytesIO(), store.held()
        for array in store.arrays().values():
            np.save(file, np.array(array.shape))
            np.save(file, np.frombuffer(pack(array), np.uint8))
        surfels, anchors = store.surfels(held), np.unique(store.anchors_at(held))
        box = Box.around(surfels.centres, at.SIGMAS * surfels.scales.max() + _SLACK)
        still, unchanged = np.tile(np.eye(4), (len(anchors), 1, 1)), np.eye(2, 1).repeat(3, 1)
        bounds = np.array([box.lower, box.upper])
        return cls(Shelved(file.getvalue()), len(store), bounds, anchors, still, unchanged)

    def open(self) -> SurfelStore:
        """Its surfels as they are now."""
        store = self._as_put_away()
        if (self.motions != np.eye(4)).any():
            store.follow(Moves(self.anchors, self.motions))
        if (self.exposure != [[1], [0]]).any():
            store.expose(*self.exposure)
        return store

    def displacement(self) -> float:
        """The metres that its surfels have moved, at most."""
        corners = np.stack(np.meshgrid(*self.bounds.T), -1).reshape(8, 3)
        moved = corners @ self.motions[:, :3, :3].mT + self.motions[:, None, :3, 3]
        return float(np.linalg.norm(moved - corners, axis=-1).max())

    def sums(self, grid: Grid) -> tuple[tuple[slice, ...], Array]:
        """A window of the grid, and its `confidence.sums` there."""
        key = (*grid.origin, *grid.cell, *grid.shape)
        if not self._sums or self._sums[0] != key:
            own, window = grid.window(Box(*self.bounds))
            self._sums = key, window, confidence.sums(self._as_put_away(), own)
        return self._sums[1:]

    def sample(self, stride: int) -> Surfels:
        """Every `stride`th surfel, up to the slack out of place. The latest sample is kept."""
        if not self._sample or self._sample[0] != stride:
            store = self.open()
            self._sample = stride, store.surfels(store.held()[::stride])
        return self._sample[1]

    def state_dict(self) -> State:
        numbers = self.count, self.bounds, self.exposure, self.anchors, self.motions
        return {"content": self.content.in_state(), "numbers": np.concatenate(numbers, axis=None)}

    @classmethod
    def restored(cls, state: State) -> Page:
        (count,), bounds, exposure, rest = np.split(state["numbers"], [1, 7, 13])
        anchors, motions = np.split(rest, [len(rest) // 17])
        moves = anchors.astype(int), motions.reshape(-1, 4, 4)
        content = Shelved.of(state["content"])
        return cls(content, int(count), bounds.reshape(2, 3), *moves, exposure.reshape(2, 3))

    def _as_put_away(self) -> SurfelStore:
        file, store = io.BytesIO(self.content.read()), SurfelStore()
        state = {"disorder": np.array(0)}
        for name in store.arrays():
            array = np.empty(np.load(file), np.float32)
            unpack(np.load(file).tobytes(), array)
            state |= {name: array} if array.size else {}
        store.restore(state)
        return store


class Pages:
    """All that are away, in the order in which they went."""

    def __init__(self) -> None:
        self.version = 0  #: changes with every edit
        self.surfels = 0
        self.bounds = np.empty((0, 2, 3))  #: of each page
        self._pages: list[Page] = []
        self._grid: Grid | None = None  # that sums were last asked for

    def __len__(self) -> int:
        return len(self._pages)

    def __iter__(self) -> Iterator[Page]:
        return iter(self._pages)

    def meeting(self, boxes: Array) -> Array:
        """(P,) bool: the pages that reach into any of (N, 2, 3) boxes."""
        return overlap_any(self.bounds, boxes)

    def put(self, stores: Iterator[SurfelStore]) -> None:
        self._hold([*self._pages, *map(self._page_of, stores)])

    def take(self, chosen: Array) -> Iterator[SurfelStore]:
        """Hand back the pages that a (P,) bool mask picks."""
        pages = self._pages
        self._hold([pages[i] for i in np.flatnonzero(~chosen)])
        return (pages[i].open() for i in np.flatnonzero(chosen))

    def follow(self, moves: Moves) -> None:
        """Move with the anchors. A small move is only noted."""
        for page in self._pages:
            _, own, moved = np.intersect1d(page.anchors, moves.numbers, True, True)
            page.motions = page.motions.copy()
            page.motions[own] = moves.motions[moved] @ page.motions[own]
        self._rewrite_displaced()

    def move(self, motion: Array) -> None:
        """Move all by a (4, 4) motion of the world."""
        for page in self._pages:
            page.motions = motion @ page.motions
        self._rewrite_displaced()

    def expose(self, gain: Array, offset: Array) -> None:
        """As `SurfelStore.expose`, once they come back."""
        for page in self._pages:
            page.exposure = page.exposure * gain + [np.zeros(3), offset]
        self.version += 1

    def add_sums(self, grid: Grid, sums: Array) -> None:
        """Add their `confidence.sums` to others of the same grid."""
        self._grid = grid
        for page in self._pages:
            window, own = page.sums(grid)
            sums[window] += own

    def in_view(self, planes: Array, pose: Array) -> list[Page]:
        """Those that reach the inner side of all (N, 3) planes through a (4, 4) camera pose."""
        normals = planes @ pose[:3, :3].T
        corners = self.bounds[:, :, None] - pose[:3, 3]
        inside = ((corners * normals).max(1).sum(-1) >= 0).all(1)
        return [self._pages[i] for i in np.flatnonzero(inside)]

    def state_dict(self) -> State:
        state = {"count": np.array(len(self))} if self._pages else {}
        for number, page in enumerate(self._pages):
            state |= nest(str(number), page.state_dict())
        return state

    def restore(self, state: State) -> None:
        numbers = range(int(state.get("count", 0)))
        self._hold([Page.restored(unnest(str(number), state)) for number in numbers])

    def _page_of(self, store: SurfelStore) -> Page:
        page = Page.of(store)
        if self._grid:  # Now, or the next plan would wait for it.
            page.sums(self._grid)
        return page

    def _rewrite_displaced(self) -> None:
        self._hold(
            [
                self._page_of(page.open()) if page.displacement() > _SLACK else page
                for page in self._pages
            ]
        )

    def _hold(self, pages: list[Page]) -> None:
        self._pages, self.surfels = pages, sum(page.count for page in pages)
        self.bounds = np.reshape([page.bounds for page in pages], (-1, 2, 3))
        self.version += 1
