"""Choosing keyframes from a stream that no planner marks: new views, and the sharpest of them."""

from typing import NamedTuple

import cv2
import numpy as np

from trace_core.arrays import Array, State
from trace_core.camera import Frame

#: A frame is blurred if a keyframe within this many spacings is this many times as sharp.
_NEIGHBOURHOOD, _BLURRED = 3.0, 2.0


class _Candidate(NamedTuple):
    frame: Frame
    sharpness: float


def sharpness(color: Array) -> float:
    """Fine detail relative to coarse detail in (H, W, 3) colour, whatever the exposure."""
    fine = cv2.pyrDown(cv2.cvtColor(color, cv2.COLOR_RGB2GRAY)).astype(np.float32)
    coarse = cv2.pyrDown(cv2.pyrDown(fine))
    return float(cv2.Laplacian(fine, -1).std() / (cv2.Laplacian(coarse, -1).std() + 1e-3))


class KeyframeChooser:
    """Keeps views `spacing` apart: the turn in radians plus the distance over the median depth.

    So the number of keyframes follows the place and not the length of the recording.
    """

    def __init__(self, spacing: float) -> None:
        self._spacing = spacing
        self._poses, self._sharpness = np.empty((0, 4, 4)), np.empty(0)
        self._opening = np.eye(4)  # the pose at which the current candidates began
        self._best: _Candidate | None = None

    def offer(self, frame: Frame) -> Frame | None:
        """Take the next frame. Returns an earlier one once it is known to be a keyframe."""
        depths = frame.depth[::8, ::8][frame.measured()[::8, ::8]]
        if frame.color is None or not depths.size:
            return None
        depth = float(np.median(depths))
        moved_on = _apart(self._opening[None], frame.pose, depth)[0] >= self._spacing / 2
        chosen = self.flush() if moved_on else None
        apart = _apart(self._poses, frame.pose, depth)
        if apart.min(initial=np.inf) < self._spacing:
            return chosen
        sharp = sharpness(frame.color)
        rivals = self._sharpness[apart < _NEIGHBOURHOOD * self._spacing]
        if rivals.max(initial=0) > _BLURRED * sharp:
            return chosen
        if self._best is None:
            self._opening = frame.pose
        if self._best is None or sharp > self._best.sharpness:
            self._best = _Candidate(frame, sharp)
        return chosen

    def flush(self) -> Frame | None:
        """The keyframe that is still waiting for a sharper rival, if any."""
        best, self._best = self._best, None
        if best is None:
            return None
        self._poses = np.concatenate([self._poses, best.frame.pose[None]])
        self._sharpness = np.append(self._sharpness, best.sharpness)
        return best.frame

    def state_dict(self) -> State:
        """The keyframes so far, without one that `flush` would return."""
        return {"poses": self._poses, "sharpness": self._sharpness}

    def restore(self, state: State) -> None:
        self._poses, self._sharpness = state["poses"], state["sharpness"]


def _apart(others: Array, pose: Array, depth: float) -> Array:
    """(N,) how different the views from (N, 4, 4) poses are from that at `pose`."""
    difference = others - pose
    turn = np.linalg.norm(difference[:, :3, :3], axis=(1, 2)) / np.sqrt(2)
    return turn + np.linalg.norm(difference[:, :3, 3], axis=1) / depth
