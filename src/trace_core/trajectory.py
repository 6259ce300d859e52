"""What a planner proposes, and the timed motion that a robot makes of it."""

from dataclasses import dataclass, field

import numpy as np

from trace_core.arrays import Array, State

#: Consecutive states of a trajectory put the camera at most this far apart.
MAX_STEP_M = 0.05
MAX_STEP_RAD = 0.1


@dataclass(frozen=True, eq=False)
class Plan:
    """One horizon.

    Attributes:
        waypoints: (K + 1, D) robot states, the current one first. Angles are not wrapped: the
            robot turns by their difference.
        views: (K + 1,) bool, the waypoints whose frames become keyframes; None for all.
        costs: each cost term's final value, by name.
        senses_in_transit: False if only keyframes may enter the maps. The gate's space is
            updated from every frame regardless.
        overlaps: True if its planner can plan the next horizon before this one has ended, and
            before its keyframes have surfels. See `MapSnapshot.ahead`.
    """

    waypoints: Array
    views: Array | None = None
    costs: dict[str, float] = field(default_factory=dict)
    senses_in_transit: bool = True
    overlaps: bool = False


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Closely spaced robot states, joined by straight lines in state space.

    Attributes:
        states: (N, D), the current state first.
        times: (N,) seconds from the first state.
        keyframes: (N,) bool, the states whose frames go to the surfel map.
        speed_scale: the share of the robot's top speeds that it is timed for. A driver that adds
            feedback keeps within that too.
    """

    states: Array
    times: Array
    keyframes: Array
    speed_scale: float = 1.0

    def __len__(self) -> int:
        return len(self.states)

    @property
    def duration(self) -> float:
        return float(self.times[-1])

    def slowed(self, scale: float) -> "Trajectory":
        """The same path at `scale` times the speed."""
        if scale == 1:
            return self
        return Trajectory(self.states, self.times / scale, self.keyframes, self.speed_scale * scale)

    def after(self, index: int) -> "Trajectory":
        """What is left at state `index`, whose own keyframe has been taken."""
        times, keyframes = self.times[index:] - self.times[index], self.keyframes[index + 1 :]
        return Trajectory(self.states[index:], times, np.pad(keyframes, (1, 0)), self.speed_scale)

    def then(self, other: "Trajectory") -> "Trajectory":
        """Followed by another, which begins at its last state. Each keeps its timing."""
        keyframes = np.concatenate([self.keyframes, other.keyframes[1:]])
        keyframes[len(self) - 1] |= other.keyframes[0]
        times = np.concatenate([self.times, self.duration + other.times[1:]])
        return Trajectory(np.vstack([self.states, other.states[1:]]), times, keyframes)

    def state_dict(self) -> State:
        return {"states": self.states, "times": self.times, "keyframes": self.keyframes}
