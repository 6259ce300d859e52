"""What a mission has done: the executed track, and one entry for each horizon."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from trace_core import poses
from trace_core.arrays import Array, State

#: Where a horizon's plan comes from: the opening look-around, the planner, the gate's recovery,
#: the way to a view that the operator has asked for, or the way home.
Step = Literal["look", "plan", "recover", "visit", "home"]


class MotionOutcome(NamedTuple):
    """Seconds of motion that a horizon asked for, and those of them that the gate refused."""

    planned_s: float = 0.0
    refused_s: float = 0.0


class Growth(NamedTuple):
    """A horizon's keyframes and new surfels, and the map's totals after it."""

    keyframes: int = 0
    new_surfels: int = 0
    surfels: int = 0
    training_views: float = 0.0
    mapped: float | None = None  #: the share of the box, where there are voxels to tell


@dataclass
class HorizonEntry:
    """One entry of `history.json`, whose keys are these fields' names.

    Time, its split, path and turning are totals so far.
    """

    step: Step
    time: float
    seconds: dict[str, float]
    path_m: float
    turning_rad: float
    planned_s: float
    refused_s: float
    keyframes: int
    new_surfels: int
    surfels: int
    training_views: float
    costs: dict[str, float] = field(default_factory=dict)
    psnr: float | None = None
    mapped: float | None = None
    ergodic_metric: float | None = None


class Record:
    """Times in mission seconds, (4, 4) camera poses and (D,) robot states, in the inner frame."""

    def __init__(self) -> None:
        self.times: list[float] = []
        self.poses: list[Array] = []
        self.states: list[Array] = []
        self.horizons: list[HorizonEntry] = []
        self.views: list[int] = []  #: the lines of the track at which keyframes were taken

    def visit(self, time: float, pose: Array, state: Array | None = None) -> None:
        """Add one line to the track. A recording has no robot, and so no state."""
        self.times.append(float(time))
        self.poses.append(np.array(pose, np.float64))
        self.states.append(np.array(() if state is None else state, np.float64))

    def close(
        self,
        step: Step,
        seconds: dict[str, float],
        growth: Growth,
        motion: MotionOutcome | None = None,
        costs: dict[str, float] | None = None,
    ) -> None:
        """End a horizon, with the clock's `seconds` by account."""
        finite = {name: float(cost) for name, cost in (costs or {}).items() if np.isfinite(cost)}
        totals = sum(seconds.values()), dict(seconds), *self.travelled()
        figures = (motion or MotionOutcome())._asdict() | growth._asdict()
        self.horizons.append(HorizonEntry(step, *totals, **figures, costs=finite))

    def travelled(self) -> tuple[float, float]:
        """The camera's path in metres and its turning in radians."""
        distance, angle = poses.steps(np.reshape(self.poses, (-1, 4, 4)))
        return float(distance.sum()), float(angle.sum())

    @property
    def count(self) -> int:
        """The horizons so far, without the look-around and the way home."""
        return sum(horizon.step not in ("look", "home") for horizon in self.horizons)

    def history(self) -> list[dict[str, object]]:
        """The horizons as plain JSON values."""
        entries = [asdict(entry) for entry in self.horizons]
        return json.loads(json.dumps(entries, default=lambda number: number.item()))

    def state_dict(self) -> State:
        track: dict[str, list[Any]] = {
            "times": self.times,
            "poses": self.poses,
            "states": self.states,
        }
        track["views"] = self.views
        arrays = {key: np.array(values) for key, values in track.items()}
        return {**arrays, "horizons": np.frombuffer(json.dumps(self.history()).encode(), np.uint8)}

    def restore(self, state: State) -> None:
        self.times = state["times"].tolist()
        self.poses, self.states = list(state["poses"]), list(state["states"])
        self.views = [int(line) for line in state.get("views", ())]
        self.horizons = [HorizonEntry(**entry) for entry in json.loads(state["horizons"].tobytes())]
