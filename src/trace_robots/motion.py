"""One trajectory in the executor's hands: what the gate admits of it, and how far the robot is."""

import json
from dataclasses import replace

import numpy as np

from trace_core.arrays import Array, State
from trace_core.errors import MissionFault
from trace_core.occupancy import OccupancyGrid
from trace_core.robot import Robot
from trace_core.states import all_corrected
from trace_core.trajectory import Plan, Trajectory
from trace_robots.gate import Gate

#: Segments behind and ahead of the last known place among which the robot is looked for.
_WINDOW = 8
#: Metres within which two stretches of a path that doubles back fit the robot equally well.
_TIE = 0.002
#: Seconds of the trajectory that must be gained to count as progress.
_PROGRESS = 0.1
#: Metres along the optical axis to the marker that shows a round body's turning.
_LEVER = 0.1
#: How often one motion may pause for an obstacle or to rejoin its path.
_PAUSES = 3
#: How often it may stop for late frames within so many seconds of its trajectory. In a turn, a busy
#: processor falls behind again each time that the robot has got going.
_FRAME_STOPS, _HEADWAY = 8, 1.0
#: Seconds of the past that a join keeps. Timed from rest, they give the robot its present speed.
_RUN_UP = 2.0
#: The plain attributes of a motion under way, for a checkpoint.
_STORED = (
    *("index", "waiting_since", "advanced_at", "_time", "_milestone"),
    *("_pauses", "_frame_stops", "_wanted", "_skipped", "_views"),
)


def markers(robot: Robot, states: Array) -> Array:
    """(..., M, 3) world points of the body, of which some move whenever (..., D) states change."""
    position, rotation, spheres = robot.place(states)
    if len(robot.radii) > 2:
        return spheres
    return np.concatenate([spheres, (position + _LEVER * rotation[..., 2])[..., None, :]], axis=-2)


