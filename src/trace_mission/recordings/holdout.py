"""Scoring a saved map on the frames that were kept out of it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import starmap
from typing import Any

import numpy as np

from trace_core.arrays import Array
from trace_core.camera import Camera, Frame
from trace_core.snapshot import Rendering
from trace_eval.scores.images import compare, psnr, score_views
from trace_io.origin import shift
from trace_io.recordings.reader import Recording
from trace_mission.recordings.tracking_pass import EstimatedTrajectory
from trace_mission.rendering import load_map
from trace_mission.run_folder import Metrics, RunFolder


class ChosenFrames(Sequence[Frame]):
    """The frames with these indices, read on demand and changed by `place(index, frame)`."""

    def __init__(
        self,
        recording: Recording,
        indices: list[int],
        place: Callable[[int, Frame], Frame] = lambda index, frame: frame,
    ) -> None:
        self._recording, self._indices, self._place = recording, indices, place

    def __len__(self) -> int:
        return len(self._indices)

    def __iter__(self) -> Iterator[Frame]:
        return self._read(set(self._indices))

    def __getitem__(self, position: Any) -> Any:
        return next(self._read({self._indices[position]}))

    def _read(self, indices: set[int]) -> Iterator[Frame]:
        return starmap(self._place, self._recording.frames(indices.__contains__))


def score_holdout(
    folder: RunFolder,
    recording: Recording,
    estimate: EstimatedTrajectory,
    indices: list[int],
    lpips: bool,
) -> Metrics:
    """The scores of the folder's splat file over all pixels. Saves what the report shows.

    Frames are taken as the recording states them, unless its poses drift or it has none. Only
    `psnr_calibrated` uses what was estimated about camera and poses.
    """

    def as_given(index: int, frame: Frame) -> Frame:
        tracked = estimate.verdict in ("corrected", "estimated")
        return replace(frame, pose=estimate.poses[index]) if tracked else frame

    def render(camera: Camera, pose: Array) -> Rendering:
        return saved.render(camera, to_user @ pose)

    saved, to_user = load_map(folder.splats), shift(recording.origin)
    scores = score_views(ChosenFrames(recording, indices, as_given), render, lpips)
    placed = ChosenFrames(recording, indices, estimate.place)
    calibrated = np.mean([psnr(*compare(frame, render)[:2]) for frame in placed])
    examples = sorted(scores.examples, key=lambda example: example.psnr)
    if len({example.truth.shape for example in examples}) > 1:
        examples = examples[1:2]
    folder.save_evaluation(
        poses=to_user @ np.array([estimate.poses[index] for index in indices]),
        psnr=scores.psnr,
        truth=np.array([example.truth for example in examples]),
        render=np.array([example.render for example in examples]),
        shown=[np.abs(scores.psnr - example.psnr).argmin() for example in examples],
    )
    return {**scores.metrics, "psnr_calibrated": float(calibrated), "views": len(indices)}
