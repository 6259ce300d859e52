"""A camera's mounting and the delay of its images, estimated while the robot is under way."""

from collections import deque

import numpy as np

from trace_core import poses
from trace_core.arrays import Array, State
from trace_core.robot import Robot
from trace_mapping.tracking import twists
from trace_mapping.tracking.atlas import Atlas
from trace_mapping.tracking.estimator import Estimate, Estimator
from trace_mapping.tracking.hand_eye import HandEye, fit_hand_eye
from trace_mapping.tracking.mounting import Interpolated, Mounting, fit_mounting
from trace_mapping.tracking.views import NORMAL

_WINDOW = 1500  #: frames that a fit rests on, at most
_FRESH = 0.25  #: share of them that must be new for another fit
_SUDDEN = 0.08  #: metres or radians by which a step differs from the last if the poses jumped
_FLOOR_BAND, _FLOOR_RANGE = 0.1, 2.5  #: metres from its stated level, and from the camera
_FLOOR_POINTS, _FLOOR_VIEWS = 50, 8  #: at least: of a keyframe, and keyframes
_NEGLIGIBLE_RISE = 0.005


class Calibration:
    """Corrects given poses by `mounting`, which `refit` improves.

    Motion on a level floor cannot show the camera's height. For a walker, the floor's depth does.
    Unless it is `cautious`, each fit is taken, however little it stands out from the noise.
    """

    def __init__(
        self, robot: Robot | None = None, delay: float = 0.0, cautious: bool = True
    ) -> None:
        self.mounting, self._cautious = Mounting(delay=delay), cautious
        self._floor: float | None = None
        self._pivot = np.zeros(3)  # the body's origin, in the camera's frame
        if robot and robot.planar:
            self._pivot = poses.invert(robot.camera_poses(np.zeros(len(robot.state_names))))[:3, 3]
            self._floor = float(body.lower[2]) if (body := robot.body_box()) else None
        # Rows of the time, the estimator's keyframe (-1 if the images failed), and two flat poses:
        # the given one, and the one in that keyframe's frame.
        self._rows: deque[Array] = deque(maxlen=_WINDOW)
        self._fresh = 0

    def apply(self, time: float, given: Array) -> Array:
        """The camera's (4, 4) pose for an image, from the one that was given for its stamp."""
        if self._rows and time < self._rows[-1][0]:
            self._rows.clear()
        if self._rows and time == self._rows[-1][0]:
            self._rows.pop()
        self._rows.append(np.concatenate([(time, -1), given.ravel(), np.eye(4).ravel()]))
        self._fresh += 1
        motion, delay = self.mounting
        return np.asarray((self._earlier(delay) if delay else given) @ motion)

    def note(self, estimate: Estimate) -> None:
        """Take what the images said of the frame that was last given to `apply`."""
        if estimate.status == "tracked":
            self._rows[-1][1], self._rows[-1][18:] = estimate.keyframe, estimate.relative.ravel()

    def refit(self, estimator: Estimator) -> Array | None:
        """Fit what error is left, now and then. Returns the (4, 4) change of mounting, if any."""
        if self._fresh <= _FRESH * len(self._rows) * self._cautious:
            return None
        self._fresh, (motion, delay), left = 0, self.mounting, Mounting()
        times, keyframes, given, relative = _columns(np.array(self._rows))
        if not estimator.trusts_given and (seen := keyframes >= 0).any():
            tracked = estimator.keyframe_poses[keyframes[seen]] @ relative[seen]
            stated = times + delay, given @ motion
            left = fit_mounting(times[seen], tracked, *stated, self._pivot, self._cautious)
        change = left.motion
        if self._floor is not None:
            # A trot seems to show the height, but a rolling shutter's errors keep step with it.
            up, shift = given[:, 2, :3].mean(0), change[:3, 3]
            level = poses.compose(change[:3, :3], shift - up * (up @ shift) / (up @ up))
            sole = poses.transform(poses.invert(motion), self._pivot)
            change = _height_error(estimator.atlas, sole, self._floor) @ level
        self.mounting = Mounting(motion @ change, delay + left.delay)
        return None if np.array_equal(change, np.eye(4)) else change

    def hand_eye(self, estimator: Estimator) -> HandEye | None:
        """For a fixed base: the best estimate from the recent frames, however small the error."""
        if not self._rows:
            return None
        times, keyframes, given, relative = _columns(np.array(self._rows))
        seen = keyframes >= 0
        tracked = estimator.atlas.graph.poses[keyframes[seen]] @ relative[seen]
        return fit_hand_eye(times[seen], tracked, times, given)

    def state_dict(self) -> State:
        numbers = np.array([self.mounting.delay, self._fresh])
        return {"motion": self.mounting.motion, "numbers": numbers, "rows": np.array(self._rows)}

    def restore(self, state: State) -> None:
        delay, fresh = state["numbers"].tolist()
        self.mounting, self._fresh = Mounting(state["motion"], delay), int(fresh)
        self._rows = deque(state["rows"].copy(), _WINDOW)

    def _earlier(self, delay: float) -> Array:
        """The given pose so many seconds before the newest; across a jump, the newest itself."""
        rows, time, count = self._rows, self._rows[-1][0] - delay, 1
        while count < len(rows) and rows[-count][0] > time:
            count += 1
        times, _, path, _ = _columns(
            np.array([rows[i] for i in range(-len(rows), 0)[-count - 2 :]])
        )
        if len(path) < 3:
            return np.asarray(path[-1])
        steps = twists.between(path[:-1], path[1:])
        sizes = twists.sizes(steps)
        reversal = 2 * np.minimum(sizes[:-1], sizes[1:])  # To turn back at once is no jump.
        if (twists.sizes(np.diff(steps, axis=0)) > _SUDDEN + reversal).any():
            return np.asarray(path[-1])
        if delay < 0:
            ahead = min(-delay / (times[-1] - times[-2]), 3)
            return np.asarray(path[-1] @ twists.to_motion(ahead * steps[-1]))
        return np.asarray(Interpolated(times, path)(np.array([time]))[0])


