"""Where a simulated robot and its camera have truly been."""

import bisect

import cv2
import numpy as np

from trace_core import poses
from trace_core.arrays import Array, State
from trace_core.simulated import Whereabouts

_KEPT = 20_000  #: entries, at least: a few minutes of control steps
_STORED = 100  #: entries in a checkpoint, which outlast any image's delay


class Trail:
    """Whereabouts at rising times in seconds. Beyond its ends the robot stands."""

    def __init__(self) -> None:
        self._times: list[float] = []
        self._entries: list[Whereabouts] = []

    @property
    def now(self) -> float:
        """The time of the latest entry."""
        return self._times[-1]

    @property
    def latest(self) -> Whereabouts:
        return self._entries[-1]

    def add(self, time: float, where: Whereabouts) -> None:
        """It replaces the entries that are not earlier."""
        later = bisect.bisect_left(self._times, time)
        first = _KEPT if later > 2 * _KEPT else 0
        del self._times[later:], self._entries[later:], self._times[:first], self._entries[:first]
        self._times.append(time)
        self._entries.append(where)

    def clear(self) -> None:
        self._times.clear()
        self._entries.clear()

    def state_dict(self) -> State:
        entries = self._entries[-_STORED:]
        return {
            "times": np.array(self._times[-_STORED:]),
            "states": np.array([entry.state for entry in entries]),
            "cameras": np.array([entry.camera for entry in entries]),
        }

    def restore(self, state: State) -> None:
        """An older checkpoint has none, as its robot is at rest."""
        if state:
            self._times = state["times"].tolist()
            self._entries = list(map(Whereabouts, state["states"], state["cameras"]))

    def at(self, times: Array) -> tuple[Array, Array]:
        """(N, D) states and (N, 4, 4) camera poses at (N,) times."""
        states, cameras = zip(*map(self._at, times.tolist()), strict=True)
        return np.array(states), np.array(cameras)

    def _at(self, time: float) -> Whereabouts:
        later = bisect.bisect_right(self._times, time)
        if later in (0, len(self._times)):
            return self._entries[max(later - 1, 0)]
        start, end = self._times[later - 1 : later + 1]
        a, b = self._entries[later - 1 : later + 1]
        share, turn = (time - start) / (end - start), a.camera[:3, :3]
        # OpenCV takes a twentieth of SciPy's time, and this is asked for every frame.
        turn = turn @ cv2.Rodrigues(share * cv2.Rodrigues(turn.T @ b.camera[:3, :3])[0])[0]
        position = a.camera[:3, 3] + share * (b.camera - a.camera)[:3, 3]
        return Whereabouts(a.state + share * (b.state - a.state), poses.compose(turn, position))
