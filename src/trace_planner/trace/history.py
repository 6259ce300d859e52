"""What the last plan promised, to be compared with what became of it."""

from __future__ import annotations

import numpy as np

from trace_core.arrays import Array, State, nest
from trace_core.snapshot import MapSnapshot
from trace_planner.trace.information_model import InformationModel, Targets

#: A view that should gain this share of a target has looked at it.
_LOOKED = 0.5
_TARGET_KEYS = "points", "normals", "kinds", "worth", "useless"  #: in a checkpoint


class ObservationHistory:
    """Holds a plan's camera poses, its keyframes, and the targets that those were to show."""

    def __init__(self, information: InformationModel) -> None:
        self._information = information
        self._poses, self._views = np.zeros((0, 4, 4)), np.zeros(0, int)
        points, numbers = np.zeros((0, 3)), np.zeros(0, int)
        self._watched = Targets(points, points, numbers, numbers, numbers)
        self._watched_at = numbers

    def promise(self, poses: Array, views: Array, targets: Targets, shares: Array) -> None:
        """Note (N, 4, 4) poses, whose (V,) `views` should gain (V, T) `shares` of the targets."""
        self._poses, self._views = poses, views
        looked = shares > _LOOKED
        watched = np.flatnonzero(looked.any(0))
        self._watched, self._watched_at = targets.take(watched), views[looked.argmax(0)[watched]]

    def settle(self, snapshot: MapSnapshot, here: Array) -> Array:
        """Account for the plan as far as the (4, 4) pose `here`. Returns the (N, 3) way there."""
        self._information.begin(snapshot)
        poses, self._poses = self._poses, self._poses[:0]
        if len(poses):
            poses = poses[: np.abs(poses - here).sum((1, 2)).argmin() + 1]
            self._information.credit(snapshot.space, poses[self._views[self._views < len(poses)]])
            self._information.review(snapshot, self._watched.take(self._watched_at < len(poses)))
        return np.vstack([poses[:, :3, 3], here[:3, 3]])

    def state_dict(self) -> State:
        own = {"poses": self._poses, "views": self._views, "watched_at": self._watched_at}
        return own | nest("watched", dict(zip(_TARGET_KEYS, self._watched, strict=True)))

    def restore(self, state: State) -> None:
        self._poses, self._views = state["poses"], state["views"]
        self._watched = Targets(*(state[f"watched.{key}"] for key in _TARGET_KEYS))
        self._watched_at = state["watched_at"]
