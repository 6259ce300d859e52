"""What the executor holds against a robot and its camera, and when it believes it at rest."""

import math

import numpy as np

from trace_core.arrays import Array, State
from trace_core.driver import Reading
from trace_core.errors import MissionFault
from trace_core.robot import Robot
from trace_robots.motion import Motion, markers
from trace_robots.settings import DriverSettings

#: Seconds of readings that must agree for a robot to be at rest.
_REST_SECONDS = 0.3
#: Seconds that a robot which lags may take to set off, and the metres or radians that show it.
_SETTING_OFF, _UNDER_WAY = 1.0, 0.01
#: Stops near obstacles, since a motion last came to its end, that do not count as straying.
_NEAR_STOPS = 4


class Watchdogs:
    """Each check raises `MissionFault`. Times are on the executor's clock."""

    def __init__(self, robot: Robot, settings: DriverSettings) -> None:
        self._robot, self._settings = robot, settings
        self._frame_at, self._blind = -math.inf, False
        self._last = Reading(np.empty(0), -math.inf)
        self._changed_at = -math.inf  # when the state last differed from the one before
        self._frozen = self._strayed = False
        self._near_stops = 0
        self._start: Array | None = None  # where a robot that lags set off
        self._anchor: Reading | None = None  # the first of the readings that agree
        self._braked_at = -math.inf

    def note_frame(self, taken_at: float, blind: bool) -> None:
        self._blind = blind
        if not blind:
            self._frame_at = max(self._frame_at, taken_at)

    def note_reading(self, reading: Reading, moving: bool) -> None:
        if not np.array_equal(reading.state, self._last.state):
            self._changed_at, self._frozen = max(self._changed_at, reading.stamp), False
        elif moving and reading.waypoint is None:
            # No sensor repeats itself to the last bit while its robot moves.
            waits = (
                self._start is not None and np.abs(reading.state - self._start).max() < _UNDER_WAY
            )
            still = reading.stamp - self._changed_at - _SETTING_OFF * waits
            self._frozen = still > self._settings.state_timeout
        self._last = reading

    def note_setting_off(self, now: float, lags: bool) -> None:
        self._changed_at, self._start = now, self._last.state if lags else None

    def note_arrival(self) -> None:
        """A motion has come to its end, so straying would be no repeat."""
        self._strayed, self._near_stops = False, 0

    def note_braking(self, now: float) -> None:
        self._anchor, self._braked_at = None, now

    def check_robot(self, reading: Reading, state: Array, now: float) -> None:
        """`state` is the reading's, in the map's frame."""
        if reading.fault:
            raise MissionFault(reading.fault)
        if (age := now - reading.stamp) > self._settings.state_timeout:
            raise MissionFault(
                f"the robot's state is stale: the newest is {age:.2f} s old (driver.state_timeout)"
            )
        if not np.isfinite(state).all():
            raise MissionFault(f"the robot's state is not finite: {state}")

    def stale_frames(self, now: float) -> str | None:
        """Why the camera cannot be relied on just now, if it cannot."""
        if now - self._frame_at <= self._settings.frame_timeout:
            return None
        cause = "the camera is blind, and none had depth" if self._blind else "none was mapped"
        return (
            f"camera frames are stale: {cause} in the last {self._settings.frame_timeout} s"
            " (driver.frame_timeout)"
        )

    def check_senses(self, now: float) -> None:
        """For a robot that is moving."""
        if stale := self.stale_frames(now):
            raise MissionFault(stale)
        if self._frozen:
            raise MissionFault(
                f"the robot's pose is frozen: it has not changed in {self._settings.state_timeout}"
                " s of motion (driver.state_timeout)"
            )

    def strays(self, motion: Motion, state: Array, error: float, excused: bool = False) -> bool:
        """Whether a (D,) state, `error` metres off its path, calls for a stop.

        Twice in a row is a fault. So is once for an arm, which strays only if it hits something.
        It does not count if a jump of the pose has `excused` it. Nor do a mobile robot's first few
        stops near obstacles, within the error that it is allowed: a trot strays that much.
        """
        allowed = self._settings.tracking_error
        if error > allowed + motion.margin:
            how = f"over the {allowed} m allowed (driver.tracking_error)"
        # Within its clearance of the path the body is known to be clear. Beyond that, look.
        elif (
            error > self._robot.clearance + 1e-6
            and self._robot.map_margins(motion.space, state[None]) < 0
        ):
            how = "and near an obstacle"
            self._near_stops += not excused
            excused |= self._near_stops <= _NEAR_STOPS and not self._robot.fixed_base
        elif motion.strays_to_keep_out(state):
            how = "and near a keep-out box"
        else:
            return False
        if excused:
            return True
        if self._strayed or self._robot.fixed_base:
            again = ", twice in a row" * self._strayed
            raise MissionFault(
                f"tracking error{again}: the robot is {error:.3f} m from its path, {how}"
            )
        self._strayed = True
        return True

    def check_progress(self, motion: Motion, now: float) -> None:
        if now - motion.advanced_at > (timeout := self._settings.progress_timeout):
            raise MissionFault(
                f"no progress for {timeout} s: the robot is held up, does not obey, or does not"
                " move at so low a speed (driver.progress_timeout)"
            )

    def at_rest(self, now: float) -> bool:
        """Whether fresh readings since the braking began have agreed for long enough."""
        reading, anchor = self._last, self._anchor
        fresh = reading.stamp >= max(self._braked_at, now - self._settings.state_timeout)
        if self._frozen or not fresh or not np.isfinite(reading.state).all():
            self._anchor = None
            return False
        if anchor is not None:
            before, after = markers(self._robot, np.stack([anchor.state, reading.state]))
            moved = np.linalg.norm(after - before, axis=1).max()
            if moved <= self._settings.rest_speed * _REST_SECONDS:
                return reading.stamp - anchor.stamp >= _REST_SECONDS
        self._anchor = reading
        return False

    def state_dict(self) -> State:
        """What it holds against the robot so far."""
        return {"strays": np.array([self._strayed, self._near_stops])}

    def restore(self, state: State) -> None:
        strayed, self._near_stops = state["strays"].tolist()
        self._strayed = bool(strayed)
