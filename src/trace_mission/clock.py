"""Mission time: planning plus mapping plus motion."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Literal, Protocol

import numpy as np
from numba.core import event

from trace_core.arrays import State
from trace_mission.settings import Settings

Account = Literal["plan", "map", "move"]

#: What the modelled clock charges, in seconds. The cost of a training view is a setting.
PLAN_SECONDS = 0.2
VOXEL_UPDATE_SECONDS = 0.003

_compiling = event.TimingListener()
event.register("numba:compiler_lock", _compiling)


def working_time() -> float:
    """Seconds on a steady clock that stands still while kernels are compiled or loaded."""
    return time.perf_counter() - (_compiling.duration if _compiling.done else 0.0)


class Trainable(Protocol):
    """The surfel map, as the clock sees it."""

    @property
    def training_views(self) -> float: ...

    def train(self, views: float, stop: Callable[[], bool] | None = None) -> object: ...


class Clock:
    """Charges work at its real duration (measured) or at fixed costs (modelled).

    Where computing overlaps motion, each second of motion leaves a second to `spare`. Work is
    paid from that first, and whatever is left of it when the robot halts is lost.
    """

    def __init__(self, settings: Settings, timer: Callable[[], float] = working_time) -> None:
        self.seconds: dict[str, float] = {"plan": 0.0, "map": 0.0, "move": 0.0}
        self.spare = 0.0
        self._modelled = settings.mission.clock == "modelled"
        self._view_seconds = settings.mission.view_seconds
        self._overlaps = settings.surfels.train_while_moving
        self._timer = timer
        self._began = time.monotonic()

    @property
    def now(self) -> float:
        """Seconds of mission time."""
        return sum(self.seconds.values())

    @property
    def wall(self) -> float:
        """Real seconds since the start, with those of the runs that this one resumes."""
        return time.monotonic() - self._began

    def move(self, seconds: float) -> None:
        self.seconds["move"] += seconds
        if self._overlaps:
            self.spare += seconds

    def spend(self, account: Account, seconds: float) -> None:
        """Charge work of a known duration."""
        overlapped = min(self.spare, seconds)
        self.spare -= overlapped
        self.seconds[account] += seconds - overlapped

    def planning(self) -> AbstractContextManager[None]:
        """Charge one plan."""
        return self._charging("plan", lambda: PLAN_SECONDS)

    def gating(self) -> AbstractContextManager[None]:
        """Charge the gate's checks, which the modelled costs of plan and voxel update include."""
        return self._charging("plan", lambda: 0.0)

    def sensing(self) -> AbstractContextManager[None]:
        """Charge one voxel update."""
        return self._charging("map", lambda: VOXEL_UPDATE_SECONDS)

    def training(self, surfels: Trainable) -> AbstractContextManager[None]:
        """Charge work on the surfel map."""
        before = surfels.training_views
        return self._charging("map", lambda: (surfels.training_views - before) * self._view_seconds)

    def train_while_moving(
        self, surfels: Trainable, stop: Callable[[], bool] = lambda: False
    ) -> None:
        """Train for what is spare of the motion just made, or until `stop()`. The robot halts."""
        if self.spare > 0:
            deadline = self._timer() + self.spare
            with self.training(surfels):
                if self._modelled:
                    surfels.train(self.spare / self._view_seconds, stop)
                else:
                    surfels.train(np.inf, lambda: stop() or self._timer() >= deadline)
        self.spare = 0.0

    def state_dict(self) -> State:
        return {
            name: np.array(value) for name, value in {**self.seconds, "wall": self.wall}.items()
        }

    def restore(self, state: State) -> None:
        self.seconds = {account: float(state[account]) for account in self.seconds}
        self._began = time.monotonic() - float(state["wall"])

    @contextmanager
    def _charging(self, account: Account, modelled: Callable[[], float]) -> Iterator[None]:
        began = self._timer()
        yield
        self.spend(account, modelled() if self._modelled else self._timer() - began)
