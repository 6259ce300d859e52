"""What the map tells a planner, and what a planner must offer in return."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from trace_core.arrays import Array, State
from trace_core.camera import Camera
from trace_core.grid import Box, Grid
from trace_core.keep_out import KeepOut
from trace_core.occupancy import OccupancyGrid
from trace_core.robot import Robot
from trace_core.trajectory import Plan, Trajectory

#: A fourth class for coarse voxels, beside UNKNOWN, FREE and OCCUPIED: seen, but undecided.
UNCERTAIN = 3


class Rendering(NamedTuple):
    """A view of the surfel map, float32, zero where the map is empty."""

    color: Array  #: (H, W, 3) RGB in [0, 1], over black
    depth: Array  #: (H, W) z-depth in metres
    normal: Array  #: (H, W, 3) unit normals in the camera frame, facing the camera
    opacity: Array  #: (H, W)
    confidence: Array  #: (H, W)


class Renderer(Protocol):
    """The surfel map, as the planners that score candidate views see it."""

    def render(self, camera: Camera, pose: Array) -> Rendering:
        """The view from a (4, 4) camera-to-world pose."""

    def fisher(self, camera: Camera, pose: Array) -> tuple[Array, Array]:
        """Diagonal Fisher information of a view's R + G + B, squared per pixel and summed.

        Returns (V,) indices of the surfels in view and (V, 4) values for x, y, z and opacity
        logit. Indices hold until the map next changes.
        """

    def keyframe_poses(self) -> Array:
        """(N, 4, 4) poses of the keyframes that the map holds."""

    def __len__(self) -> int:
        """The number of surfels."""


class SurfelSummary(NamedTuple):
    """The surfels whose centres lie in each coarse voxel: float32 (X, Y, Z), zero if none."""

    number: Array
    confidence: Array  #: their mean confidence
    normal: Array  #: (X, Y, Z, 3) their mean world normal, not normalised
    error: Array  #: their mean colour error in training, in [0, 1]
    range: Array  #: their mean distance in metres to the nearest keyframe that saw them
    doubtful: Array  #: how many have confidence below 0.3 and opacity above 0.7
    doubtful_normal: Array  #: (X, Y, Z, 3) the mean normal of those
    #: In any voxel: the share of a look's worth that is lost, as an earlier visit has mapped it.
    familiar: Array | None = None

    @classmethod
    def empty(cls, grid: Grid) -> SurfelSummary:
        tails = [(3,) if name.endswith("normal") else () for name in cls._fields]
        return cls(*(np.zeros(grid.shape + tail, np.float32) for tail in tails))


@dataclass(frozen=True, eq=False)
class MapSnapshot:
    """The map at a horizon's boundary. It is valid until the next frame is mapped.

    Attributes:
        grid: the coarse voxels; they fill the mission's box.
        voxels: (X, Y, Z) uint8: UNKNOWN, FREE, OCCUPIED or UNCERTAIN.
        space: the fine cells that the safety gate reads, over the same box. Keep-out boxes
            are occupied in it, so that every route goes round them.
        renderer: None where the surfels live in another process.
        keyframe_poses: (N, 4, 4) the keyframes taken since the last snapshot that was planned on.
        track: (M, 3) the camera's position at every frame since then, keyframe or not.
        region: the part of the box that is to be scanned; None for all. The robot may leave it.
        seen_space: `space` without the keep-out boxes, for lines of sight; None if there are none.
        ahead: what the robot has yet to do of a plan that `overlaps`, and so no map shows; None
            if it stands. That ends at the state to plan from. Its keyframes are not among the
            `keyframe_poses` until the next snapshot. After such a plan, `surfels` and `renderer`
            are without those `keyframe_poses` too.
        seconds_left: what remains of the mission's budget.
    """

    grid: Grid
    voxels: Array
    surfels: SurfelSummary
    space: OccupancyGrid
    renderer: Renderer | None = None
    keyframe_poses: Array = field(default_factory=lambda: np.zeros((0, 4, 4)))
    track: Array = field(default_factory=lambda: np.zeros((0, 3)))
    region: Box | None = None
    seen_space: OccupancyGrid | None = None
    ahead: Trajectory | None = None
    seconds_left: float = np.inf

    def limited(self, robot: Robot, keep_out: KeepOut | None, region: Box | None) -> MapSnapshot:
        """The snapshot with the user's limits, for a planner of this robot."""
        if keep_out is None:
            return replace(self, region=region)
        space = keep_out.blocking(robot, self.space)
        return replace(self, region=region, space=space, seen_space=self.space)

    @property
    def has_keep_out(self) -> bool:
        return self.seen_space is not None

    def as_seen(self) -> MapSnapshot:
        """The snapshot without the keep-out boxes."""
        return replace(self, space=self.seen_space or self.space, seen_space=None)


class Planner(Protocol):
    """Chooses where the robot goes next."""

    def plan(self, snapshot: MapSnapshot, state: Array) -> Plan | None:
        """The next horizon from a (D,) robot state; None if nothing worthwhile can be reached."""

    def blocked(self, state: Array) -> None:
        """Learn that the gate refused the last plan at this (D,) state."""

    def state_dict(self) -> State:
        """What a checkpoint must hold for the planner to carry on."""

    def restore(self, state: State) -> None:
        """Carry on from what `state_dict()` returned."""
