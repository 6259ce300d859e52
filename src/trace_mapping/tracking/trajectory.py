"""A whole recording's poses: tracked frame by frame, and settled at the end."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from trace_core.arrays import Array, State, nest, unnest
from trace_core.camera import Frame
from trace_mapping.tracking.estimator import Estimate, Estimator
from trace_mapping.tracking.upright import find_up


class Findings(NamedTuple):
    placed: Array  #: (N,) bool: the frames that have a pose in the map; the others were lost
    seen: Array  #: (N,) bool: those of them that were aligned by their images, and not held out
    closures: int
    jumps: int
    depth: float  #: the keyframes' median, in metres
    up: str  #: without given poses, the `Upright.evidence`; else empty

    def state_dict(self) -> State:
        counts = {"closures": self.closures, "jumps": self.jumps, "depth": self.depth}
        values = {"placed": self.placed, "seen": self.seen, "up": self.up, **counts}
        return {key: np.array(value) for key, value in values.items()}

    @classmethod
    def of(cls, state: State) -> Findings:
        counts = int(state["closures"]), int(state["jumps"]), float(state["depth"])
        return cls(state["placed"], state["seen"], *counts, str(state["up"]))


class TrackedPath:
    """Keeps each frame's pose relative to its keyframe, so that later closures move it too."""

    def __init__(self, min_constraint: float = 0.005, posed: bool = True) -> None:
        self.estimator, self._posed = Estimator(min_constraint), posed
        self._relative: list[Array] = []
        self._marks: list[tuple[int, ...]] = []  # keyframe, measured, predicted, held out

    def add(self, frame: Frame, held_out: bool = False) -> Estimate:
        estimator = self.estimator
        estimate = (estimator.locate if held_out else estimator.track)(frame, self._posed)
        self._relative.append(estimate.relative if estimate.keyframe >= 0 else frame.pose)
        usable = estimate.measured or estimate.status != "lost"
        self._marks.append((estimate.keyframe, usable, estimate.status == "predicted", held_out))
        return estimate

    def finish(self) -> tuple[Array, Findings]:
        """(N, 4, 4) tracked poses. Of islands that were never joined, the longest is the map.

        The world is that of the first given pose, or else has z up.
        """
        estimator, atlas = self.estimator, self.estimator.atlas
        estimator.finish()
        keyframes, *flags = np.array(self._marks, int).T
        usable, predicted, held_out = np.array(flags, bool)
        # Keyframe -1 stands for the world, on the first island.
        path = np.concatenate([atlas.graph.poses, [np.eye(4)]])[keyframes] @ self._relative
        islands = np.append(atlas.graph.islands, 0)[keyframes]
        main = np.bincount(islands[usable & ~held_out], minlength=1).argmax()
        placed, up = usable & (islands == main), ""
        members = np.flatnonzero(atlas.graph.islands == main)
        if not self._posed and len(members):
            upright = find_up([atlas.keyframes[k] for k in members], atlas.graph.poses[members])
            path, up = upright.motion @ path, upright.evidence
        depth = float(np.median(atlas.depths)) if len(members) else 1.0
        seen = placed & ~predicted & ~held_out
        return path, Findings(placed, seen, estimator.closures, estimator.jumps, depth, up)

    def state_dict(self) -> State:
        own = {"relative": np.array(self._relative), "marks": np.array(self._marks, int)}
        return own | nest("estimator", self.estimator.state_dict())

    def restore(self, state: State) -> None:
        self._relative, self._marks = list(state["relative"]), list(map(tuple, state["marks"]))
        self.estimator.restore(unnest("estimator", state))


def fit_rigidly(found: Array, reference: Array) -> tuple[float, float]:
    """The RMS distance of two sets of (N, 3) positions after a rigid fit; their ratio in size."""
    found, reference = found - found.mean(0), reference - reference.mean(0)
    left, _, right = np.linalg.svd(reference.T @ found)
    turn = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
    error = np.sqrt(((found @ turn.T - reference) ** 2).sum(1).mean())
    return float(error), float((np.linalg.norm(found) + 1e-6) / (np.linalg.norm(reference) + 1e-6))
