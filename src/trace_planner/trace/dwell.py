"""Where the keyframes' footprints have dwelt, and the information that this leaves on surfaces."""

import numpy as np

from trace_core.arrays import Array, State
from trace_core.camera import Camera
from trace_core.robot import Robot
from trace_core.snapshot import MapSnapshot
from trace_planner.settings import TraceSettings
from trace_planner.trace import rays
from trace_planner.trace.information_model import (
    COARSE,
    InformationModel,
    Targets,
    cast,
    detail_at,
    incidence,
    lookup,
)

#: The dwell of what no view has touched, about that of a glance from the end of the range.
FLOOR = 1e-3
#: Rays along each side of a keyframe: more than the voxels across it at the end of the range.
_RAYS = 40
#: A spot has at most the dwell of this many views like its best, whatever its voxel has.
_MOST_VIEWS = 8.0
#: A map that is taken over counts as seen so many times from all sides.
_ASSUMED_VIEWS = 2.0
#: The weight of a surface that has surfels, in units of `refinement`, where a hole's is 1.
_BUILT = 6.0
#: The views that a place is reckoned to give each thing in sight.
_LOOKS = 2.0
#: The power of the relative training error in a surface's weight.
_DETAIL = 0.5


class DwellModel(InformationModel):
    """Weighs each target by one over the root of its dwell, which is how far apart its pixels lie.

    Dwell is smoothed by a kernel: a voxel wide in space, and cos^4 of half the angle in direction.
    That is an inner product of `_features`, so ten sums in each voxel hold the whole mission.
    """

    def __init__(self, settings: TraceSettings, robot: Robot, camera: Camera) -> None:
        # The kernel already tells one direction from another.
        super().__init__(settings.model_copy(update={"new_sides": 0.0}), robot, camera)
        self.sharp = settings.sharp_range * camera.far
        self._sums = np.zeros(0, np.float32)

    def footprint(self, metres: Array) -> Array:
        """The dwell of one view from straight ahead, at (...) ranges."""
        return 1 / ((1 + (metres / self.closest) ** 2) * (1 + (metres / self.sharp) ** 2))

    def begin(self, snapshot: MapSnapshot) -> bool:
        grid, surfels = snapshot.grid, snapshot.surfels
        if self._sums.shape[:3] != grid.shape:
            self._sums = np.zeros((*grid.shape, 10), np.float32)
            assumed = _ASSUMED_VIEWS * self.footprint(surfels.range) * (surfels.number > 0)
            self._sums[..., 0] = 2 * assumed
        return super().begin(snapshot)

    def absorb(self, snapshot: MapSnapshot) -> None:
        super().absorb(snapshot)
        space, keyframes, camera = snapshot.space, snapshot.keyframe_poses, self.camera
        pixels = camera.resized(_RAYS, _RAYS).rays().reshape(-1, 3).astype(np.float64)
        lengths = np.linalg.norm(pixels, axis=1)
        directions = np.einsum("nij,rj->nri", keyframes[:, :3, :3], pixels / lengths[:, None])
        origins, limits = keyframes[:, :3, 3], np.tile(lengths * camera.far, (len(keyframes), 1))
        metres = cast(space, origins, directions, limits, np.inf)[..., 1]
        view, ray = np.nonzero(np.isfinite(metres) & (metres > lengths * camera.near))
        metres, directions = metres[view, ray], directions[view, ray]
        points = origins[view] + directions * (metres[:, None] - 1e-3 * space.grid.cell.min())
        normals = rays.normals(space.cells, space.grid.nearest(points))
        cosine = np.maximum(-np.einsum("ij,ij->i", normals, directions), rays.MIN_COSINE)
        # Each view counts once in a voxel, by the mean of its rays there.
        index = tuple(snapshot.grid.index(points).T)
        voxels = np.ravel_multi_index(index, snapshot.grid.shape, "clip")
        _, first, group = np.unique(voxels * len(keyframes) + view, True, True)
        dwell = np.bincount(group, cosine * self.footprint(metres)) / np.bincount(group)
        added = (dwell[:, None] * _features(directions[first])).astype(np.float32)
        np.add.at(self._sums.reshape(-1, 10), voxels[first], added)

    def dwell(self, snapshot: MapSnapshot, targets: Targets, directions: Array) -> Array:
        """(N,) the dwell so far on (N,) targets that are met along (N, 3) directions."""
        sums = lookup(self._sums, snapshot.grid.index(targets.points))
        smoothed = np.einsum("ij,ij->i", sums, _features(directions))
        best = self.footprint(targets.zero_gain_range - self.closest / 2)
        own = np.clip(smoothed, best / _MOST_VIEWS, best * _MOST_VIEWS)
        return FLOOR + own * (targets.kinds == COARSE)

    def state_dict(self) -> State:
        flat = self._sums.reshape(-1, 10)
        voxels = np.flatnonzero(flat[:, 0])
        dwell = {"shape": np.array(self._sums.shape), "voxels": voxels, "sums": flat[voxels]}
        return super().state_dict() | dwell

    def restore(self, state: State) -> None:
        super().restore(state)
        if "sums" in state:  # Without them, `begin` goes by the surfels.
            self._sums = np.zeros(state["shape"], np.float32)
            self._sums.reshape(-1, 10)[state["voxels"]] = state["sums"]

    def _flaws(
        self, snapshot: MapSnapshot, points: Array, directions: Array, unknown: Array, depth: Array
    ) -> Targets:
        targets = super()._flaws(snapshot, points, directions, unknown, depth)
        detail = detail_at(snapshot, targets.points, targets.normals) ** _DETAIL
        spacing = np.sqrt(FLOOR / self.dwell(snapshot, targets, directions))
        built = _BUILT * self._settings.refinement * detail * spacing
        return targets._replace(weight=np.where(targets.kinds == COARSE, built, targets.weight))

    def _shares(
        self, snapshot: MapSnapshot, targets: Targets, directions: Array, metres: Array
    ) -> Array:
        added = _LOOKS * incidence(targets, directions) * self.footprint(metres)
        return 1 - (1 + added / self.dwell(snapshot, targets, directions)) ** -0.5


def _features(directions: Array) -> Array:
    """(N, 10) for (N, 3) unit vectors. The inner product of two is ((1 + cosine) / 2)^2."""
    x, y, z = directions.T.astype(np.float32)
    mixed = np.stack([x, y, z, x * y, y * z, z * x]) * np.float32(np.sqrt(2))
    return np.vstack([np.ones_like(x), x * x, y * y, z * z, mixed]).T / 2
