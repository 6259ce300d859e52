"""The first pass over a recording: a pose for every frame, and which frames are keyframes."""

from dataclasses import astuple, replace
from typing import Literal, NamedTuple

import cv2
import numpy as np

from trace_core import poses
from trace_core.arrays import Array, State, nest, unnest
from trace_core.camera import Camera, Frame
from trace_mapping.pipeline import MappingPipeline
from trace_mapping.sensing import bundle
from trace_mapping.sensing.anchoring import drifts
from trace_mapping.sensing.keyframes import KeyframeChooser
from trace_mapping.sensing.registration import Registration
from trace_mission.settings import Settings

_THUMBNAIL = (160, 120)
_CALIBRATING_KEYFRAMES = 60
#: A mounting is believed if the matches' misfit falls below this share of what it was.
_CONVINCING = 0.8
#: Poses whose matches are further apart than this, in radians, are adjusted in any case.
_SHAKY = 0.018
_CORNER_KEYS = "points", "descriptors"  #: in a checkpoint


class EstimatedTrajectory(NamedTuple):
    """Where a recording's frames were taken, and by what camera."""

    poses: dict[int, Array]  #: each usable frame's (4, 4) pose, by its index
    keyframes: list[int]  #: indices
    #: The poses are the given ones; or adjusted around those; or freed from their drift too.
    verdict: Literal["given", "adjusted", "corrected"]
    registration: Registration
    mounting: Array  #: (4, 4) the true colour camera in the frame that poses and registration give
    reprojection_error: float = (
        0.0  #: median miss of matched corners, in focal lengths; 0 if too few
    )

    def place(self, index: int, frame: Frame) -> Frame:
        """A frame of the recording as the colour camera's, at its pose in the map."""
        frame = self.registration.apply(replace(frame, pose=self.poses[index]))
        return replace(frame, pose=frame.pose @ self.mounting)


