"""Correcting drifting poses against the surfaces seen so far: point-to-plane ICP."""

import numpy as np
from scipy.spatial.transform import Rotation

from trace_core import poses
from trace_core.arrays import Array, State, nest, unnest
from trace_core.camera import Frame
from trace_mapping.sensing.drift import Drift
from trace_mapping.sensing.patches import Patches, PatchModel, fit_patches
from trace_mapping.sensing.settings import TrackingSettings

#: Per iteration, the distance from the model at which a patch counts half, in cells.
_TOLERANCES = (1 / 2, 1 / 4, 1 / 8, 1 / 8)
#: A view is corrected only if this many of its patches, and this share, match the model.
_MIN_MATCHES, _MIN_OVERLAP = 50, 0.15
#: A walker's expected pose counts as up to this share of the view. It steadies weak directions.
_TRUST = 0.02


class Tracker:
    """Keeps `correction`, the (4, 4) motion from the given poses' world into the map's.

    The first frame anchors the map. With `planar`, only x, y and yaw are corrected, and
    their steady drift is learnt, so that it is also undone along a bare wall.
    """

    def __init__(self, settings: TrackingSettings, planar: bool = False) -> None:
        self.correction = np.eye(4)
        self._settings = settings
        self._model = PatchModel(settings.cell)
        self._free = [0, 1, 5] if planar else list(range(6))
        self._drift = Drift() if planar else None

    def track(self, frame: Frame) -> Array:
        """The frame's corrected (4, 4) pose. Its surfaces join the model."""
        patches = fit_patches(frame.depth, frame.camera)
        pose = stated = self.correction @ frame.pose
        if self._drift:
            step = self._drift.expected(stated)
            self.correction, pose = step @ self.correction, step @ pose
        expected = pose
        sample = Patches(patches.points[::2], patches.normals[::2])
        for tolerance in _TOLERANCES:
            step = self._step(sample.transformed(pose), pose, expected, tolerance)
            self.correction, pose = step @ self.correction, step @ pose
        self._model.add(patches.transformed(pose))
        if self._drift:
            self._drift.learn(stated, pose)
        return pose

    def state_dict(self) -> State:
        drift = nest("drift", self._drift.state_dict()) if self._drift else {}
        return {"correction": self.correction, **nest("model", self._model.state_dict()), **drift}

    def restore(self, state: State) -> None:
        self.correction = state["correction"]
        self._model.restore(unnest("model", state))
        if self._drift:
            self._drift.restore(unnest("drift", state))

    def _step(self, seen: Patches, pose: Array, expected: Array, tolerance: float) -> Array:
        """One Gauss-Newton step for world patches seen from `pose`, as a (4, 4) motion."""
        matched, model = self._model.match(seen)
        if matched.sum() < max(_MIN_MATCHES, _MIN_OVERLAP * len(matched)):
            return np.eye(4)
        points, centre = seen.points[matched], pose[:3, 3]
        residual = np.einsum("ni,ni->n", points - model.points, model.normals)
        # Turns are scaled by the view's range, so that all six unknowns are lengths.
        arms = points - centre
        reach = np.sqrt(np.mean(arms**2) * 3)
        jacobian = np.hstack([model.normals, np.cross(arms, model.normals) / reach])[:, self._free]

        # Move only in the directions that enough of the view resists.
        strengths, directions = np.linalg.eigh(jacobian.T @ jacobian / len(points))
        directions = directions[:, strengths > self._settings.min_constraint]
        slopes = jacobian @ directions
        weights = 1 / (1 + (residual / (tolerance * self._settings.cell)) ** 2)
        weighted = slopes.T * weights / weights.sum()
        trust = _TRUST * self._drift.confidence if self._drift else 0.0
        back = Rotation.from_matrix(expected[:3, :3] @ pose[:3, :3].T).as_rotvec() * reach
        to_expected = np.append(expected[:3, 3] - centre, back)[self._free] @ directions
        amounts = np.linalg.solve(
            weighted @ slopes + trust * np.eye(len(weighted)),
            trust * to_expected - weighted @ residual,
        )
        twist = np.zeros(6)
        twist[self._free] = directions @ amounts
        turn = Rotation.from_rotvec(twist[3:] / reach).as_matrix()
        return poses.compose(turn, centre + twist[:3] - turn @ centre)