def _columns(rows: Array) -> tuple[Array, Array, Array, Array]:
    given, relative = rows[:, 2:].reshape(-1, 2, 4, 4).swapaxes(0, 1)
    return rows[:, 0], rows[:, 1].astype(int), given, relative


def _height_error(atlas: Atlas, sole: Array, floor: float) -> Array:
    """The (4, 4) lift of the camera that puts the latest keyframes' floor under the robot's feet.

    Those are `floor` metres above the (3,) point `sole` of the camera's frame.
    """
    rises, levels = [], atlas.graph.levels[-60:]
    for keyframe, pose in zip(atlas.keyframes[-60:], levels, strict=True):
        seen = keyframe.points[0]
        points = seen[:, :3] @ pose[:3, :3].T + (0, 0, -pose[2, :3] @ sole - floor)
        level = seen[:, NORMAL : NORMAL + 3] @ pose[2, :3] > 0.95
        points = points[level & (seen[:, 2] < _FLOOR_RANGE) & (np.abs(points[:, 2]) < _FLOOR_BAND)]
        if len(points) >= _FLOOR_POINTS:
            # A plane, since the pose's tilt may be off, and its height under the camera.
            terms = np.column_stack([points[:, :2], np.ones(len(points))])
            rises.append(-np.linalg.lstsq(terms, points[:, 2], rcond=None)[0][2])
    if len(rises) < _FLOOR_VIEWS:
        return np.eye(4)
    rise = np.median(rises)
    doubt = 2 * np.median(np.abs(rises - rise)) / np.sqrt(len(rises))
    clear = abs(rise) > max(_NEGLIGIBLE_RISE, 4 * doubt)
    return poses.compose(np.eye(3), clear * rise * levels[:, 2, :3].mean(0))
