"""The information distribution of `trace`: what is left to see, and its weight.

Rays are cast at random from places that the camera can reach. They end where the pixels of a
rendered view would, so each flaw is sampled in proportion to the pixels that it would affect.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from trace_core.arrays import Array, State
from trace_core.camera import Camera
from trace_core.occupancy import OCCUPIED, UNKNOWN, OccupancyGrid
from trace_core.robot import Robot
from trace_core.snapshot import MapSnapshot
from trace_planner.region import worth
from trace_planner.settings import TraceSettings
from trace_planner.trace import rays

#: The kinds of target: space never seen, a surface in no keyframe, one that could be sharper,
#: and one not yet seen from this direction, from which detail finer than a cell may show.
_KINDS = UNEXPLORED, UNBUILT, COARSE, NOVEL_DIRECTION = range(4)
_NEVER = 255

# Lengths, as shares of the camera's range.
_CLOSEST = 0.14  #: a view from nearer is no better
_DEEP = 0.4  #: unknown space of this depth has the greatest weight
_HOLE_RANGE = 2.5  #: the gain of filling a hole falls with range, towards nothing at this one
_TRUSTED = 1.05  #: how far a target may lie; the range is a depth, so slanted rays go farther

#: A frame is expected to show a cell empty only with pixels narrower than this share of it.
_WIDEST_PIXEL = 0.58
_DEEP_WEIGHT = 3.0  #: of unknown space that may hide a room, where a hole's weight is 1
_UNCONFIDENT_WEIGHT = 0.05  #: of a surface without confidence, as a share of `refinement`
_UNFOCUSED = 0.02  #: the factor on weights outside the robot's focus
_DISCOUNT, _MAX_FAILURES = 0.4, 6


class Targets(NamedTuple):
    """Points to be seen, in the world frame. The leading shape is free."""

    points: Array  #: (..., 3) in a free cell beside a surface, or in an unknown cell
    normals: Array  #: (..., 3) unit vectors, or zero where any side will do
    kinds: Array  #: (...)
    weight: Array  #: (...) what a perfect view would gain
    zero_gain_range: Array  #: (...) the range in metres at which a view would gain nothing

    def take(self, index: Array) -> Targets:
        return Targets(*(values[index] for values in self))


class InformationModel:
    """Remembers how well the keyframes saw each surface, and where looking did not help."""

    def __init__(self, settings: TraceSettings, robot: Robot, camera: Camera) -> None:
        self._settings = settings
        self._robot = robot
        self.camera = camera
        self.closest = max(_CLOSEST * camera.far, 1.5 * camera.near)
        self._unit = 1.5 * camera.far / _NEVER
        self._record = rays.SeenSurface(np.zeros(0, np.uint8), np.zeros(0, np.uint32))
        self._failures = np.zeros(0, np.uint8)

    def begin(self, snapshot: MapSnapshot) -> bool:
        """Whether this is the first map. If so, each surface's range is set from its surfels."""
        fine, coarse = snapshot.space.grid, snapshot.grid
        if self._record.seen.shape == fine.shape:
            return False
        ranges = np.minimum(snapshot.surfels.range / self._unit, _NEVER - 1)
        ranges = np.where(snapshot.surfels.number > 0, ranges, _NEVER).astype(np.uint8)
        for axis, (count, coarser) in enumerate(zip(fine.shape, coarse.shape, strict=True)):
            ranges = ranges.take(((np.arange(count) + 0.5) * coarser / count).astype(int), axis)
        ranges[snapshot.space.cells != OCCUPIED] = _NEVER
        # The record is kept in the cells that line a surface, which may lie in the next voxel.
        blocks = np.array(fine.shape) // rays.BLOCK + 1
        self._record = rays.SeenSurface(np.full_like(ranges, _NEVER), np.zeros(blocks, np.uint32))
        for axis in range(3):
            built, seen = np.moveaxis(ranges, axis, 0), np.moveaxis(self._record.seen, axis, 0)
            np.minimum(seen[1:], built[:-1], out=seen[1:])
            np.minimum(seen[:-1], built[1:], out=seen[:-1])
        self._failures = np.zeros((*coarse.shape, len(_KINDS)), np.uint8)
        return True

    def absorb(self, snapshot: MapSnapshot) -> None:
        """Take in the snapshot's keyframes, which no other snapshot holds."""
        self.credit(snapshot.space, snapshot.keyframe_poses)

    def credit(self, space: OccupancyGrid, keyframes: Array) -> None:
        """Record what keyframes at (N, 4, 4) poses saw of the space as it is now."""
        camera, grid = self.camera, space.grid
        # One ray to a cell, at half the range. Farther off, overlapping views fill the gaps.
        size = (math.ceil(side * camera.far / grid.cell.min()) for side in camera.half_extent)
        pixels = camera.resized(*(min(side, 128) for side in size)).rays().reshape(-1, 3)
        lengths = np.linalg.norm(pixels.astype(np.float64), axis=1, keepdims=True)
        bounds = lengths * (camera.near, camera.far)
        for pose in keyframes:
            origin = (pose[:3, 3] - grid.origin) / grid.cell
            directions = pixels / lengths @ (pose[:3, :3].T / grid.cell)
            rays.credit(space.cells, origin, directions, bounds, self._unit, self._record)

    def review(self, snapshot: MapSnapshot, watched: Targets) -> None:
        """Count a failure wherever one of the (N,) targets was looked at and stayed as it was."""
        if not self._settings.give_up:
            return
        cells = lookup(snapshot.space.cells, snapshot.space.grid.index(watched.points))
        now = self._assess(snapshot, watched.points, -watched.normals, cells == UNKNOWN, 0 * cells)
        stayed = (now.kinds == watched.kinds) & (
            now.zero_gain_range > 0.9 * watched.zero_gain_range
        )
        voxels = snapshot.grid.nearest(watched.points)
        where = (*voxels[stayed].T, watched.kinds[stayed])
        self._failures[where] = np.minimum(self._failures[where] + 1, _MAX_FAILURES)

    def probe(
        self, snapshot: MapSnapshot, origins: Array, directions: Array
    ) -> tuple[Targets, Array]:
        """What (N, R, 3) unit rays from (N, 3) origins end on.

        Returns the (N * R,) targets, and the (N,) mean gain of looking along each origin's rays.
        """
        space, deep = snapshot.space, _DEEP * self.camera.far
        lengths = np.full(directions.shape[:2], _TRUSTED * self.camera.far + deep)
        first, solid, hidden = cast(space, origins, directions, lengths, deep).reshape(-1, 3).T
        edge = space.grid.cell.min()
        # A film of unknown cells on a surface is part of the surface.
        unknown = (hidden > 0) & (solid > first + 1.5 * edge)
        found = self._in_range(space, first, unknown)
        metres = np.where(found, first + np.where(unknown, 1e-2, -1e-3) * edge, 0)
        points = origins[:, None] + directions * metres.reshape(*lengths.shape, 1)
        targets = self._assess(
            snapshot, points.reshape(-1, 3), directions.reshape(-1, 3), unknown, hidden / deep
        )
        targets.weight[~found] = 0

        share = self._shares(snapshot, targets, directions.reshape(-1, 3), metres)
        # Something close by fills many rays and little of the map.
        size = np.minimum((metres + hidden / 2) / (2 * self.closest), 1) ** 2
        gains = targets.weight * share * size
        return targets, gains.reshape(lengths.shape).mean(1)

    def visibility(
        self, space: OccupancyGrid, origins: Array, targets: Targets, wanted: Array | bool = True
    ) -> Array:
        """(N, T) from 0 to 1: how sure the `wanted` sight lines from (N, 3) origins are."""
        offsets = targets.points - origins[:, None]
        metres = np.maximum(np.sqrt(np.einsum("nti,nti->nt", offsets, offsets)), 1e-6)
        within = self._in_range(space, metres, targets.kinds == UNEXPLORED) & wanted
        if not self._settings.occlusion:
            return within.astype(float)
        # A sight line fades out over this many metres of unknown space.
        fade = 0.1 * self.camera.far
        lengths = (metres - 0.05 * space.grid.cell.min()) * within
        found = cast(space, origins, offsets / metres[..., None], lengths, fade)
        return within * np.isinf(found[..., 1]) * np.maximum(1 - found[..., 2] / fade, 0)

    def state_dict(self) -> State:
        return {"seen": self._record.seen, "sides": self._record.sides, "failures": self._failures}

    def restore(self, state: State) -> None:
        self._record = rays.SeenSurface(state["seen"].copy(), state["sides"].copy())
        self._failures = state["failures"].copy()

    def _in_range(self, space: OccupancyGrid, metres: Array, unknown: Array) -> Array:
        """Whether the sensor works at these distances. To clear a cell it must also resolve it."""
        camera = self.camera
        resolved = _WIDEST_PIXEL * space.grid.cell.min() * min(camera.fx, camera.fy)
        usable = (metres > 1.2 * camera.near) & (metres < _TRUSTED * camera.far)
        return usable & ~(unknown & (metres > resolved))

    def _shares(
        self, snapshot: MapSnapshot, targets: Targets, directions: Array, metres: Array
    ) -> Array:
        """(N,) the share of each target that is gained along (N, 3) directions from so far."""
        slanted = metres / np.sqrt(incidence(targets, directions))
        share = (targets.zero_gain_range - slanted) / (targets.zero_gain_range - self.closest)
        return np.clip(share, 0, 1)

    def _assess(
        self, snapshot: MapSnapshot, points: Array, directions: Array, unknown: Array, depth: Array
    ) -> Targets:
        """The targets at (N, 3) points, met along `directions`.

        Some are `unknown`, to a `depth` from 0 to 1.
        """
        targets = self._flaws(snapshot, points, directions, unknown, depth)
        weight, grid = targets.weight, snapshot.grid
        failures = np.choose(targets.kinds, lookup(self._failures, grid.index(points)).T)
        weight *= np.append(_DISCOUNT ** np.arange(_MAX_FAILURES), 0)[failures]
        weight[~self._robot.focus(grid.box).contains(points)] *= _UNFOCUSED
        weight *= worth(snapshot, points, unknown)
        if snapshot.surfels.familiar is not None:
            weight *= 1 - lookup(
                snapshot.surfels.familiar, _voxels(snapshot, points, targets.normals)
            )
        return targets

    def _flaws(
        self, snapshot: MapSnapshot, points: Array, directions: Array, unknown: Array, depth: Array
    ) -> Targets:
        """As `_assess`, wherever they lie and however often they were looked at."""
        space, far, refinement = snapshot.space, self.camera.far, self._settings.refinement
        cells = space.grid.nearest(points)
        seen = lookup(self._record.seen, cells)
        kinds = np.where(unknown, UNEXPLORED, np.where(seen == _NEVER, UNBUILT, COARSE))
        normals = rays.normals(space.cells, cells)
        kinds[(kinds == UNBUILT) & ~normals.any(1)] = COARSE
        normals[unknown] = 0

        voxels, detail = _voxels(snapshot, points, normals), detail_at(snapshot, points, normals)
        unconfident = 1 - lookup(snapshot.surfels.confidence, voxels)
        ranges = np.maximum(seen * self._unit, self.closest)
        sharper = refinement * (
            detail * (ranges - self.closest) / far + _UNCONFIDENT_WEIGHT * unconfident
        )

        novel = lookup(self._record.sides, cells // rays.BLOCK) & rays.bearings(directions) == 0
        new_side = self._settings.new_sides * detail * novel
        from_new_side = (kinds == COARSE) & (new_side > sharper)
        kinds[from_new_side], normals[from_new_side] = NOVEL_DIRECTION, -directions[from_new_side]

        weight = np.choose(
            kinds, [1 + (_DEEP_WEIGHT - 1) * np.minimum(depth, 1), 1, sharper, new_side]
        )
        zero_gain_range = np.where(kinds == COARSE, ranges + self.closest / 2, _HOLE_RANGE * far)
        return Targets(points, normals, kinds, weight, zero_gain_range)


def incidence(targets: Targets, directions: Array) -> Array:
    """(N,) the cosines at which (N, 3) directions meet the targets; 1 for unknown space."""
    cosine = np.einsum("ij,ij->i", targets.normals, -directions)
    return np.where(targets.kinds == UNEXPLORED, 1, np.maximum(cosine, rays.MIN_COSINE))


def detail_at(snapshot: MapSnapshot, points: Array, normals: Array) -> Array:
    """(N,) the training error at (N, 3) points beside surfaces, relative to their mean."""
    error = lookup(snapshot.surfels.error, _voxels(snapshot, points, normals))
    typical = max(error.sum() / max(np.count_nonzero(error), 1), 1e-6)
    return np.where(error > 0, np.clip(error / typical, 0.3, 3), 1)


def _voxels(snapshot: MapSnapshot, points: Array, normals: Array) -> Array:
    """(N, 3) indices of the coarse voxels that hold the surfaces beside (N, 3) points."""
    return snapshot.grid.index(points - normals * snapshot.space.grid.cell)


def cast(
    space: OccupancyGrid, origins: Array, directions: Array, lengths: Array, max_unknown: float
) -> Array:
    """`rays.cast` for rays in the world frame."""
    grid = space.grid
    starts = (origins - grid.origin) / grid.cell
    return rays.cast(space.cells, starts, directions / grid.cell, lengths, max_unknown)


def lookup(volume: Array, index: Array) -> Array:
    """The values of an (X, Y, Z, ...) volume at, or nearest to, (N, 3) indices."""
    flat = np.ravel_multi_index(tuple(index.T), volume.shape[:3], mode="clip")
    return volume.reshape(-1, *volume.shape[3:])[flat]
