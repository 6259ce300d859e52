"""What happens to each frame between a sensor and the maps.

Given poses are in the odometry frame. The estimator's keyframes are in the map's, and move when a
loop closes. The voxels and the gate work in a steady frame, which never jumps: it leaves the map's
during a horizon, by the tracker's drift, and `settle` brings it back.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from trace_core import poses
from trace_core.arrays import Array, State, nest, unnest
from trace_core.camera import Frame
from trace_core.robot import Robot
from trace_mapping.anchors import displacement, motion_between
from trace_mapping.floor.climb import Climb
from trace_mapping.sensing.calibration import Calibration
from trace_mapping.sensing.depth import drop_flying_pixels, within_range
from trace_mapping.sensing.settings import TrackingSettings
from trace_mapping.sensing.shutter import RollingShutter
from trace_mapping.tracking.estimator import Estimate, Estimator
from trace_mapping.tracking.hand_eye import figures
from trace_mapping.tracking.upright import find_up

_STATUSES = "tracked", "predicted", "lost"
#: What may say which way is up, from the least telling to the most.
_UP = "camera", "walls", "floor", "poses", "earlier run"
_ASKEW = 0.02  #: metres that setting the map upright must move it
_TILT_ERROR = 0.025  #: radians by which the mean tilt of poses that need correcting may be wrong
_GROWTH = 1.2  #: up is looked for whenever the keyframes have grown by this factor


class Tracked(NamedTuple):
    frame: Frame  #: cleaned, and posed in the steady frame
    aligned: Array  #: (4, 4) its pose in the map's frame
    estimate: Estimate | None  #: None unless poses are corrected


class Frontend:
    """Cleans depth and corrects poses, as far as the settings ask.

    In the steady frame a walker keeps its given height and tilt, and a fixed base its whole pose.
    The map too takes an arm's given poses, unless the images refute its mounting or their delay.
    """

    def __init__(self, settings: TrackingSettings, robot: Robot | None = None) -> None:
        self._settings, self._fixed = settings, bool(robot and robot.fixed_base)
        self.planar = bool(robot and robot.planar)
        self.correction = np.eye(4)  #: (4, 4) from the odometry frame into the steady one
        self.latest: Estimate | None = None  #: of the last frame that was not lost
        self.estimator = Estimator(settings.min_constraint, self.planar, self._fixed)
        self._calibration = Calibration(robot, settings.image_delay, settings.calibrate_cautiously)
        self._climb: Climb | None = None
        if robot and robot.terrain:
            self._climb = Climb(robot, _TILT_ERROR * settings.correct_poses)
        self._shutter: RollingShutter | None = None
        if robot and not self._fixed and settings.correct_poses and settings.rolling_shutter:
            self._shutter = RollingShutter()
        self._origin = np.eye(4)  # from the odometry frame into the estimator's
        self._upright = np.eye(4)  # from the estimator's frame into the map's
        self._steady = np.eye(4)  # from its continuous frame into the steady one
        self._given = np.eye(4)  # the latest frame's calibrated pose
        self._counts = np.zeros(len(_STATUSES), int)
        self._up, self._up_keyframes = _UP.index("poses"), 0

    @property
    def pose(self) -> Array:
        """The latest frame's (4, 4) pose in the steady frame."""
        return np.asarray(self.correction @ self._given)

    @property
    def keyframe_poses(self) -> Array:
        """The estimator's, (K, 4, 4) in the map's frame."""
        return np.asarray(self._upright @ self.estimator.keyframe_poses)

    def clean(self, frame: Frame) -> Frame:
        """The frame without the depth that its sensor cannot have measured."""
        depth, camera = frame.depth, frame.camera
        depth = drop_flying_pixels(depth, camera) if self._settings.clean_depth else depth
        return replace(frame, depth=within_range(depth, camera))

    def process(self, frame: Frame, posed: bool = True) -> Tracked:
        """Take every frame, in order. Unless it is `posed`, its pose only says where to begin."""
        frame = self.clean(frame)
        if self._climb:
            frame = replace(frame, pose=self._climb.apply(frame.pose))
        if not self._settings.correct_poses:
            self._given = frame.pose
            return Tracked(replace(frame, pose=self.pose), self.pose, None)
        if not (posed or self.estimator.atlas.keyframes):
            self._up = _UP.index("camera")
        given = self._calibration.apply(frame.time, frame.pose) if posed else frame.pose
        frame = self._shutter.straighten(frame) if self._shutter else frame
        estimate = self.estimator.track(replace(frame, pose=self._origin @ given), posed)
        if self._shutter:
            self._shutter.learn(frame, estimate.pose if estimate.status == "tracked" else None)
        self._counts[_STATUSES.index(estimate.status)] += 1
        if posed:
            self._calibration.note(estimate)
        if estimate.status != "lost":
            self.latest, self._given = estimate, given
            self._correct(estimate)
        return Tracked(replace(frame, pose=self.pose), self.place(estimate), estimate)

    def place(self, estimate: Estimate) -> Array:
        """A frame's (4, 4) pose in the map as it is now."""
        return np.asarray(self._upright @ self.estimator.place(estimate))

    def settle(self, last: bool = False) -> None:
        """Calibrate, and bring the steady frame to the map's. So the robot's pose jumps."""
        if (latest := self.latest) is None or latest.keyframe < 0:
            return
        estimator = self.estimator
        if self._fixed and estimator.trusts_given:
            fit = self._calibration.hand_eye(estimator)
            if fit and fit.refutes(self._calibration.mounting):
                estimator.distrust()
        calibrates = self._settings.calibrate and latest.given is not None
        if calibrates and (change := self._calibration.refit(estimator)) is not None:
            estimator.remount(change)
            self._given = self._given @ change
        if last:
            estimator.finish()
        self._set_upright(last)
        if not estimator.trusts_given:
            self._steady = self.place(latest) @ poses.invert(latest.pose)
            self._correct(latest)

    def move(self, motion: Array) -> None:
        """Put the map's frame and the steady one elsewhere for good, by a (4, 4) motion."""
        self._upright, self._steady = motion @ self._upright, motion @ self._steady
        self.correction, self._up = motion @ self.correction, _UP.index("earlier run")

    def report(self) -> dict[str, Any]:
        """What tracking has found, as JSON can hold it; nothing if it is off."""
        if not self._settings.correct_poses:
            return {}
        estimator = self.estimator
        found = dict(zip(_STATUSES, self._counts.tolist(), strict=True)) | {
            "given_poses_kept": bool(estimator.trusts_given),
            "closures": int(estimator.closures),
            "jumps": int(estimator.jumps),
            **figures(self._calibration.mounting),
            "up": _UP[self._up],
        }
        if self._shutter:
            found["readout_s"] = round(self._shutter.readout, 4)
        if self._fixed and (fit := self._calibration.hand_eye(estimator)):
            found["hand_eye"] = fit.figures()
        return found

    def state_dict(self) -> State:
        state = {"correction": self.correction}
        state |= nest("climb", self._climb.state_dict()) if self._climb else {}
        state |= nest("shutter", self._shutter.state_dict()) if self._shutter else {}
        if self._settings.correct_poses:
            state |= nest("estimator", self.estimator.state_dict())
            state |= nest("calibration", self._calibration.state_dict())
            state["frames"] = np.array([self._origin, self._upright, self._steady, self._given])
            state["counts"] = np.array([*self._counts, self._up, self._up_keyframes])
        if latest := self.latest:
            given = [] if latest.given is None else [latest.given]
            state["latest"] = np.array([latest.pose, latest.relative, *given])
            state["latest_keyframe"] = np.array(latest.keyframe)
        return state

    def restore(self, state: State) -> None:
        """If a checkpoint holds no keyframes, tracking starts afresh from its correction."""
        self.correction = self._origin = state["correction"]
        if self._climb:
            self._climb.restore(unnest("climb", state))
        if self._shutter:
            self._shutter.restore(unnest("shutter", state))
        if "frames" in state:
            self.estimator.restore(unnest("estimator", state))
            self._calibration.restore(unnest("calibration", state))
            self._origin, self._upright, self._steady, self._given = state["frames"]
            *counts, self._up, self._up_keyframes = state["counts"].tolist()
            self._counts = np.array(counts)
        if "latest" in state:
            (pose, relative, *rest), keyframe = state["latest"], int(state["latest_keyframe"])
            self.latest = Estimate("tracked", pose, keyframe, relative, rest[0] if rest else None)

    def _correct(self, estimate: Estimate) -> None:
        if self._fixed:
            self.correction = np.eye(4)
        elif self.estimator.trusts_given:
            self.correction = self._upright @ self._origin
        else:
            pose = self._steady @ estimate.pose
            self.correction = motion_between(self._given, pose, self.planar)

    def _set_upright(self, last: bool) -> None:
        """Give a map that began without poses z up, as far as its surfaces tell."""
        placed = np.flatnonzero(self.estimator.keyframes_placed)
        is_known = self._up >= _UP.index("poses")
        if is_known or not (last or len(placed) > _GROWTH * self._up_keyframes):
            return
        self._up_keyframes, cameras = len(placed), self.estimator.keyframe_poses[placed]
        motion, evidence = find_up([self.estimator.atlas.keyframes[k] for k in placed], cameras)
        if _UP.index(evidence) >= self._up:
            self._up = _UP.index(evidence)
            if displacement(self._upright @ cameras, motion @ cameras).max() > _ASKEW:
                self._upright = motion
