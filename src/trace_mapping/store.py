"""The surfels with their optimiser state, kept in spatial order for the rasteriser."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import prange
from scipy.spatial.transform import Rotation
from scipy.special import expit, logit

from trace_core.arrays import Array, State
from trace_core.grid import Box
from trace_core.jit import inlined, kernel, parallel_kernel
from trace_core.morton import spatial_order
from trace_core.surfels import Surfels
from trace_mapping.anchors import Moves
from trace_mapping.raster import layout as at
from trace_mapping.raster.access import aligned_zeros
from trace_mapping.raster.simd import LANES

# Rows of `auxiliary`, what views have shown of each surfel: number, mean direction (3) and summed
# quality; the nearest one's distance; the colour error; and the pixel size (m) it was seeded at.
VIEWS, DIRECTION, QUALITY, RANGE, ERROR, GRAIN, AUXILIARY = 0, 1, 4, 5, 6, 7, 8

#: Each array's key in a checkpoint, and its rows. The last holds the number of a surfel's anchor.
_ROWS = {"params": at.PARAMS, "moments": at.MOMENTS, "notes": AUXILIARY, "anchors": 1}
#: The binary digits, of 23, that `round` keeps in each row. Colours keep steps of a thousandth, and
#: a gradient's running mean, which is mostly noise, next to nothing.
_DIGITS = {
    "params": np.repeat([23, 10, 9, 7, 9, 7], [3, 4, 2, 1, 3, 1]),
    "moments": np.repeat([1, 4, 23], [at.TRAINED, at.TRAINED, 1]),
    "notes": np.repeat([23, 7], [1, AUXILIARY - 1]),
    "harmonics": np.repeat(7, at.HARMONICS),
}
#: The row of each that changes whenever a surfel is seeded, trained or seen.
_TELLING = {"params": at.COLOR, "moments": at.SQUARE + at.COLOR, "notes": DIRECTION, "harmonics": 0}
_UNSTATED: dict[str, Any] = {"anchors": -1, "harmonics": 0}  # in older checkpoints
#: Each half of a split surfel lies this many standard deviations off, and is this much as long.
_SPLIT_OFFSET, _SPLIT_SCALE = 0.7, 0.65
_DISORDER = 0.3  # share of lanes added or emptied, at which everything is sorted anew


class SurfelStore:
    """`params`, `moments` and `auxiliary`, each (groups, rows, 16).

    Surfel i is lane i % 16 of group i // 16, until the next `tidy`. `version` changes with every
    edit but the CPU's training.
    """

    def __init__(self, view_dependent: bool = False) -> None:
        every = _ROWS | {"harmonics": at.HARMONICS * view_dependent}
        self._arrays = {name: aligned_zeros((0, rows, LANES)) for name, rows in every.items()}
        self.bounds = aligned_zeros((0, 4, LANES))
        self.version = 0
        self.anchor = -1  #: that surfels added from now on move with; -1 for none
        self._ranks = -1, np.zeros(0, np.int64)
        self._groups = self._count = self._disorder = 0

    @classmethod
    def for_drawing(cls, store: SurfelStore, room: int) -> SurfelStore:
        """A copy that cannot be trained or moved, with room for so many more surfels."""
        copy, groups = cls(), len(store.params) + room // LANES + 1
        for name, array in store._arrays.items():
            rows = array.shape[1] * (name in ("params", "harmonics"))
            copy._arrays[name] = aligned_zeros((groups, rows, LANES))
        copy.extend(store)
        return copy

    def __len__(self) -> int:
        return self._count

    @property
    def params(self) -> Array:
        return self._arrays["params"][: self._groups]

    @property
    def harmonics(self) -> Array:
        """It has no rows unless colour depends on the view."""
        return self._arrays["harmonics"][: self._groups]

    @property
    def moments(self) -> Array:
        return self._arrays["moments"][: self._groups]

    @property
    def auxiliary(self) -> Array:
        return self._arrays["notes"][: self._groups]

    def arrays(self) -> State:
        """All that it holds of each surfel, by the keys of a checkpoint."""
        return {name: array[: self._groups] for name, array in self._arrays.items()}

    def held(self, box: Box | None = None) -> Array:
        """The indices of all surfels, or of those whose centres lie in a box."""
        chosen = self.params[:, at.OPACITY] > at.VACANT
        if box:
            chosen &= box.contains(self.params[:, at.CENTRE : at.ROTATION].swapaxes(1, 2))
        return np.flatnonzero(chosen)

    def ranks(self) -> Array:
        """For each index, its place in `held()`."""
        if self._ranks[0] != self.version:
            self._ranks = self.version, np.cumsum(self.params[:, at.OPACITY] > at.VACANT) - 1
        return self._ranks[1]

    def add(
        self,
        surfels: Surfels,
        auxiliary: Array | None = None,
        harmonics: Array | None = None,
        anchors: Array | None = None,
    ) -> Array:
        """Append N surfels. Returns their indices, unordered.

        They may come with (N, AUXILIARY) attributes, (N, 3, 3) harmonics and (N,) anchors.
        """
        if harmonics is not None:
            self._allow_harmonics()
        count, first = len(surfels.centres), self._groups
        self._groups += -(-count // LANES)
        self._reserve(first)
        order = spatial_order(surfels.centres)
        index = first * LANES + np.arange(count)
        self.params[first:] = _vacant_group()
        self.moments[first:] = self.auxiliary[first:] = self.harmonics[first:] = 0
        self._arrays["anchors"][first : self._groups] = self.anchor
        write(self.params, index, 0, _to_params(surfels)[order])
        for name, values in (("notes", auxiliary), ("harmonics", harmonics), ("anchors", anchors)):
            if values is not None and count:
                rows = values[order].reshape(count, -1).astype(np.float32, order="C")
                write(self._arrays[name], index, 0, rows)
        self._count += count
        self._disorder += count if first else 0
        self.refit(first)
        return index

    def extend(self, other: SurfelStore) -> None:
        """Append another store's surfels as they are."""
        if other.harmonics.shape[1]:
            self._allow_harmonics()
        first = self._groups
        self._groups += other._groups
        self._reserve(first)
        for own, values in zip(self.arrays().values(), other.arrays().values(), strict=True):
            own[first:] = values if values.shape[1] == own.shape[1] else 0
        self._count += len(other)
        self.refit(first)

    def subset(self, index: Array) -> SurfelStore:
        """A copy of the surfels at distinct indices, in spatial order."""
        part = SurfelStore()
        part._arrays, part._count = dict(self._arrays), len(index)
        part._keep(index, -(-len(index) // LANES))
        return part

    def round(self, everything: bool = False) -> None:
        """Drop the digits that do not matter, which leaves a third to be stored.

        Unless `everything` is to be, it skips the groups that have only been moved since.
        """
        for name, array in self.arrays().items():
            if name in _DIGITS and array.size:
                dropped = (23 - _DIGITS[name]).astype(np.uint32)
                _round(array.view(np.uint32), dropped, -1 if everything else _TELLING[name])
        self.version += 1

    def split(self, index: Array) -> None:
        """Replace each surfel at distinct indices by two, side by side along its longer axis."""
        parents, rows = self.surfels(index), np.arange(len(index))
        longer = parents.scales.argmax(1)
        axes = Rotation.from_quat(parents.rotations, scalar_first=True).as_matrix()[rows, :, longer]
        reach = (_SPLIT_OFFSET * parents.scales.max(1))[:, None] * axes
        parents.scales[rows, longer] *= _SPLIT_SCALE
        twice = np.tile(index, 2)
        twins = Surfels(*(np.concatenate([column, column]) for column in parents))
        twins = twins._replace(centres=twins.centres + np.concatenate([reach, -reach]))
        auxiliary = read(self.auxiliary, twice, 0, AUXILIARY)
        auxiliary[:, GRAIN] /= np.sqrt(2)
        self.add(twins, auxiliary, self.harmonics_at(twice), self.anchors_at(twice))
        self.remove(index)

    def replace(self, index: Array, surfels: Surfels, like: Array) -> None:
        """Put N surfels in place of those at `index`, with the notes of those at (N,) `like`."""
        notes, anchors = read(self.auxiliary, like, 0, AUXILIARY), self.anchors_at(like)
        self.add(surfels, notes, self.harmonics_at(like), anchors)
        self.remove(index)

    def expose(self, gain: Array, offset: Array) -> None:
        """Multiply all colours by a (3,) gain, and add a (3,) offset."""
        colors = self.params[:, at.COLOR : at.CONFIDENCE]
        colors[:] = np.maximum(colors * gain[:, None] + offset[:, None], 0)
        if self.harmonics.shape[1]:
            self.harmonics[:] *= np.repeat(gain, 3)[:, None]
        self.version += 1

    def remove(self, index: Array) -> None:
        """Remove the surfels at distinct indices."""
        self.params[index // LANES, at.OPACITY, index % LANES] = at.VACANT
        self._count -= len(index)
        self._disorder += len(index)
        self.version += 1

    def follow(self, moves: Moves) -> None:
        """Move the surfels whose anchors have moved."""
        anchors = self._arrays["anchors"][: self._groups, 0]
        places = np.full(max(int(anchors.max(initial=0)), moves.numbers.max()) + 2, -1)
        places[moves.numbers] = np.arange(len(moves.numbers))
        self._carry(places[anchors.astype(int)], moves.motions)

    def move(self, motion: Array) -> None:
        """Move all surfels by a (4, 4) motion of the world."""
        self._carry(np.zeros((self._groups, LANES), int), motion[None])

    def tidy(self) -> None:
        """Close the gaps and restore spatial order, if enough has changed to repay it."""
        if self._disorder > _DISORDER * self._count:
            self._keep(self.held(), len(self._arrays["params"]))

    def refit(self, first: int = 0) -> None:
        """Recompute the bounding spheres, from group `first` on."""
        chunks = -(-self._groups // LANES)
        bounds = aligned_zeros((chunks, 4, LANES))
        bounds[:, 3] = -1
        kept = -(-first // LANES)
        bounds[:kept] = self.bounds[:kept]
        _fit_spheres(self.params, first, bounds)
        self.bounds = bounds
        self.version += 1

    def surfels(self, index: Array | None = None) -> Surfels:
        """The surfels at `index` (by default, all) as plain data."""
        rows = read(self.params, self.held() if index is None else index, 0, at.PARAMS)
        rotations = rows[:, at.ROTATION : at.SCALE]
        return Surfels(
            rows[:, at.CENTRE : at.ROTATION],
            rotations / np.linalg.norm(rotations, axis=1, keepdims=True),
            np.exp(rows[:, at.SCALE : at.OPACITY]),
            expit(rows[:, at.OPACITY]),
            rows[:, at.COLOR : at.CONFIDENCE],
            rows[:, at.CONFIDENCE],
        )

    def anchors_at(self, index: Array) -> Array:
        """(N,) the number of each one's anchor."""
        return np.asarray(read(self._arrays["anchors"], index, 0, 1)[:, 0], int)

    def harmonics_at(self, index: Array) -> Array | None:
        """(N, 3, 3) by channel and axis, as the layout defines them; None if there are none."""
        if not self.harmonics.shape[1]:
            return None
        return np.reshape(read(self.harmonics, index, 0, at.HARMONICS), (-1, 3, 3))

    def state_dict(self) -> State:
        arrays = {name: array for name, array in self.arrays().items() if array.shape[1]}
        return arrays | {"disorder": np.array(self._disorder), "bounds": self.bounds}

    def restore(self, state: State) -> None:
        self._groups, self._disorder = len(state["params"]), int(state["disorder"])
        if "harmonics" in state:
            self._allow_harmonics()
        self._reserve(0)
        for name, array in self._arrays.items():
            array[: self._groups] = (_UNSTATED | state)[name]
        self._count = len(self.held())
        self.refit()
        # Training leaves a sphere's centre where it was, and the spheres order equal depths.
        self.bounds[:] = state.get("bounds", self.bounds)

    def _keep(self, index: Array, room: int) -> None:
        """Hold only the surfels at `index`, in spatial order, in new arrays of `room` groups."""
        index = index[spatial_order(read(self._arrays["params"], index, at.CENTRE, 3))]
        for name, array in self._arrays.items():
            fresh = aligned_zeros((room, *array.shape[1:]))
            if name == "params":
                fresh[len(index) // LANES : len(index) // LANES + 1] = _vacant_group()
            _move(array, index, fresh)
            self._arrays[name] = fresh
        self._groups, self._disorder = -(-len(index) // LANES), 0
        self.refit()

    def _carry(self, which: Array, motions: Array) -> None:
        """`which` (groups, 16) indexes (N, 4, 4) `motions`; -1 stays."""
        turns = Rotation.from_matrix(motions[:, :3, :3]).as_quat(scalar_first=True)
        motions, turns = np.ascontiguousarray(motions), np.ascontiguousarray(turns)
        _displace(self.params, self.auxiliary, self.harmonics, which, motions, turns)
        self.refit()

    def _allow_harmonics(self) -> None:
        if not self.harmonics.shape[1]:
            self._arrays["harmonics"] = aligned_zeros((self._groups, at.HARMONICS, LANES))

    def _reserve(self, keep: int) -> None:
        for name, array in self._arrays.items():
            if len(array) < self._groups:
                self._arrays[name] = aligned_zeros((2 * self._groups, *array.shape[1:]))
                self._arrays[name][:keep] = array[:keep]


@inlined
def normal_of(params: Array, group: int, lane: int) -> tuple[float, float, float]:
    """One surfel's unit normal in the world frame."""
    w, x = params[group, at.ROTATION, lane], params[group, at.ROTATION + 1, lane]
    y, z = params[group, at.ROTATION + 2, lane], params[group, at.ROTATION + 3, lane]
    two = 2 / (w * w + x * x + y * y + z * z)
    return two * (x * z + w * y), two * (y * z - w * x), 1 - two * (x * x + y * y)


@kernel
def read(array: Array, index: Array, first: int, count: int) -> Array:
    """(N, count) values, from row `first` on, of the surfels at (N,) `index`."""
    values = np.empty((len(index), count), np.float32)
    for i, surfel in enumerate(index):
        for row in range(count):
            values[i, row] = array[surfel >> 4, first + row, surfel & 15]
    return values


@kernel
def write(array: Array, index: Array, first: int, values: Array) -> None:
    """The inverse of `read`."""
    for i, surfel in enumerate(index):
        for row in range(values.shape[1]):
            array[surfel >> 4, first + row, surfel & 15] = values[i, row]


@parallel_kernel
def _move(source: Array, index: Array, target: Array) -> None:
    for group in prange(-(-len(index) // LANES)):
        for lane, surfel in enumerate(index[group * LANES : (group + 1) * LANES]):
            for row in range(source.shape[1]):
                target[group, row, lane] = source[surfel >> 4, row, surfel & 15]


@parallel_kernel
def _round(bits: Array, dropped: Array, telling: int) -> None:
    """Round off each row's last bits, in the groups where row `telling` has any; -1 is in all."""
    for group in prange(len(bits)):
        ragged = np.uint32(0)
        for lane in range(LANES):
            ragged |= bits[group, telling, lane] & np.uint32(0xFFF)
        if ragged or telling < 0:
            for row, count in enumerate(dropped):
                half = np.uint32(1) << count >> np.uint32(1)
                for lane in range(LANES):
                    bits[group, row, lane] = (bits[group, row, lane] + half) >> count << count


@inlined
def _turn(motion: Array, vector: Array) -> None:
    x, y, z = vector
    for axis in range(3):
        vector[axis] = motion[axis, 0] * x + motion[axis, 1] * y + motion[axis, 2] * z


@kernel
def _displace(
    params: Array, auxiliary: Array, harmonics: Array, which: Array, motions: Array, turns: Array
) -> None:
    """`which` (groups, 16) indexes (N, 4, 4) `motions` and their w, x, y, z `turns`; -1 stays."""
    for (group, lane), number in np.ndenumerate(which):
        if number < 0:
            continue
        m, own, notes = motions[number], params[group, :, lane], auxiliary[group, :, lane]
        x, y, z = own[at.CENTRE : at.ROTATION]
        for axis in range(3):
            own[at.CENTRE + axis] = m[axis, 0] * x + m[axis, 1] * y + m[axis, 2] * z + m[axis, 3]
        _turn(m, notes[DIRECTION:QUALITY])
        for row in range(0, harmonics.shape[1], 3):
            _turn(m, harmonics[group, row : row + 3, lane])
        (a, b, c, d), (w, x, y, z) = turns[number], own[at.ROTATION : at.SCALE]
        own[at.ROTATION] = a * w - b * x - c * y - d * z
        own[at.ROTATION + 1] = a * x + b * w + c * z - d * y
        own[at.ROTATION + 2] = a * y - b * z + c * w + d * x
        own[at.ROTATION + 3] = a * z + b * y - c * x + d * w


def _vacant_group() -> Array:
    group = np.zeros((at.PARAMS, 1), np.float32)
    group[at.ROTATION], group[at.OPACITY] = 1, at.VACANT
    return group


def _to_params(surfels: Surfels) -> Array:
    opacity = logit(np.clip(surfels.opacities, 1e-6, 1 - 1e-6))
    scales = np.log(np.maximum(surfels.scales, 1e-12))
    columns = surfels.centres, surfels.rotations, scales, opacity, surfels.colors
    return np.column_stack([*columns, surfels.confidences]).astype(np.float32, order="C")


@kernel
def _fit_spheres(params: Array, first: int, bounds: Array) -> None:
    for group in range(first, len(params)):
        rows, chunk, place = params[group], group // LANES, group % LANES
        for axis in range(3):
            low, high = np.inf, -np.inf
            for lane in range(LANES):
                if rows[at.OPACITY, lane] > at.VACANT:
                    low, high = min(low, rows[axis, lane]), max(high, rows[axis, lane])
            bounds[chunk, axis, place] = (low + high) / 2 if low <= high else 0.0
        for lane in range(LANES):
            if rows[at.OPACITY, lane] > at.VACANT:
                squared = 0.0
                for axis in range(3):
                    squared += (rows[axis, lane] - bounds[chunk, axis, place]) ** 2
                size = at.SIGMAS * np.exp(max(rows[at.SCALE, lane], rows[at.SCALE + 1, lane]))
                bounds[chunk, 3, place] = max(bounds[chunk, 3, place], np.sqrt(squared) + size)
