"""The executor: the only thing that moves a robot, real or simulated."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Literal

import numpy as np

from trace_core.arrays import Array, State, nest, unnest
from trace_core.driver import Driver, Reading
from trace_core.errors import InputError, MissionFault
from trace_core.occupancy import OccupancyGrid
from trace_core.states import corrected
from trace_core.trajectory import Plan, Trajectory
from trace_robots.brake import Brake
from trace_robots.correction import Correction
from trace_robots.gate import Gate
from trace_robots.motion import Motion
from trace_robots.settings import DriverSettings
from trace_robots.watchdogs import Watchdogs

Mode = Literal["idle", "moving", "stopping", "faulted"]

MAY_BE_MOVING = "The robot may still be moving"
PAUSED = "it was paused"
#: The least share of its top speeds to which a robot can be held.
LEAST_SPEED_SCALE = 0.1
_BLOCKED = "the driver's thread was blocked (driver.state_timeout)"
#: From within this many times the tracking error, a robot whose pose has jumped rejoins its path.
_REJOIN = 3


class Executor:
    """Executes trajectories that pass the gate, and stops the robot when anything is amiss.

    Call `connect`, `start`, and `follow` or `extend` for each trajectory; `step` at the settings'
    rate throughout, and `watch` from another thread. Every motion ends in "stopping", which is left
    only at measured rest, or for a fault that says that the robot may still be moving. All methods
    may be called from any thread. Times are on `clock`.
    """

    reading: Reading  #: set by `connect`

    def __init__(
        self,
        driver: Driver,
        gate: Gate,
        settings: DriverSettings,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        if not (gate.enabled or driver.lockstep):
            raise InputError(
                "the safety gate cannot be off when a driver moves the robot:"
                " gate.enabled=false and the paper preset are for the simulator only"
            )
        self.driver, self.gate, self.robot, self.settings = driver, gate, gate.robot, settings
        self.mode: Mode = "idle"
        self.needs_start: str | None = "it has not been started"  #: why only `start` can move it
        self.motion: Motion | None = None  #: the latest trajectory, and how it stands
        self._left: Trajectory | None = None  # of that, if a pause has ended it
        self.bridges_jumps = False  #: set it if a mapper that tracks the camera calls `correct`
        self.frame_stops = 0  #: how often it has stopped to wait for a fresh frame
        self.lock = threading.RLock()
        self._clock, self._watchdogs = clock, Watchdogs(gate.robot, settings)
        self._correction, self._stop = Correction(gate.robot, settings), Brake(driver, clock)
        self._unchecked: OccupancyGrid | None = None
        self._held_since: float | None = None
        self._commanded = False  # it has been steered, and has not been measured at rest since
        self._cause: str | None = None  # of the fault
        self._stepped_at = -math.inf
        self._blocked = False  # `watch` has found that the steps ceased
        self._speed_scale = self._begun_at_scale = 1.0
        self._sent: tuple[Trajectory, Trajectory] | None = None  # as admitted, and as slowed

    @property
    def correction(self) -> Array:
        """The (4, 4) motion from the odometry frame into the map's."""
        return self._correction.motion

    @correction.setter
    def correction(self, motion: Array) -> None:
        self._correction.motion = motion

    @property
    def state(self) -> Array:
        """The robot's (D,) state in the map's frame."""
        return corrected(self.robot, self.reading.state, self.correction)

    @property
    def left(self) -> Plan | None:
        """The states ahead, if a pause has ended the latest motion."""
        return Plan(self._left.states[1:], self._left.keyframes[1:]) if self._left else None

    @property
    def busy(self) -> bool:
        """Whether a trajectory is waiting, under way or still coming to rest."""
        return self.mode in ("moving", "stopping") or bool(self.motion and not self.motion.over)

    @property
    def stopped(self) -> bool:
        """Whether the robot was measured at rest after the last motion that it was sent."""
        return not self._commanded

    @property
    def may_follow(self) -> bool:
        """Whether `follow` takes a trajectory. During a pause, all of it is `left`."""
        return self.needs_start in (None, PAUSED)

    @property
    def fault(self) -> str | None:
        """What went wrong, once it is known whether the robot has come to rest."""
        cause = self._cause or _BLOCKED if self._blocked or self.mode == "faulted" else None
        return f"{cause}. {MAY_BE_MOVING}" if cause and self._commanded else cause

    def connect(self) -> None:
        """Reach the robot and read its state. Nothing is commanded."""
        self.driver.connect()
        self.reading, self._stepped_at = self.driver.read(), self._clock()

    def start(self) -> None:
        """Allow motion, or raise `MissionFault` to say why not."""
        with self.lock:
            self.step()
            if self.needs_start is None:
                return
            if self._commanded:
                raise MissionFault("the robot has not come to rest")
            if self._hold_expired():
                raise MissionFault("a heartbeat is missing")
            if self.reading.operator:
                raise MissionFault(f"the operator has the robot: {self.reading.operator}")
            self._watchdogs.check_robot(self.reading, self.state, self._clock())
            self.driver.enable()
            self.mode, self._cause, self.needs_start = "idle", None, None
            self._stepped_at = self._clock()

    def saw(self, space: OccupancyGrid, taken_at: float, blind: bool = False) -> None:
        """Note that a frame has entered `space`. The next step rechecks the motion in it."""
        self._unchecked = space
        self._watchdogs.note_frame(taken_at, blind and self.gate.enabled)

    def correct(self, correction: Array, taken_at: float) -> None:
        """Take a frame's (4, 4) odometry-to-map motion, unless odometry has jumped since."""
        with self.lock:
            self._correction.take(correction, taken_at)

    def hold(self, since: float | None) -> None:
        """Stand, as a heartbeat has been missing `since` then. None goes on, if that was lately."""
        with self.lock:
            self._check_hold()
            self._held_since = since

    def follow(self, space: OccupancyGrid, trajectory: Trajectory) -> Motion:
        """Take a trajectory. Its safe part begins at the first step at which all is well."""
        with self.lock:
            if not self.may_follow:
                raise MissionFault(f"the robot may not move: {self.needs_start}")
            if self.busy:
                raise MissionFault("a trajectory arrived before the last one had ended")
            self.motion, self._left = Motion(self.gate, space, trajectory, self._clock()), None
            return self.motion

    def extend(self, trajectory: Trajectory) -> Motion:
        """Take a trajectory that begins at the latest one's last state, and go on without a stop.

        If it comes too late for that, it begins from rest. It is dropped if the other ends early.
        """
        with self.lock:
            assert self.motion
            self.motion.extend(trajectory, self._clock())
            self._left = self._left.then(trajectory) if self._left else None
            return self.motion

    def ahead(self, lead: float = math.inf) -> Trajectory | None:
        """The rest of a whole motion under way, once it must be extended within `lead` seconds."""
        with self.lock:
            motion, driver = self.motion, self.driver
            if not motion or motion.over or self.mode != "moving":
                return None
            braking = (self.robot.braking_time + driver.coasting) * driver.joins
            seconds = motion.seconds_left / self._begun_at_scale
            return motion.ahead if seconds - braking < lead else None

    def carry(self, motion: Array) -> None:
        """The map has made a (4, 4) motion, as `correction` now has it. The path goes along."""
        with self.lock:
            self._correction.shift(self.reading.state)  # That is no jump.
            self.gate.move(motion)
            if self.motion and self.motion.ahead and not self.robot.fixed_base:
                self.motion.carry(motion)

    def limit_speed(self, scale: float) -> None:
        """Keep to this share of every top speed. A moving robot stops, and goes on at the new one.

        Not every driver can retime a motion that is under way.
        """
        if not LEAST_SPEED_SCALE <= scale <= 1:
            raise InputError(f"the speed scale is {scale}, but must be {LEAST_SPEED_SCALE} to 1")
        self._speed_scale = scale

    def pause(self) -> None:
        """As `stop`, but once the robot is at rest, what it has not done is `left`."""
        with self.lock:
            self.needs_start = self.needs_start or PAUSED
            self._brake()

    def stop(self, reason: str) -> None:
        """Stop now and drop the trajectory. Nothing moves until the next `start`."""
        with self.lock:
            self.needs_start = reason if self.may_follow else self.needs_start
            if self.motion:
                self.motion.cancel()
            self._brake()

    def fail(self, cause: str) -> None:
        """Stop, and be faulted once at rest."""
        with self.lock:
            self._cause = self._cause or cause
            self.stop(cause)
            if self.mode == "idle":
                self.mode = "faulted"

    def check(self) -> None:
        """Raise the fault, if there is one."""
        if fault := self.fault:
            raise MissionFault(fault)

    def step(self) -> None:
        """Read the robot, check everything, and steer or go on stopping."""
        with self.lock:
            before, self._stepped_at = self._stepped_at, self._clock()
            seconds = self._stepped_at - before
            with self._faults_stop():
                self._sense(seconds)
                if self.motion and not self.motion.over and self.mode == "idle":
                    self._set_off(self.motion)
                elif self.motion and self.mode == "moving":
                    self._check_motion(self.motion, seconds)
                elif self.motion and not self.motion.over and self.mode == "stopping":
                    self._coast(self.motion)
                if self._speed_scale != self._begun_at_scale:
                    self._brake()
                if self.motion and self.mode == "moving":
                    self._steer(self.motion, seconds)
            if self._commanded and self.mode != "moving":
                self._keep_stopping()

    def watch(self) -> None:
        """Stop a robot whose steps have ceased. It takes no lock, as a blocked step may hold it."""
        ceased = self._clock() - self._stepped_at > self.settings.state_timeout
        if ceased and (self._commanded or self.busy):
            self._blocked = True
            if self._commanded and not self._is_operators():
                with suppress(MissionFault):
                    self.driver.halt()

    def close(self, wait: Callable[[float], object] = time.sleep) -> None:
        """Bring the robot to rest, `wait`ing between steps, and let go of it."""
        try:
            self.stop("the executor was closed")
            while self.mode == "stopping" and not self._is_operators():
                wait(1 / self.settings.rate)
                self.step()
        finally:
            self.driver.close()

    def state_dict(self) -> State:
        """Of a simulated robot, at rest or with something `ahead`, just after `carry`."""
        state = self._watchdogs.state_dict()
        if self.motion and self.ahead():
            state |= nest("motion", self.motion.state_dict())
            state["coasting"] = np.array(self.gate.allowance.coasting)
        return state

    def restore(self, space: OccupancyGrid, state: State) -> None:
        """Carry on in `space`, once the driver is restored. An older checkpoint has no `state`."""
        if state:
            self._watchdogs.restore(state)
        if motion := unnest("motion", state):
            self.motion = Motion.restored(self.gate, space, motion)
            self.gate.allowance.coasting = float(state["coasting"])
            self.reading, self._stepped_at = self.driver.read(), self._clock()
            self._correction.shift(self.reading.state)
            self.mode, self.needs_start, self._commanded = "moving", None, True

    @contextmanager
    def _faults_stop(self) -> Iterator[None]:
        """Whatever is raised, a bug or a signal's exception too, first stops the robot."""
        try:
            yield
        except BaseException as error:
            self.fail(str(error) or type(error).__name__)
            if not isinstance(error, MissionFault):
                raise

    def _sense(self, seconds: float) -> None:
        if self._blocked:
            self.fail(_BLOCKED)
            self._blocked = False
        before, self.reading = self.reading, self.driver.read()
        if self.bridges_jumps:
            self._correction.bridge(before, self.reading)
        must_change = self.mode == "moving" and not self.driver.repeats_pose
        self._watchdogs.note_reading(self.reading, must_change)
        if self.reading.hindered:
            self._watchdogs.note_arrival()  # If it has strayed, that was not its own doing.
        if self.reading.operator:
            self.stop(f"the operator took over: {self.reading.operator}")
        if not self.driver.lockstep and self._too_long(seconds):
            self.stop(f"the driver's process stood still for {seconds:.1f} s")
        self._check_hold()
        if self.needs_start is None:
            self._watchdogs.check_robot(self.reading, self.state, self._clock())

    def _too_long(self, pause: float) -> bool:
        """Whether a robot may not go on by itself after so many seconds."""
        return self.settings.resume_within is not None and pause > self.settings.resume_within

    def _hold_expired(self) -> bool:
        return self._held_since is not None and self._too_long(self._clock() - self._held_since)

    def _check_hold(self) -> None:
        if self._held_since is not None:
            if self._hold_expired():
                self.stop(f"a heartbeat was missing for over {self.settings.resume_within:g} s")
            self._brake()

    def _set_off(self, motion: Motion) -> None:
        """Begin or resume, once every node is heard and there is a fresh frame."""
        now = self._clock()
        if self.needs_start == PAUSED:
            self._leave(motion)
        elif self._held_since is not None or self.reading.hindered:
            motion.waiting_since = now
        elif stale := self._watchdogs.stale_frames(now):
            if now - motion.waiting_since > 2 * self.settings.frame_timeout:
                raise MissionFault(stale)
        elif self._correction.jumps:
            self._correction.check(now)
        elif self._may_begin(motion, now):
            self._watchdogs.note_setting_off(now, self.driver.coasting > 0)
            if self._watchdogs.strays(motion, self.state, motion.locate(self.state, None, now)):
                motion.abandon()
                return
            self._correction.shift(self.reading.state)  # Those at rest are no jump.
            self.mode, self._commanded = "moving", True
            self._begun_at_scale, self._sent = self._speed_scale, None
            self.driver.begin(self._slowed(motion.trajectory))

    def _leave(self, motion: Motion) -> None:
        """End a motion for a pause. One that the gate has cut short leaves nothing worth doing."""
        self._left = motion.ahead
        motion.cancel()

    def _slowed(self, admitted: Trajectory) -> Trajectory:
        """What the driver is given. It is the same object until the gate cuts the trajectory."""
        if self._sent is None or self._sent[0] is not admitted:
            self._sent = admitted, admitted.slowed(self._begun_at_scale)
        return self._sent[1]

    def _may_begin(self, motion: Motion, now: float) -> bool:
        space, self._unchecked = self._unchecked, None
        motion.waiting_since, self.gate.allowance.coasting = now, self.driver.coasting
        return motion.may_go_on(space, now) and motion.begin(self.state, now)

    def _check_motion(self, motion: Motion, seconds: float) -> None:
        now, state, reached = self._clock(), self.state, motion.index
        if self.reading.hindered:
            if not motion.pause(now):
                motion.give_way()
            self._brake()
            return
        # Frames may only be late. If they stay away, setting off again is the fault.
        late = not self.driver.lockstep and self._watchdogs.stale_frames(now)
        if late and motion.pause_for_frames():
            self.frame_stops += 1
            self._brake()
            return
        self._watchdogs.check_senses(now)
        self._correction.check(now)
        error = motion.locate(state, self.reading.waypoint, now)
        jump, allowed = self._correction.shift(self.reading.state), self.settings.tracking_error
        if self._watchdogs.strays(motion, state, error, excused=jump > allowed / 2):
            # If only its pose was corrected, and not by much, the plan is still good.
            if not (jump > allowed / 2 and error < _REJOIN * allowed and motion.pause(now)):
                motion.abandon()
            self._brake()
            return
        waited = (now - motion.advanced_at) * self._begun_at_scale  # as if at full speed
        self._watchdogs.check_progress(motion, motion.advanced_at + waited)
        if not self.driver.lockstep:
            self.gate.allowance.note(motion.segment, error, min(jump, allowed), seconds)
        if motion.index > reached:
            self.gate.passed(motion.space, motion.trajectory.states[motion.index])
        if (space := self._unchecked) is not None:
            self._unchecked = None
            # In lock step time stands still with the robot, so nothing would leave its way.
            if self.driver.lockstep:
                motion.recheck(space)
            elif not motion.look_ahead(space, now):
                self._brake()

    def _coast(self, motion: Motion) -> None:
        """Keep track of a robot that is pausing, so that it goes on from where it comes to rest."""
        if np.isfinite(state := self.state).all():
            motion.locate(state, self.reading.waypoint, self._clock())

    def _steer(self, motion: Motion, seconds: float) -> None:
        if self.driver.joins and (passed := motion.join(self.driver.coasting > 0)) is not None:
            self.driver.join(passed)
            self._watchdogs.note_arrival()
        trajectory = self._slowed(motion.trajectory)
        # `watch` may have stopped the robot while this step was held up in its checks.
        if not self._blocked and not self.driver.steer(trajectory, self.state, seconds):
            motion.end()
            self._watchdogs.note_arrival()
            self._brake()

    def _brake(self) -> None:
        if self.mode == "moving":
            self.mode = "stopping"
            self._watchdogs.note_braking(self._clock())
            self._stop.apply()

    def _is_operators(self) -> bool:
        """Whether our motion is cancelled and a person moves the robot, which no stop may fight."""
        return self._stop.error is None and self.reading.operator is not None

    def _keep_stopping(self) -> None:
        now, timeout = self._clock(), self.settings.stop_timeout
        if (self.driver.lockstep or self._watchdogs.at_rest(now)) and self._stop.error is None:
            self.mode, self._commanded = "faulted" if self._cause else "idle", False
            if self.motion:
                self.motion.waiting_since = now
        elif self._is_operators():
            self._stop.yield_to_operator(now)
        else:
            self._stop.repeat(now)
        if self.reading.hindered and self.may_follow:
            self._stop.began = now  # Somebody else may be driving it.
        if self.mode == "stopping" and now - self._stop.began > timeout:
            failure = f"no stop within {timeout:g} s ({self._stop.error or 'no rest was measured'})"
            self._cause = f"{self._cause}; then {failure}" if self._cause else failure
            self.stop(failure)
            self.mode = "faulted"
