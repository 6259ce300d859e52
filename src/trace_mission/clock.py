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

#: A plan is begun so many times as early as recent ones needed, and so many seconds earlier still.
_LEAD_FACTOR, _LEAD_SECONDS = 1.1, 0.1
#: The share of a slow plan's excess that is still expected of each later one.
_PLAN_MEMORY = 0.8
#: Frames are never expected to leave less than this share of a motion for other work.
_LEAST_SPARE = 0.1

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

    Where computing overlaps motion, each second of motion leaves one second of all the threads to
    `spare`. That pays for frames and the gate first, then for what is `owed`, then for training.
    The robot stands for work that it does not cover. Whatever is left at a horizon's end is lost.
    """

    def __init__(self, settings: Settings, timer: Callable[[], float] = working_time) -> None:
        self.seconds: dict[str, float] = {"plan": 0.0, "map": 0.0, "move": 0.0}
        self.spare = 0.0
        #: Seconds of work that has been deferred into the next motion.
        self.owed: dict[Account, float] = {"plan": 0.0, "map": 0.0}
        self._deferring = False
        self._moved = 0.0  # seconds, in this horizon
        self._spare_share = 1.0  # of the last horizon's motion
        self._plan_seconds = PLAN_SECONDS  # expected of the next deferred plan
        self._modelled = settings.mission.clock == "modelled"
        self._view_seconds = settings.mission.view_seconds
        self._trains = settings.surfels.train_while_moving
        self._overlaps = self._trains or settings.mission.overlap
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

    @property
    def lead(self) -> float:
        """Seconds of motion before it is needed, at which to begin a plan."""
        return _LEAD_FACTOR * self.motion_for(self._plan_seconds) + _LEAD_SECONDS

    def motion_for(self, work: float) -> float:
        """Seconds of motion in which so many seconds of work should get done."""
        return work / self._spare_share

    def has_planned(self) -> bool:
        """Whether the motion so far has paid for the deferred plan."""
        return self.spare >= self.owed["plan"]

    def has_caught_up(self) -> bool:
        """Whether it has paid for all that was deferred."""
        return self.spare >= sum(self.owed.values())

    def move(self, seconds: float) -> None:
        self.seconds["move"] += seconds
        self._moved += seconds
        if self._overlaps:
            self.spare += seconds

    def spend(self, account: Account, seconds: float) -> None:
        """Charge work of a known duration."""
        if self._deferring:
            self.owed[account] += seconds
            return
        overlapped = min(self.spare, seconds)
        self.spare -= overlapped
        self.seconds[account] += seconds - overlapped

    @contextmanager
    def deferring(self) -> Iterator[None]:
        """Work that is charged meanwhile is `owed`."""
        self._deferring = True
        try:
            yield
        finally:
            self._deferring = False

    def await_plan(self) -> None:
        """The robot stands for as much of the deferred plan as its motion has not paid for."""
        if owed := self.owed["plan"]:
            self.expect_plan(owed)
            paid = min(self.spare, owed)
            self.seconds["plan"] += owed - paid
            # Frames go on drawing from `spare`, so that keeps this share until the horizon's end.
            self.owed = {"plan": 0.0, "map": self.owed["map"] + paid}

    def expect_plan(self, seconds: float) -> None:
        """A deferred plan has taken so long."""
        self._plan_seconds = seconds + _PLAN_MEMORY * max(self._plan_seconds - seconds, 0)

    def catch_up(self) -> None:
        """Pay what is owed. The robot stands for what its motion does not cover."""
        if self._moved > 0:
            self._spare_share, self._moved = max(self.spare / self._moved, _LEAST_SPARE), 0.0
        for account, seconds in self.owed.items():
            self.spend(account, seconds)
        self.owed = dict.fromkeys(self.owed, 0.0)

    def stand(self, seconds: float) -> None:
        """A real robot has stood so long. It has done the rest of what is owed as it moved."""
        for account, owed in self.owed.items():
            self.seconds[account] += min(owed, seconds)
            seconds = max(seconds - owed, 0.0)
        self.owed, self.spare = dict.fromkeys(self.owed, 0.0), 0.0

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
        """End a horizon's motion: catch up, and train for what is then spare, or until `stop()`."""
        self.catch_up()
        if self.spare > 0 and self._trains:
            self.train(surfels, self.spare, stop)
        self.spare = 0.0

    def train(self, surfels: Trainable, seconds: float, stop: Callable[[], bool]) -> None:
        """Train for so many seconds, or until `stop()`."""
        deadline = self._timer() + seconds
        with self.training(surfels):
            if self._modelled:
                surfels.train(seconds / self._view_seconds, stop)
            else:
                surfels.train(np.inf, lambda: stop() or self._timer() >= deadline)

    def state_dict(self) -> State:
        values = self.seconds | {f"owed_{account}": each for account, each in self.owed.items()}
        values |= {
            "wall": self.wall,
            "spare_share": self._spare_share,
            "plan_seconds": self._plan_seconds,
        }
        return {name: np.array(value) for name, value in values.items()}

    def restore(self, state: State) -> None:
        self.seconds = {account: float(state[account]) for account in self.seconds}
        self.owed = {account: float(state.get(f"owed_{account}", 0)) for account in self.owed}
        self._spare_share = float(state.get("spare_share", 1))
        self._plan_seconds = float(state.get("plan_seconds", PLAN_SECONDS))
        self._began = time.monotonic() - float(state["wall"])

    @contextmanager
    def _charging(self, account: Account, modelled: Callable[[], float]) -> Iterator[None]:
        began = self._timer()
        yield
        self.spend(account, modelled() if self._modelled else self._timer() - began)
