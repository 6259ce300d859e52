"""The safety gate: what a planner proposes is checked here, and only what passes is executed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from trace_core import poses
from trace_core.arrays import Array, State
from trace_core.errors import InputError
from trace_core.grid import Box
from trace_core.keep_out import KeepOut
from trace_core.occupancy import REACH, OccupancyGrid
from trace_core.robot import Robot
from trace_core.states import all_corrected
from trace_core.trajectory import MAX_STEP_RAD, Plan, Trajectory
from trace_robots.allowance import Allowance
from trace_robots.settings import GateSettings
from trace_robots.track import Track

#: Metres of margin that a robot already inside its clearance may lose to the field's ripple.
_RIPPLE = 0.003
#: Metres of margin that a body which may be touching must gain for each metre that it moves.
_ESCAPE_SLOPE = 0.1
#: Metres within which a state is on the way back: a little over half a trajectory's step.
_ON_TRACK = 0.03
#: Metres that a robot which lags may slide beyond its way, at most.
_SLIDE = 1.5
#: Metres by which a body may stray towards a keep-out box, however near its way is to that.
_WOBBLE = 0.01
#: A segment that needs more checks than this is refused.
_MAX_PIECES = 2_000


class CheckResult(NamedTuple):
    """How much of a trajectory is safe."""

    count: int  # type: ignore[assignment]  #: its first `count` states pass; at least one does
    blocked: Array | None  #: the (D,) state that was refused, or None if all pass


class Gate:
    """Passes the longest prefix of a trajectory that keeps its clearance in known-free space.

    A robot that finds itself inside its clearance, because of noise or of something newly seen,
    may move so long as it gets no nearer. Backing out along its own track, it need only keep from
    touching. Beyond the clearance, a new motion must keep the margin of the `allowance`.

    The boxes of `keep_out` are enforced by their own geometry, even if the gate is not `enabled`.
    """

    def __init__(self, robot: Robot, settings: GateSettings) -> None:
        self.robot = robot
        self.settings = settings
        self.enabled = settings.enabled
        self.allowance = Allowance(robot)
        self.keep_out: KeepOut | None = None
        self._track = Track(robot)
        self._way_back = np.zeros((0, len(robot.state_names)))
        self._stuck_at = np.zeros(3)
        self._attempts = 0

    def check(
        self, space: OccupancyGrid, trajectory: Trajectory, start: int = 0, stop: int | None = None
    ) -> CheckResult:
        """Check the motion from state `start`, where the robot is, to the end or up to `stop`.

        One that is under way may use up the allowance's margin.
        """
        states = trajectory.states[start:stop]
        pieces = self._pieces(space, states)
        if len(pieces) and (self.enabled or self.keep_out):
            segment = np.repeat(np.arange(len(pieces)), pieces)
            share = np.concatenate([np.arange(1, n + 1) / n for n in pieces])
            swept = states[segment] + share[:, None] * (states[segment + 1] - states[segment])
            spare = self.allowance.margins(states)[segment] * (stop is None)
            checked = np.vstack([states[0], swept])
            safe = self._keeps_out(checked, spare)
            if self.enabled:
                safe &= self._safe(space, checked, spare, self._backs_out(trajectory))
            if not safe.all():
                first = int(safe.argmin())
                return CheckResult(start + int(segment[first]) + 1, swept[first])
        if len(pieces) + 1 < len(states):
            return CheckResult(start + len(pieces) + 1, states[len(pieces)])
        return CheckResult(len(trajectory), None)

    def admit(
        self, space: OccupancyGrid, trajectory: Trajectory, start: int = 0
    ) -> tuple[Trajectory, CheckResult]:
        """The safe prefix of a trajectory, timed to end at rest.

        Up to state `start` it has been admitted before.
        """
        self.check_cells(space)
        result = self.check(space, trajectory, start)
        admitted = self._cut(trajectory, 0, result.count)
        if self.keep_out and self.allowance.coasting:
            # Only the cells around the way are copied, as this holds up a control step.
            reach = np.array([_SLIDE, _SLIDE, space.grid.box.extent[2]])
            around = Box.around(self.robot.place(admitted.states).spheres, reach)
            space = self.keep_out.blocking(self.robot, space.surroundings(around))
        return self.allowance.paced(space, admitted, self.settings.creep_speed), result

    def recheck(
        self, space: OccupancyGrid, trajectory: Trajectory, index: int
    ) -> tuple[Trajectory, CheckResult]:
        """Check a motion under way at state `index`, as far ahead as braking needs.

        If it is blocked, it comes back cut and braking. States and times up to `index` are kept.
        """
        stopping = self.robot.braking_time + self.allowance.coasting
        horizon = trajectory.times[index] + stopping + self.settings.lookahead
        stop = int(np.searchsorted(trajectory.times, horizon)) + 1
        result = self.check(space, trajectory, index, stop)
        return self._cut(trajectory, index, result.count), result

    def strays_to_keep_out(self, state: Array, segment: Array) -> bool:
        """Whether a body at a (D,) state, off a (2, D) segment of its way, is about to enter a box.

        A way that begins within the margin leaves less room to stray than the executor allows.
        """
        if self.keep_out is None:
            return False
        states = np.vstack([state, segment])
        body = Box.around(self.robot.place(state).spheres, self.robot.radii.max())
        distances = self.keep_out.near(body, self.keep_out.margin).distances(self.robot, states)
        planned = distances[1:].min(0)
        least = np.minimum(np.minimum(planned / 2, planned - _WOBBLE), self.keep_out.margin / 3)
        return bool((distances[0] < least).any())

    def passed(self, space: OccupancyGrid, state: Array) -> None:
        """Note that the robot has been at a (D,) state: the space that it filled is free."""
        self.robot.sweep(space, state)
        self._track.add(state)
        if np.linalg.norm(self._centre(state) - self._stuck_at) > 1.5 * self.settings.retreat:
            self._attempts, self._way_back = 0, self._way_back[:0]

    def recovery(self, space: OccupancyGrid, state: Array) -> Plan | None:
        """A motion for a stuck robot: by turns, look again and back out. None gives up.

        The count of attempts starts afresh once the robot has got away.
        """
        self._stuck_at = self._centre(state)
        while self._attempts < self.settings.recoveries:
            self._attempts += 1
            backs_out = self._attempts % 2 == 0
            if backs_out:
                plan = self._track.way_back(state, self.settings.retreat)
            else:
                plan = self.robot.look_again(state)
            trajectory = self.robot.trajectory(plan)
            if backs_out:
                self._way_back = trajectory.states
            if self.check(space, trajectory).count > 1:
                return plan
        return None

    def move(self, motion: Array) -> None:
        """The map around the robot has made a (4, 4) motion: the way that it came goes along."""
        self._track.states, self._way_back = (
            all_corrected(self.robot, way, motion) for way in (self._track.states, self._way_back)
        )
        self._stuck_at = poses.transform(motion, self._stuck_at)

    def state_dict(self) -> State:
        """What a checkpoint must hold for the gate to carry on."""
        return {
            "track": self._track.states,
            "way_back": self._way_back,
            "stuck_at": self._stuck_at,
            "attempts": np.array(self._attempts),
            "variances": self.allowance.variances.copy(),
        }

    def restore(self, state: State) -> None:
        """Carry on from what `state_dict()` returned."""
        self._track.states = state["track"]
        self._way_back = state["way_back"]
        self._stuck_at = state["stuck_at"]
        self._attempts = int(state["attempts"])
        self.allowance.variances[:] = state.get("variances", 0)

    def _pieces(self, space: OccupancyGrid, states: Array) -> Array:
        """Into how many checks each segment is cut, up to the first that cannot be checked."""
        states = states[: _leading(np.isfinite(states).min(1))]
        if len(states) < 2:
            return np.zeros(0, int)
        moved = self.robot.displacement(states[1:], states[:-1]) / (space.grid.cell.min() / 2)
        turned = np.abs(np.diff(states, axis=0)).max(1) / MAX_STEP_RAD
        pieces = np.maximum(np.ceil(np.maximum(moved, turned)), 1)
        return pieces[: _leading(pieces <= _MAX_PIECES)].astype(int)

    def _safe(self, space: OccupancyGrid, states: Array, spare: Array, backs_out: bool) -> Array:
        """(N - 1,) bool: whether each of (N, D) states may follow the one before.

        Each should keep its (N - 1,) `spare` metres beyond the clearance.
        """
        robot = self.robot
        own = robot.own_margins(states)
        within_limits = (own[1:] >= np.minimum(np.maximum.accumulate(own)[:-1], 0) - 1e-9).all(1)

        margins = (robot.retraced_margins if backs_out else robot.map_margins)(space, states)
        if margins[0] < 0:
            best = np.maximum.accumulate(margins)[:-1]
            # Ripple is forgiven only in the outer half of the clearance, or it would add up.
            no_nearer = np.maximum(best - _RIPPLE, np.minimum(best, -robot.clearance / 2))
            farther = best + _ESCAPE_SLOPE * robot.displacement(states[1:], states[:-1])
            needed = np.select([best >= 0, best >= -robot.clearance], [0, no_nearer], farther)
        else:
            # A robot that has less to spare as it stands need only keep that.
            needed = np.minimum(spare, max(margins[0] - _RIPPLE, 0))
        if backs_out:
            needed = np.minimum(needed, -robot.clearance)
        return within_limits & (margins[1:] >= needed - 1e-9)

    def _keeps_out(self, states: Array, spare: Array) -> Array:
        """As `_safe`, for the keep-out boxes. Backing out earns no leniency here."""
        if self.keep_out is None:
            return np.ones(len(states) - 1, bool)
        distances = self.keep_out.distances(self.robot, states)
        before, after = distances[:-1], distances[1:]
        best = np.maximum.accumulate(before)
        steps = self.robot.displacement(states[1:], states[:-1])[:, None]
        needed = (self.keep_out.needed(self.robot, states[1:]) + spare)[:, None]
        # Two states this far from a box together cannot have a corner of it between them.
        outside = (after >= np.minimum(needed, best) - 1e-9) & (before + after >= steps)
        # A corrected pose, or the operator, may have put the body inside. It may then only leave.
        leaves = after >= best + _ESCAPE_SLOPE * steps
        return np.asarray(np.where(before > 0, outside, leaves).all(1))

    def _backs_out(self, trajectory: Trajectory) -> bool:
        """Whether a trajectory is the latest way back, give or take a real robot's jitter."""
        way, states, apart = self._way_back, trajectory.states, self.robot.displacement
        if not 0 < len(states) <= 2 * len(way) or not apart(states[0], way[0]) < _ON_TRACK:
            return False
        return bool((apart(states[:, None], way).min(1) < _ON_TRACK).all())

    def _cut(self, trajectory: Trajectory, index: int, count: int) -> Trajectory:
        """The first `count` states, braking after state `index` and ending on a keyframe."""
        if count == len(trajectory):
            return trajectory
        states, keyframes = trajectory.states[:count], trajectory.keyframes[:count].copy()
        keyframes[-1] |= count > 1
        times, braking = trajectory.times[:count].copy(), self.robot.times(states)
        times[index:] = times[index] + braking[index:] - braking[index]
        return Trajectory(states, times, keyframes)

    def _centre(self, state: Array) -> Array:
        return self.robot.place(state).spheres.mean(0)

    def check_cells(self, space: OccupancyGrid) -> None:
        """Refuse a grid in which this body cannot be checked."""
        needed = self.robot.radii.max() + self.robot.clearance
        if self.enabled and needed >= (REACH - 1) * space.grid.cell.min():
            raise InputError(
                f"cells of {space.grid.cell.min():.3f} m are too fine for a body and clearance of"
                f" {needed:.2f} m: the safety gate needs at least {needed / (REACH - 1):.3f} m"
            )


def _leading(flags: Array) -> int:
    """How many of the flags are true before the first false one."""
    return len(flags) if flags.all() else int(flags.argmin())
