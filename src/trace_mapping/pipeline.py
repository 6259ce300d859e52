"""The one way from a frame to the maps: self-filter, clean, track, voxels, keyframes, surfels."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from trace_core import poses
from trace_core.arrays import Array, State, nest_parts, restore_parts
from trace_core.camera import Camera, Frame
from trace_core.grid import Box
from trace_core.robot import Robot
from trace_core.snapshot import MapSnapshot
from trace_core.states import corrected
from trace_mapping import blindness
from trace_mapping.anchors import Anchors, Moves, displacement
from trace_mapping.floor.relief import summary_over_floor
from trace_mapping.sensing.depth import with_distant_floor
from trace_mapping.sensing.frontend import Frontend
from trace_mapping.sensing.settings import TrackingSettings
from trace_mapping.settings import VoxelSettings
from trace_mapping.surfel_map import SurfelMap
from trace_mapping.tracking.estimator import Estimate
from trace_mapping.voxels import MovableVoxelMap, VoxelMap

_MAX_OBSERVED = 10_000
_FAR = 3  #: fine cells; after a smaller shift, a planner's memory is worth more than a fresh start
_MAX_RETAINED, _APART = 300, 0.15  #: frames, and the metres by which their views differ

#: A frame as the voxels took it, and the robot's (D,) state.
_Carved = tuple[Frame, Array | None]


class Observation(NamedTuple):
    """A frame that has been through the pipeline, in the map's frame."""

    frame: Frame  #: cleaned, at the pose that the voxels took it at
    aligned: Array  #: (4, 4) its pose for the surfels
    state: Array | None  #: (D,) the robot's
    coarse: bool  #: whether it has entered the coarse voxels
    estimate: Estimate | None = None  #: None unless poses are corrected

    @property
    def lost(self) -> bool:
        """Whether its pose is unknown. Then no map takes it."""
        return self.estimate is not None and self.estimate.status == "lost"


class Shift(NamedTuple):
    """How the map moved at a horizon's boundary, to follow its poses."""

    robot: Array  #: (4, 4) the motion of the world around the robot
    keyframes: Moves
    ends: Moves  #: of the horizons, each at its last frame
    #: Whether obstacles moved so far that a planner's memory no longer fits them.
    far: bool = False


def make_voxels(
    box: Box, settings: VoxelSettings, tracking: TrackingSettings, robot: Robot | None = None
) -> VoxelMap:
    """The voxels for a pipeline. They can move unless poses are trusted, or the base is fixed."""
    moves = tracking.correct_poses and not (robot and robot.fixed_base)
    noise = tracking.depth_noise * tracking.clean_depth
    return (MovableVoxelMap if moves else VoxelMap)(box, settings, noise, robot)


def warm_up_pipeline(tracking: TrackingSettings, robot: Robot) -> None:
    """Compile or load the kernels that only a noisy sensor or a ground robot needs."""
    pose = robot.camera_poses(np.zeros(len(robot.state_names)))
    voxels = make_voxels(Box.around(pose[:3, 3], 1.0), VoxelSettings(), tracking, robot)
    camera = Camera.from_fov((32, 32), (1.0, 1.0))
    voxels.integrate(Frame(None, np.ones((32, 32), np.float32), pose, camera))


class Observed:
    """Where the camera has been since the last plan. Planners are told, and need not guess."""

    def __init__(self) -> None:
        self.keyframe_poses: deque[Array] = deque(maxlen=_MAX_OBSERVED)  #: (4, 4) each
        self.track: deque[Array] = deque(maxlen=_MAX_OBSERVED)  #: (3,) each

    def arrays(self) -> tuple[Array, Array]:
        """(N, 4, 4) keyframe poses and (M, 3) camera positions."""
        return np.reshape([*self.keyframe_poses], (-1, 4, 4)), np.reshape([*self.track], (-1, 3))

    def extend(self, keyframe_poses: Iterable[Array], track: Iterable[Array]) -> None:
        self.keyframe_poses.extend(keyframe_poses)
        self.track.extend(track)

    def clear(self) -> None:
        self.keyframe_poses.clear()
        self.track.clear()

    def state_dict(self) -> State:
        return dict(zip(("keyframe_poses", "track"), self.arrays(), strict=True))

    def restore(self, state: State) -> None:
        self.extend(state.get("keyframe_poses", ()), state.get("track", ()))


