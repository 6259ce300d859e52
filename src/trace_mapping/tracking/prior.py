"""What the next step will be, from the camera's velocity or from given poses."""

import numpy as np

from trace_core.arrays import Array, State
from trace_mapping.tracking import twists
from trace_mapping.tracking.alignment import Belief, Fit

#: Each pair is in metres and radians. A hand's acceleration, per second squared:
_ACCELERATION = np.array([2.0, 6.0])
_SPEED = np.array([1.0, 1.5])  #: per second, of a camera that is lost
_JITTER = np.array([0.01, 0.015])
_USUAL_INTERVAL = 0.1  #: seconds, where frames carry no times
#: Odometry's error per root of the way, before anything is known and at the least.
_AT_FIRST, _AT_BEST = np.array([0.03, 0.02]), np.array([0.002, 0.001])
_LATE = 0.03  #: seconds by which images and given poses may be out of step
_ODD = 3.0  #: times the usual error: a greater one teaches no more than that
_MEMORY = 20.0  #: metres and radians of way over which evidence fades


class MotionPrior:
    """Predicts steps, and learns from the images how far given poses can be trusted."""

    def __init__(self) -> None:
        self._velocity = np.zeros(6)  # a twist per second
        self._noise = np.append(0.3 * _AT_FIRST**2, 0.3)  # summed squared errors, and their way
        self._bias = np.append(np.zeros(6), 2.0)  # summed errors, and their way forward

    def coast(self, seconds: float, lost: bool = False) -> Belief:
        """The step of a camera that keeps its velocity."""
        seconds = seconds if seconds > 0 else _USUAL_INTERVAL
        doubt = _SPEED * seconds
        doubt = 3 * doubt if lost else np.minimum(_ACCELERATION * seconds**2, doubt)
        step = twists.to_motion(self._velocity * min(seconds, 0.5))
        return Belief(step, twists.spread(*_JITTER + doubt))

    def follow(self, given: Array, checked: bool = True) -> Belief:
        """The true step, from the (4, 4) one between two given poses, less its steady drift.

        Where it is not `checked` by an image, even odometry that has been good may slip.
        """
        twist = twists.to_twist(given)
        least = _AT_BEST if checked else _AT_FIRST / 3
        variance = np.maximum(self._noise[:2] / self._noise[2], least**2) * _way(twist)
        step = twists.to_motion(twist) @ twists.to_motion(self._bias[:6] / self._bias[6] * twist[2])
        return Belief(step, twists.spread(*2 * np.sqrt(variance)))

    def mistimed(self, step: Belief, seconds: float) -> Belief:
        """A given step with the doubt that a late image adds where the velocity changes."""
        change = twists.between(self.coast(seconds).pose, step.pose)
        error = change * _LATE / max(seconds, _LATE)
        return Belief(step.pose, step.covariance + np.outer(error, error))

    def moved(self, step: Array | None, seconds: float) -> None:
        """Note the (4, 4) step that was found, or that none was."""
        if step is None:
            self._velocity = self._velocity / 2
        else:
            self._velocity = twists.to_twist(step) / (seconds if seconds > 0 else _USUAL_INTERVAL)

    def judge(self, given: Array, step: Array, fit: Fit) -> None:
        """Learn from a given (4, 4) step and the true one, unless the images left that open."""
        if np.linalg.eigvalsh(fit.information)[0] < 0.02**-2:
            return
        twist = twists.to_twist(given)
        way, expected = _way(twist), self.follow(given)
        surprise = twists.sizes(twists.between(expected.pose, step)) ** 2 / 3
        most = _ODD**2 * np.diag(expected.covariance)[::3] / 4
        fading = np.exp(-way / _MEMORY)
        self._noise = fading * self._noise + np.append(np.minimum(surprise, most), way)
        walks = twist[2] > twists.sizes(twist)[1] / 2  # and does not turn on the spot
        if walks and (surprise < most).all():
            self._bias = fading * self._bias + np.append(twists.between(given, step), twist[2])

    def state_dict(self) -> State:
        return {"velocity": self._velocity, "noise": self._noise, "bias": self._bias}

    def restore(self, state: State) -> None:
        self._velocity, self._noise, self._bias = state["velocity"], state["noise"], state["bias"]


def _way(twist: Array) -> float:
    return float(twists.sizes(twist).sum()) + 0.005
