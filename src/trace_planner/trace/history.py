"""What the last plan was expected to show, compared with what was observed."""

import numpy as np

from trace_core.arrays import Array, State, nest
from trace_core.snapshot import MapSnapshot
from trace_planner.trace.information_model import InformationModel, Targets

#: A view that should gain this share of a target has looked at it.
_LOOKED = 0.5
#: A keyframe counts as the nearest planned view within this share of the closest useful range, and
#: within these radians of its optical axis. A real robot does not take a view exactly as planned.
_SAME_PLACE, _SAME_AIM = 0.25, 0.2
_TARGET_KEYS = "points", "normals", "kinds", "worth", "useless"  #: in a checkpoint


class ObservationHistory:
    """Holds a plan's camera poses, its keyframes, and the targets that those were to show."""

    def __init__(self, information: InformationModel) -> None:
        self._information = information
        self._poses, self._views = np.zeros((0, 4, 4)), np.zeros(0, int)
        points, numbers = np.zeros((0, 3)), np.zeros(0, int)
        self._watched = Targets(points, points, numbers, numbers, numbers)
        self._watched_at = numbers

    @property
    def start(self) -> Array:
        """(1, 3) where the camera stood when it last planned, or (0, 3) without such a plan."""
        return self._poses[:1, :3, 3]

    def expect(self, poses: Array, views: Array, targets: Targets, shares: Array) -> None:
        """Note (N, 4, 4) poses, whose (V,) `views` should gain (V, T) `shares` of the targets."""
        self._poses, self._views = poses, views
        looked = shares > _LOOKED
        watched = np.flatnonzero(looked.any(0))
        self._watched, self._watched_at = targets.take(watched), views[looked.argmax(0)[watched]]

    def update(self, snapshot: MapSnapshot) -> None:
        """Credit the keyframes that were taken, and review the targets of the views among them."""
        if not self._information.begin(snapshot):  # The first map's surfels hold its keyframes.
            self._information.absorb(snapshot)
        if len(self._poses) and len(snapshot.keyframe_poses):
            looked = np.isin(self._watched_at, self._views_taken(snapshot.keyframe_poses))
            self._information.review(snapshot, self._watched.take(looked))
        self._poses = self._poses[:0]

    def _views_taken(self, keyframes: Array) -> Array:
        """Indices into the plan's poses, of the views that (N, 4, 4) keyframes stand for."""
        offsets = keyframes[:, None, :3] - self._poses[self._views, :3]
        aim, place = np.moveaxis(np.linalg.norm(offsets[..., 2:], axis=2), -1, 0)
        apart = np.maximum(aim / _SAME_AIM, place / (_SAME_PLACE * self._information.closest))
        return self._views[apart.argmin(1)[apart.min(1) < 1]]

    def state_dict(self) -> State:
        own = {"poses": self._poses, "views": self._views, "watched_at": self._watched_at}
        return own | nest("watched", dict(zip(_TARGET_KEYS, self._watched, strict=True)))

    def restore(self, state: State) -> None:
        self._poses, self._views = state["poses"], state["views"]
        self._watched = Targets(*(state[f"watched.{key}"] for key in _TARGET_KEYS))
        self._watched_at = state["watched_at"]