class MappingPipeline:
    """Takes every frame of a run, in order.

    A stage that is not given is left out: a recording needs no `voxels`, and under ROS the
    `surfels` live in another process, to which the keyframes are sent.
    """

    def __init__(
        self,
        tracking: TrackingSettings,
        voxels: VoxelMap | None = None,
        surfels: SurfelMap | None = None,
        robot: Robot | None = None,
    ) -> None:
        self.voxels, self.surfels, self._robot = voxels, surfels, robot
        self.frontend = Frontend(tracking, robot)
        self.observed = Observed()
        self.ends = Anchors(self.frontend.planar)  #: of each horizon, at its last frame
        self._anchors = Anchors()  # of the keyframes
        self._keyframes: list[tuple[Frame, int]] = []
        self._retained: deque[_Carved] | None = None  # while it awaits `relocate`
        self._prepared = -1, -1  # the estimator's revision and the horizons, at the last draft

    @property
    def correction(self) -> Array:
        """The (4, 4) motion from the odometry frame into the voxels'. A fixed base never drifts."""
        return self.frontend.correction

    def add(
        self, frame: Frame, state: Array | None = None, coarse: bool = True, posed: bool = True
    ) -> Observation:
        """Map a frame, taken at the robot's (D,) `state`. Both are in the odometry frame.

        The gate's cells take every frame, and the coarse voxels only a `coarse` one. Unless it
        is `posed`, it is placed by its images alone.
        """
        robot = self._robot
        if robot and state is not None:
            frame = robot.mask_body(frame, state)
        placed, aligned, estimate = self.frontend.process(frame, posed)
        if robot and state is not None:
            state = corrected(robot, state, self.correction)
        observation = Observation(placed, aligned, state, coarse, estimate)
        if self.voxels and not observation.lost:
            is_low = self.voxels.relief and self.voxels.noise
            carved = with_distant_floor(placed, frame.depth) if is_low else placed
            self._carve(carved, state, coarse)
            self.observed.track.append(self._in_grids(observation)[:3, 3])
            self._retain(carved, state)
        return observation

    def await_relocation(self, motion: Array) -> None:
        """Before the first frame: work in a provisional frame, at a (4, 4) motion from odometry."""
        self.frontend.move(motion)
        self._retained = deque(maxlen=_MAX_RETAINED)

    def relocate(self, motion: Array, start: Array | None = None) -> None:
        """Move into the frame of an earlier map, by a (4, 4) motion. The robot must be at rest.

        The voxels are carved anew, around the (D,) `start` that the user vouches for in that frame.
        """
        robot, voxels, retained, self._retained = self._robot, self.voxels, self._retained, None
        self.frontend.move(motion)
        for anchors in (self._anchors, self.ends):
            anchors.poses = motion @ anchors.poses
        self.observed.clear()
        if not voxels:
            return
        voxels.clear()
        if robot and start is not None:
            robot.vouch(voxels.space, start)
        for frame, state in self._moved(retained or (), motion):
            self._carve(frame, state, coarse=True)
        if isinstance(voxels, MovableVoxelMap):
            for pose in self.ends.poses:
                voxels.close_submap(pose)

    def is_blind(self, observation: Observation) -> bool:
        """Whether a frame is lost, or has next to no depth although there is room before the lens.

        A camera that faces a known wall from nearer than its range is not blind: it is right. Nor
        is an arm's that looks out of its cell into a void. A mobile robot could be heading there.
        """
        frame = observation.frame
        if observation.lost:
            return True
        if (frame.depth[::4, ::4] > 0).mean() >= blindness.LEAST_DEPTH:
            return False
        assert self.voxels
        view = self.voxels.space, frame.camera, self._in_grids(observation)
        is_arm = self._robot and self._robot.fixed_base
        return blindness.has_room(*view) and not (is_arm and blindness.faces_void(*view))

    def keep(self, observation: Observation) -> tuple[Frame, int]:
        """Make a keyframe of an observation in colour that is not lost, and give its anchor.

        With `surfels`, it awaits `map_horizon`.
        """
        assert not observation.lost
        if self.voxels and not observation.coarse:
            self.voxels.integrate(observation.frame)
        keyframe = replace(observation.frame, pose=observation.aligned)
        self.observed.keyframe_poses.append(self._in_grids(observation))
        estimate, anchor = observation.estimate, -1
        if estimate and estimate.keyframe >= 0:
            anchor = self._anchors.add(estimate.keyframe, estimate.relative, keyframe.pose)
        if self.surfels is not None:
            self._keyframes.append((keyframe, anchor))
        return keyframe, anchor

    def settle(self, last: bool = False) -> Shift | None:
        """End a horizon: the maps go where the poses now are. A path under way must follow.

        None if given poses stand. After the `last` one, poses are optimised to the end.
        """
        frontend, voxels = self.frontend, self.voxels
        if (latest := frontend.latest) is None or latest.keyframe < 0:
            return None
        if not (self._robot and self._robot.fixed_base):
            self.ends.add(latest.keyframe, latest.relative, frontend.pose)
        if isinstance(voxels, MovableVoxelMap):
            voxels.close_submap(frontend.pose)
        before = self.correction
        frontend.settle(last)
        if frontend.estimator.trusts_given:
            return None
        keyframes = self._anchors.follow(frontend.keyframe_poses)
        ends, far = self.ends.follow(frontend.keyframe_poses), False
        if isinstance(voxels, MovableVoxelMap):
            far = voxels.follow(self.ends.poses) > _FAR * voxels.space.grid.cell.min()
        if self.surfels is not None:
            self.surfels.follow(keyframes)
        self._keyframes = [(keyframes.carry(*each), each[1]) for each in self._keyframes]
        motion = self.correction @ poses.invert(before)
        if self._retained:
            self._retained = deque(self._moved(self._retained, motion), _MAX_RETAINED)
        return Shift(motion, keyframes, ends, bool(far))

    def prepare_to_settle(self) -> bool:
        """Do a few milliseconds of the next `settle` now, so that it holds up no frame for long.

        False if there is nothing more to do for the present.
        """
        voxels, estimator = self.voxels, self.frontend.estimator
        version = estimator.revision, len(self.ends.poses)
        is_ready = estimator.trusts_given or version == self._prepared
        if is_ready or not isinstance(voxels, MovableVoxelMap):
            return False
        if voxels.draft(self.ends.foresee(self.frontend.keyframe_poses)[1]):
            return True
        self._prepared = version
        return False

    def map_horizon(self) -> int:
        """Seed and train surfels from the keyframes since the last time. Returns the new ones."""
        assert self.surfels is not None
        waiting = self.take_keyframes()
        return self.surfels.map_horizon(
            [each[0] for each in waiting], [each[1] for each in waiting]
        )

    def take_keyframes(self) -> list[tuple[Frame, int]]:
        """Hand over the keyframes that await `map_horizon`, each with its anchor."""
        waiting, self._keyframes = self._keyframes, []
        return waiting

    def seed(
        self,
        frames: Iterable[tuple[int, Frame]],
        place: Callable[[int, Frame], Frame],
        shrink: int = 1,
    ) -> tuple[int, int]:
        """Seed surfels from a recording's keyframes, read again once all poses are settled.

        `place` poses a cleaned frame by its index. Returns the keyframes and the new surfels.
        """
        assert self.surfels is not None
        keyframes = [place(index, self.frontend.clean(frame)) for index, frame in frames]
        return len(keyframes), self.surfels.add(keyframes, shrink=shrink)

    def snapshot(self) -> MapSnapshot:
        """The maps as a planner sees them. Clear `observed` once it has planned."""
        voxels, surfels = self.voxels, self.surfels
        assert voxels and surfels is not None
        summary = summary_over_floor(surfels.summary, voxels.grid, voxels.floor_layers())
        maps = voxels.grid, voxels.classes(), summary, voxels.space
        return MapSnapshot(*maps, surfels, *self.observed.arrays())

    def state_dict(self) -> State:
        return nest_parts(self._parts())

    def restore(self, state: State) -> None:
        restore_parts(self._parts(), state)

    def _carve(self, frame: Frame, state: Array | None, coarse: bool) -> None:
        assert self.voxels
        self.voxels.integrate(frame, coarse)
        if self._robot and state is not None:
            self._robot.sweep(self.voxels.space, state)

    def _retain(self, frame: Frame, state: Array | None) -> None:
        """Keep a frame for `relocate`, unless it is taken from where the last one was."""
        kept = self._retained
        if kept is not None and not (kept and displacement(kept[-1][0].pose, frame.pose) < _APART):
            kept.append((replace(frame, color=None, photo=None), state))

    def _moved(self, frames: Iterable[_Carved], motion: Array) -> Iterator[_Carved]:
        for frame, state in frames:
            if self._robot and state is not None:
                state = corrected(self._robot, state, motion)
            yield replace(frame, pose=motion @ frame.pose), state

    def _in_grids(self, observation: Observation) -> Array:
        """Its (4, 4) pose among the voxels. Where they follow the floor, the robot stands level."""
        if self._robot and self.voxels and self.voxels.relief and observation.state is not None:
            return self._robot.camera_poses(observation.state)
        return observation.frame.pose

    def _parts(self) -> dict[str, Any]:
        """By their keys in a checkpoint."""
        parts: dict[str, Any] = {"frontend": self.frontend, "observed": self.observed}
        parts |= {"voxels": self.voxels, "surfels": self.surfels}
        parts |= {"anchors": self._anchors, "ends": self.ends}
        return {key: part for key, part in parts.items() if part is not None}
