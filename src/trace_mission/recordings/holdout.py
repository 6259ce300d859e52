"""Scoring a saved map on the frames that were kept out of it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from trace_core.arrays import Array
from trace_core.camera import Frame
from trace_mapping.sensing.registration import Registration
from trace_mission.evaluation.images import score_views
from trace_mission.recordings.reader import Recording
from trace_mission.rendering import load_map
from trace_mission.run_folder import Metrics, RunFolder


class PosedFrames(Sequence[Frame]):
    """The frames that have (4, 4) `poses`, by index, as the colour camera's. Read on demand."""

    def __init__(
        self, recording: Recording, poses: dict[int, Array], registration: Registration
    ) -> None:
        self.poses = poses
        self._recording, self._registration = recording, registration

    def __len__(self) -> int:
        return len(self.poses)

    def __iter__(self) -> Iterator[Frame]:
        return self._read(self.poses)

    def __getitem__(self, place: Any) -> Any:
        index = list(self.poses)[place]
        return next(self._read({index: self.poses[index]}))

    def _read(self, poses: dict[int, Array]) -> Iterator[Frame]:
        for index, frame in self._recording.frames(poses.__contains__):
            yield self._registration.apply(replace(frame, pose=poses[index]))


def score_holdout(folder: RunFolder, frames: PosedFrames, lpips: bool) -> Metrics:
    """The scores of the folder's splat file over all pixels. Saves what the report shows."""
    scores = score_views(frames, load_map(folder.splats).render, lpips)
    examples = sorted(scores.examples, key=lambda example: example.psnr)
    if len({example.truth.shape for example in examples}) > 1:
        examples = examples[1:2]
    folder.save_evaluation(
        poses=np.array(list(frames.poses.values())),
        psnr=scores.psnr,
        truth=np.array([example.truth for example in examples]),
        render=np.array([example.render for example in examples]),
        shown=[np.abs(scores.psnr - example.psnr).argmin() for example in examples],
    )
    return {**scores.metrics, "views": len(frames)}