class Motion:
    """A trajectory from its arrival to its end, over any pauses and with any that `extend` it.

    `now` is the executor's time.
    """

    def __init__(self, gate: Gate, space: OccupancyGrid, wanted: Trajectory, now: float) -> None:
        _check_finite(wanted)
        self._gate, self._robot = gate, gate.robot
        self.space = space  #: the latest map
        self.over = False
        self.blocked: Array | None = None  #: the (D,) state at which the gate cut it short
        self.waiting_since = self.advanced_at = now
        # The sender's timing is not trusted to keep the robot's limits.
        self.trajectory = Trajectory(
            wanted.states, self._robot.times(wanted.states), wanted.keyframes
        )  #: what is left since the last pause, as far as the gate admits it
        self.index = 0  #: the last state of that which the robot has passed
        self._pauses: list[float] = []  # when each began
        self._frame_stops, self._headway = 0, 0.0  # in a row, and the seconds gained in that
        self._waits = self._abandoned = False
        self._wanted, self._skipped, self._views, self._begun = len(wanted), 0, 0, False
        self._next: Trajectory | None = None  # what follows, until the gate has seen it
        self._cancelled = self._too_late = False

    @property
    def passed(self) -> int:
        """How many of the wanted states were neither refused nor abandoned."""
        if self.blocked is None and not self._abandoned:
            return self._wanted
        return int(np.clip(self._skipped + self.index + 1, 1, self._wanted))

    @property
    def undone(self) -> int:
        """How many of the wanted states were refused or abandoned."""
        return self._wanted - self.passed

    @property
    def ahead(self) -> Trajectory | None:
        """What is still to come, from the last state passed, unless it will not all be done."""
        rest = self.trajectory.after(self.index)
        rest = rest.then(self._next) if self._next else rest
        return rest if self._is_whole and len(rest) > 1 else None

    @property
    def seconds_left(self) -> float:
        """At full speed. Infinite if the motion is to end early, or another awaits its join."""
        is_last = self._is_whole and self._begun and not self._next
        return float(self._times[-1] - self._time) if is_last else np.inf

    @property
    def views(self) -> int:
        """How many keyframes the robot has come to."""
        return self._views + int(self.trajectory.keyframes[: self.index + 1].sum())

    @property
    def segment(self) -> Array:
        """The (2, D) states between which the robot is."""
        first = min(self.index, len(self.trajectory) - 2)
        return self.trajectory.states[first : first + 2]

    @property
    def margin(self) -> float:
        """Metres beyond the clearance that the gate keeps there, for the errors it has measured."""
        return float(self._gate.allowance.margins(self.segment)[0])

    def strays_to_keep_out(self, state: Array) -> bool:
        """Whether a body at a (D,) state is about to enter a keep-out box."""
        return self._gate.strays_to_keep_out(state, self.segment)

    def begin(self, state: Array, now: float) -> bool:
        """Gate what is left, for a robot at a (D,) state. False if that is nothing: it is over."""
        rest, following, self._next = self.trajectory, self._next, None
        rest = rest.then(following) if following and self._is_whole else rest
        if self._begun or following:
            ahead, left, self._views = slice(self.index + 1, None), len(rest), self.views
            waypoints = np.vstack([state, rest.states[ahead]])
            rest = self._robot.trajectory(Plan(waypoints, np.pad(rest.keyframes[ahead], (1, 0))))
            self._skipped += left - len(rest)
        admitted, result = self._gate.admit(self.space, rest)
        self._note_refusal(result.blocked)
        self._take(admitted)
        self.index, self._time, self._milestone, self.advanced_at = 0, 0.0, 0.0, now
        self._begun, self.over = True, len(self.trajectory) < 2
        return not self.over

    def extend(self, following: Trajectory, now: float) -> None:
        """Have a trajectory follow the last state. It is dropped unless the robot gets there."""
        _check_finite(following)
        if self._next:
            raise MissionFault("a trajectory arrived before the last one had begun")
        self._wanted += len(following) - 1
        if self._is_whole and len(following) > 1:
            self._next, self._too_late = following, False
            self._pauses = self._pauses[-1:] if self._waits else []
            if self.over:
                self.over, self.waiting_since = False, now

    def join(self, lags: bool) -> int | None:
        """Gate what follows, and time it as one with what is under way. None if that is not done.

        Returns how many of the first states it has dropped. Unless the robot `lags`, and so smooths
        any change, it is too late once braking has begun.
        """
        old, index = self.trajectory, self.index
        if not (self._next and self._is_whole and index) or self._too_late:
            return None
        passed = min(int(np.searchsorted(old.times, self._time - _RUN_UP)), max(index - _WINDOW, 0))
        whole = old.then(self._next)
        states = whole.states[passed:]
        whole = Trajectory(states, self._robot.times(states), whole.keyframes[passed:])
        new, result = self._gate.admit(self.space, whole, len(old) - 1 - passed)
        last_steps = np.diff(old.times)[index - 1], np.diff(new.times)[index - 1 - passed]
        if not (lags or np.isclose(*last_steps, rtol=1e-3)):
            self._too_late = True
            return None
        self._note_refusal(result.blocked)
        self._views += int(old.keyframes[:passed].sum())
        self._skipped, self.index, self._next = self._skipped + passed, index - passed, None
        self._time = float(
            np.interp(self._time, old.times[passed:], new.times[: len(old) - passed])
        )
        self._milestone = self._time
        self._take(new)
        return passed

    def carry(self, motion: Array) -> None:
        """Go along with a (4, 4) motion of the map."""
        states = all_corrected(self._robot, self.trajectory.states, motion)
        self._take(replace(self.trajectory, states=states))

    def recheck(self, space: OccupancyGrid) -> None:
        """Gate the way ahead again, in a newer map."""
        self.space = space
        self.trajectory, result = self._gate.recheck(space, self.trajectory, self.index)
        self._note_refusal(result.blocked)

    def look_ahead(self, space: OccupancyGrid, now: float) -> bool:
        """As `recheck`, but the trajectory stays whole. False if the robot must stop and wait."""
        self.space = space
        self._waits = self._gate.recheck(space, self.trajectory, self.index)[1].blocked is not None
        if self._waits:
            self.pause(now)
        return not self._waits

    def pause(self, now: float) -> bool:
        """Note that the robot stops, in order to go on later. False if it has done so too often."""
        self._pauses.append(now)
        return len(self._pauses) <= _PAUSES

    def pause_for_frames(self) -> bool:
        """As `pause`. False only if the robot gets next to nowhere between such stops."""
        self._headway += self._time
        if self._headway >= _HEADWAY:
            self._frame_stops, self._headway = 0, 0.0
        self._frame_stops += 1
        return self._frame_stops <= _FRAME_STOPS

    def may_go_on(self, space: OccupancyGrid | None, now: float) -> bool:
        """False while the robot waits, in this newer map if any, or if it has now given up.

        What has only come too close is taken to stay there, and is not waited for.
        """
        if not self._waits or space is None:
            return not self._waits
        self.space, robot, rest = space, self._robot, self.trajectory.states[self.index :]
        blocked = self._gate.check(space, self.trajectory, self.index, len(self.trajectory)).blocked
        self._waits = blocked is not None
        expired = now > self._pauses[-1] + self._gate.settings.patience
        stays = self._waits and (expired or robot.map_margins(space, rest).min() > -robot.clearance)
        if stays or len(self._pauses) > _PAUSES:
            self._note_refusal(blocked)
            self.abandon()
        return not (self._waits or self.over)

    def abandon(self) -> None:
        """Leave the rest undone, for the planner to start afresh."""
        self._abandoned = True
        self.end()

    def cancel(self) -> None:
        """End it for good, through no fault of its plan."""
        self.over = self._cancelled = True

    def give_way(self) -> None:
        """As `abandon`, where a mux or a monitor refuses the way. The planner is told."""
        self._note_refusal(self.trajectory.states[: self.index + _WINDOW][-1])
        self.abandon()

    def locate(self, state: Array, waypoint: int | None, now: float) -> float:
        """Find a (D,) state on the path, never going backwards. Returns its metres from the path.

        `waypoint` is the state of the trajectory that it has reached, if the driver knows.
        """
        here = markers(self._robot, state)
        first = max((self.index if waypoint is None else waypoint) - _WINDOW, 0)
        path = self._markers[first : first + 2 * _WINDOW + 1]
        steps, offsets = np.diff(path, axis=0), here - path[:-1]
        lengths = np.maximum(np.square(steps).sum((1, 2)), 1e-12)
        shares = np.clip((offsets * steps).sum((1, 2)) / lengths, 0, 1)
        errors = np.linalg.norm(offsets - shares[:, None, None] * steps, axis=-1).max(1)
        if waypoint is None:
            places = first + np.arange(len(steps)) + shares
            times = np.interp(places, np.arange(len(self._times)), self._times)
            fitting = times[(errors <= errors.min() + _TIE) & (times >= self._time)]
            self._time = fitting[0] if len(fitting) else self._time
            waypoint = int(np.searchsorted(self._times, self._time, side="right")) - 1
            waypoint = waypoint if self._time else 0
        else:
            self._time = self._times[waypoint]
        self.index = min(waypoint, len(self.trajectory) - 1)
        if self._time >= self._milestone + _PROGRESS:
            self._milestone, self.advanced_at = self._time, now
        return float(errors.min())

    def end(self) -> None:
        """The driver has finished, at the state that is nearest. One cut short ends on a view.

        If another trajectory was not joined in time, the motion goes on with that, from rest.
        """
        following = min(self.index + 1, len(self.trajectory) - 1)
        if self._times[following] - self._time < self._time - self._times[self.index]:
            self.index = following
        cut_short = (self.blocked is not None or self._abandoned) and self.index > 0
        self._views += cut_short and not self.trajectory.keyframes[self.index]
        self.over = not (self._next and self._is_whole)

    def state_dict(self) -> State:
        """For a motion that has `seconds_left`."""
        plain = json.dumps([getattr(self, name) for name in _STORED])
        return {"plain": np.array(plain)} | self.trajectory.state_dict()

    @classmethod
    def restored(cls, gate: Gate, space: OccupancyGrid, state: State) -> "Motion":
        """What `state_dict()` was taken from."""
        trajectory = Trajectory(state["states"], state["times"], state["keyframes"])
        motion = cls(gate, space, trajectory, 0.0)
        vars(motion).update(zip(_STORED, json.loads(str(state["plain"])), strict=True), _begun=True)
        motion._take(trajectory)
        return motion

    @property
    def _is_whole(self) -> bool:
        return self.blocked is None and not (self._abandoned or self._cancelled)

    def _take(self, admitted: Trajectory) -> None:
        self.trajectory, self._times = admitted, admitted.times
        self._markers = markers(self._robot, admitted.states)

    def _note_refusal(self, blocked: Array | None) -> None:
        self.blocked = self.blocked if blocked is None else blocked


def _check_finite(wanted: Trajectory) -> None:
    if not np.isfinite(wanted.states).all():
        raise MissionFault("the commanded trajectory is not finite")