class TrackingPass:
    """Follows a recording frame by frame. It keeps poses, and little of each keyframe."""

    def __init__(
        self, settings: Settings, registration: Registration, pipeline: MappingPipeline
    ) -> None:
        self.indices: list[int] = []
        self.times: list[float] = []
        self.given: list[Array] = []
        self.corrections: list[Array] = []
        self.keyframes: list[int] = []  #: places in the lists above
        self.thumbnails: list[Array] = []
        self.cameras: list[tuple[float, ...]] = []
        self._corners: list[bundle.Corners] = []
        self._settings, self._registration = settings, registration
        self._pipeline = pipeline
        self._chooser = KeyframeChooser(settings.recording.keyframe_spacing)

    def follow(self, index: int, frame: Frame, held_out: bool) -> None:
        """Take the next frame. Of one that is held out, only the pose and the time are read."""
        if not held_out:
            # The chooser hands frames back late, so each carries its place as its time.
            tracked = self._pipeline.add(replace(frame, time=len(self.given))).frame
            self._keep(self._chooser.offer(tracked))
        self.indices.append(index)
        self.times.append(frame.time)
        self.given.append(frame.pose)
        self.corrections.append(self._pipeline.correction)

    def pause(self) -> None:
        """Settle the keyframe that is pending, as `state` and `estimate` need."""
        self._keep(self._chooser.flush())

    def estimate(self) -> EstimatedTrajectory:
        """Decide on poses and camera, with all the frames so far in view."""
        keys, refine = self.keyframes, self._settings.recording.refine
        path = np.array(self.given)
        tracked = np.array(self.corrections) @ path
        views = [
            Frame(None, depth, path[place], Camera(*_THUMBNAIL, *camera))
            for place, depth, camera in zip(keys, self.thumbnails, self.cameras, strict=True)
        ]
        verdict: Literal["given", "adjusted", "corrected"] = "given"
        if drifts(views, tracked[keys]):
            path, verdict = tracked, "corrected"
        offset, mounting = self._registration.mounting(), np.eye(4)
        some = np.linspace(0, len(keys) - 1, min(len(keys), _CALIBRATING_KEYFRAMES)).astype(int)
        sample = np.array(keys, int)[some]
        matches = bundle.match_corners([self._corners[k] for k in some], path[sample] @ offset)
        if keys and refine != "nothing":
            askew, reprojection_error = _calibrate(matches, path[sample] @ offset)
            mounting = mounting if refine in ("drift", "color") else askew
            poor = verdict == "corrected" or reprojection_error > _SHAKY
            if refine == "poses" or (poor and self._settings.tracking.correct_poses):
                path = self._adjust(path @ offset @ mounting) @ poses.invert(offset @ mounting)
                verdict = "adjusted" if verdict == "given" else verdict
        placed = dict(zip(self.indices, path, strict=True))
        reprojection_error = bundle.reprojection_error(matches, path[sample] @ offset @ mounting)
        keyframes = [self.indices[k] for k in keys]
        return EstimatedTrajectory(
            placed, keyframes, verdict, self._registration, mounting, reprojection_error
        )

    def state_dict(self) -> State:
        state = {key: np.array(values) for key, values in self._lists().items()}
        for number, corners in enumerate(self._corners):
            state |= nest(f"corners.{number}", dict(zip(_CORNER_KEYS, corners, strict=True)))
        state |= nest("frontend", self._pipeline.frontend.state_dict()) | nest(
            "chooser", self._chooser.state_dict()
        )
        return state | {"registration": np.array(self._registration)}

    def restore(self, state: State) -> None:
        for key, values in self._lists().items():
            values[:] = state[key].tolist() if state[key].ndim < 3 else list(state[key])
        self._corners = [
            bundle.Corners(*(state[f"corners.{number}.{key}"] for key in _CORNER_KEYS))
            for number in range(len(self.keyframes))
        ]
        self._registration = Registration(*state["registration"].tolist())
        self._pipeline.frontend.restore(unnest("frontend", state))
        self._chooser.restore(unnest("chooser", state))

    def _lists(self) -> dict[str, list]:
        """By their keys in a checkpoint."""
        return {
            "indices": self.indices,
            "times": self.times,
            "given": self.given,
            "corrections": self.corrections,
            "keyframes": self.keyframes,
            "thumbnails": self.thumbnails,
            "cameras": self.cameras,
        }

    def _keep(self, keyframe: Frame | None) -> None:
        if keyframe:
            depth = np.where(keyframe.measured(), keyframe.depth, 0)
            self.keyframes.append(int(keyframe.time))
            self.thumbnails.append(
                cv2.resize(depth, _THUMBNAIL, interpolation=cv2.INTER_NEAREST_EXACT)
            )
            self.cameras.append(astuple(keyframe.camera.resized(*_THUMBNAIL))[2:])
            self._corners.append(bundle.find_corners(self._registration.apply(keyframe)))

    def _adjust(self, cameras: Array) -> Array:
        """All (N, 4, 4) poses with the keyframes' adjusted, and the others interpolated."""
        keys = self.keyframes
        matches = bundle.match_corners(self._corners, cameras[keys])
        if not bundle.reprojection_error(matches, cameras[keys]):
            return cameras
        twists = bundle.adjust(matches, cameras[keys])
        spread = [np.interp(np.arange(len(cameras)), keys, column) for column in twists.T]
        return cameras @ bundle.motions(np.column_stack(spread))


def _calibrate(matches: bundle.Matches, cameras: Array) -> tuple[Array, float]:
    """The (4, 4) mounting error of keyframes at (K, 4, 4) poses, and the misfit left."""
    if before := bundle.reprojection_error(matches, cameras):
        mounting = bundle.motions(bundle.adjust(matches, cameras, together=True))[0]
        after = bundle.reprojection_error(matches, cameras @ mounting)
        if after < _CONVINCING * before:
            return mounting, after
    return np.eye(4), before
