"""The first pass over a recording: a pose for every frame, and which frames are keyframes."""

from dataclasses import astuple, replace
from typing import NamedTuple

import cv2
import numpy as np

from trace_core.arrays import Array, State, nest, unnest
from trace_core.camera import Camera, Frame
from trace_mapping.sensing.anchoring import Verdict, judge, steady
from trace_mapping.sensing.frontend import Frontend
from trace_mapping.sensing.keyframes import KeyframeChooser
from trace_mission.settings import Settings

_THUMBNAIL = (160, 120)
#: Steadied poses follow the tracker over about this many keyframes, and the given poses beyond.
_STEADY_KEYFRAMES = 10
_LISTS = "indices", "times", "given", "corrections", "keyframes", "thumbnails", "cameras"


class Course(NamedTuple):
    """Each usable frame's (4, 4) pose by its index, as corrected, and the keyframes' indices."""

    poses: dict[int, Array]
    keyframes: list[int]
    verdict: Verdict


class Scout:
    """Follows a recording frame by frame, and keeps only poses and a thumbnail per keyframe."""

    def __init__(self, settings: Settings) -> None:
        self.indices: list[int] = []
        self.times: list[float] = []
        self.given: list[Array] = []
        self.corrections: list[Array] = []
        self.keyframes: list[int] = []  #: places in the lists above
        self.thumbnails: list[Array] = []
        self.cameras: list[tuple[float, ...]] = []
        self._frontend = Frontend(settings.tracking)
        self._chooser = KeyframeChooser(settings.recording.keyframe_spacing)

    def follow(self, index: int, frame: Frame, held_out: bool) -> None:
        """Take the next frame. Of one that is held out, only the pose and the time are read."""
        if not held_out:
            # The chooser hands frames back late, so each carries its place as its time.
            self._keep(
                self._chooser.offer(self._frontend.process(replace(frame, time=len(self.given))))
            )
        self.indices.append(index)
        self.times.append(frame.time)
        self.given.append(frame.pose)
        self.corrections.append(self._frontend.correction)

    def pause(self) -> None:
        """Settle the keyframe that is pending, as `state` and `course` need."""
        self._keep(self._chooser.flush())

    def course(self) -> Course:
        given = np.array(self.given)
        tracked = np.array(self.corrections) @ given
        views = [
            Frame(None, depth, given[place], Camera(*_THUMBNAIL, *camera))
            for place, depth, camera in zip(
                self.keyframes, self.thumbnails, self.cameras, strict=True
            )
        ]
        verdict = judge(views, tracked[self.keyframes])
        if verdict == "steadied":
            tracked = steady(given, tracked, _STEADY_KEYFRAMES * len(given) / len(views))
        final = dict(zip(self.indices, given if verdict == "given" else tracked, strict=True))
        return Course(final, [self.indices[place] for place in self.keyframes], verdict)

    def state(self) -> State:
        state = {name: np.array(getattr(self, name)) for name in _LISTS}
        return (
            state
            | nest("frontend", self._frontend.state())
            | nest("chooser", self._chooser.state())
        )

    def restore(self, state: State) -> None:
        for name in _LISTS:
            setattr(self, name, state[name].tolist() if state[name].ndim < 3 else list(state[name]))
        self._frontend.restore(unnest("frontend", state))
        self._chooser.restore(unnest("chooser", state))

    def _keep(self, keyframe: Frame | None) -> None:
        if keyframe:
            depth = np.where(keyframe.measured(), keyframe.depth, 0)
            self.keyframes.append(int(keyframe.time))
            self.thumbnails.append(
                cv2.resize(depth, _THUMBNAIL, interpolation=cv2.INTER_NEAREST_EXACT)
            )
            self.cameras.append(astuple(keyframe.camera.resized(*_THUMBNAIL))[2:])
