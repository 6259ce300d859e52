"""The executor's rules, on the test's clock with the shipped time-outs, and a robot of one axis."""

import random
import threading
from collections import Counter
from contextlib import suppress

import numpy as np
import pytest
from robots.rigs import Clock, hall

from trace_core.driver import Driver, Reading
from trace_core.errors import InputError, MissionFault
from trace_core.robot import Placement, Robot
from trace_core.trajectory import Plan, Trajectory
from trace_robots.executor import MAY_BE_MOVING, Executor
from trace_robots.gate import Gate
from trace_robots.settings import DriverSettings, GateSettings

SPEED, STEP, SPACE, SHIPPED = 0.5, 0.02, hall(), DriverSettings()


class Slider(Robot):
    name, state_names, radii, clearance = "slider", ("q",), np.full(3, 0.05), 0.05

    def place(self, states, xp=np):
        position = states * (1, 0, 0)
        return Placement(position, np.eye(3), position[..., None, :].repeat(3, -2))

    def times(self, states):
        return (states[:, 0] - states[0, 0]) / SPEED

    def map_margins(self, space, states):
        return np.ones(len(states))

    def look_around(self, state):
        return Plan(state[None])

    def vouch(self, space, start):
        pass

    def sweep(self, space, state):
        pass


class Bench(Driver):
    """A robot that keeps its speed until a stop reaches it, and the world around its executor."""

    def __init__(self, settings=SHIPPED):
        self.clock, self.position, self.speed = Clock(), 0.0, 0.0
        self.reading = Reading(np.zeros(1), 0.0)
        self.camera, self.sensor, self.operator, self.fault = "sees", "reads", None, None
        self.refused = self.ignored = 0  # stops that will raise, and that will do nothing
        self.grip = 1.0  # the share of its speed at which it really gets on
        self.steers, self.stops, self.enables, self.seen_at = [], [], 0, -np.inf
        self.executor = Executor(self, Gate(Slider(), GateSettings()), settings, self.clock)
        self.executor.connect()

    def read(self):
        return self.reading._replace(operator=self.operator, fault=self.fault)

    def enable(self):
        self.enables += 1

    def steer(self, trajectory, state, seconds):
        self.steers.append(self.clock.now)
        self.speed = SPEED
        return state[0] < trajectory.states[-1, 0] - 0.02

    def halt(self):
        self.stops.append(self.clock.now)
        if self.refused:
            self.refused -= 1
            raise MissionFault("busy")
        self.speed *= self.ignored > 0
        self.ignored -= self.ignored > 0

    def advance(self, seconds=STEP):
        self.clock.now += seconds
        self.position += self.grip * self.speed * seconds
        if self.sensor != "silent":
            state = self.reading.state if self.sensor == "frozen" else np.array([self.position])
            self.reading = Reading(state, self.clock.now - (self.sensor == "late"))
        if self.camera != "silent":
            self.executor.saw(
                SPACE, self.clock.now - (self.camera == "late"), self.camera == "blind"
            )
            self.seen_at = self.clock.now if self.camera == "sees" else self.seen_at

    def run(self, seconds):
        for _ in range(round(seconds / STEP)):
            self.advance()
            self.executor.step()

    def follow(self, steps=60):
        states = self.position + 0.05 * np.arange(steps + 1)[:, None]
        views = np.arange(steps + 1) % 10 == 0
        return self.executor.follow(SPACE, Trajectory(states, states[:, 0], views))

    def set_off(self):
        self.executor.start()
        self.motion = self.follow()
        self.run(1)
        assert self.speed and not self.stops
        return self


def assert_needs_a_start(bench):
    steers = len(bench.steers)
    bench.run(3)
    with pytest.raises(MissionFault, match="may not move"):
        bench.follow()
    assert len(bench.steers) == steers and bench.speed == 0
    bench.executor.start()
    bench.follow()
    bench.run(0.1)
    assert bench.speed


def test_a_motion_ends_only_once_rest_is_measured():
    bench = Bench().set_off()
    while bench.executor.mode == "moving":
        bench.run(STEP)
    bench.run(0.2)
    assert bench.executor.mode == "stopping" and bench.executor.busy
    bench.run(0.2)
    assert (bench.executor.mode, bench.executor.stopped) == ("idle", True)
    assert (bench.motion.passed, bench.motion.views) == (61, 7)


@pytest.mark.parametrize("how", ["refused", "ignored"])
@pytest.mark.parametrize("failures", [1, 2, 10**9])
def test_a_stop_that_fails_is_repeated_and_in_the_end_reported(how, failures):
    bench = Bench().set_off()
    setattr(bench, how, failures)
    bench.executor.stop("asked")
    assert bench.stops == [bench.clock.now]
    bench.run(SHIPPED.stop_timeout + 0.1)
    if failures <= 2:
        assert bench.stops[failures] - bench.stops[0] < 0.3
        assert (bench.executor.mode, bench.speed, bench.executor.fault) == ("idle", 0, None)
        return
    assert bench.executor.mode == "faulted" and MAY_BE_MOVING in bench.executor.fault
    with pytest.raises(MissionFault, match="not come to rest"):
        bench.executor.start()
    setattr(bench, how, 0)
    bench.run(0.6)
    assert bench.speed == 0 and MAY_BE_MOVING not in bench.executor.fault


@pytest.mark.parametrize(
    ("part", "failure", "cause", "rest_is_measurable"),
    [
        ("camera", "blind", "camera is blind", True),
        ("camera", "silent", "frames are stale", True),
        ("camera", "late", "frames are stale", True),
        ("sensor", "frozen", "pose is frozen", False),
        ("sensor", "silent", "state is stale", False),
        ("sensor", "late", "state is stale", False),
        ("fault", "a reflex", "a reflex", True),
    ],
)
def test_a_failing_sense_stops_it_within_half_a_second(part, failure, cause, rest_is_measurable):
    bench = Bench().set_off()
    healthy, failed_at = getattr(bench, part), bench.clock.now
    setattr(bench, part, failure)
    bench.run(4)
    assert bench.stops[0] - failed_at <= 0.5 and bench.speed == 0
    assert cause in bench.executor.fault
    assert (MAY_BE_MOVING not in bench.executor.fault) == rest_is_measurable
    setattr(bench, part, healthy)
    assert_needs_a_start(bench)


@pytest.mark.parametrize("gaps", [8, 9])
def test_it_stops_for_a_short_gap_in_frames_and_goes_on_unless_it_gets_nowhere(gaps):
    bench = Bench().set_off()
    bench.grip = 0.1
    for _ in range(gaps):
        bench.camera = "silent"
        bench.run(0.6)
        assert bench.speed == 0
        bench.camera = "sees"
        bench.run(0.4)
    assert bool(bench.speed) == (bench.executor.fault is None) == (gaps == 8)


def test_gaps_in_frames_that_leave_it_headway_only_slow_it_down():
    bench = Bench().set_off()
    for _ in range(6):
        bench.camera = "silent"
        bench.run(0.6)
        assert bench.speed == 0
        bench.camera = "sees"
        bench.run(0.4)
    assert (bench.executor.frame_stops, bench.executor.fault) == (6, None)
    bench.run(8)
    assert bench.position == pytest.approx(3, abs=0.03)


def test_it_does_not_set_off_without_a_fresh_frame():
    bench = Bench()
    bench.camera = "blind"
    bench.executor.start()
    bench.follow()
    bench.run(1)
    assert not bench.steers and "camera is blind" in bench.executor.fault


def test_the_operator_is_never_fought_and_only_a_start_takes_the_robot_back():
    bench = Bench().set_off()
    bench.operator = "a stick"
    bench.run(STEP)
    bench.speed = -0.3
    bench.run(10)
    assert len(bench.stops) == 1 and bench.executor.fault is None
    with pytest.raises(MissionFault, match="not come to rest"):
        bench.executor.start()
    bench.speed = 0
    bench.run(1)
    with pytest.raises(MissionFault, match="the operator has the robot"):
        bench.executor.start()
    bench.operator = None
    assert bench.enables == 1
    assert_needs_a_start(bench)


@pytest.mark.parametrize(
    ("seconds", "resume_within", "goes_on"), [(1.9, 2, True), (2.1, 2, False), (30, None, True)]
)
def test_it_goes_on_by_itself_only_after_a_short_silence(seconds, resume_within, goes_on):
    bench = Bench(DriverSettings(resume_within=resume_within)).set_off()
    bench.executor.hold(bench.clock.now - 0.5)
    bench.run(seconds - 0.5)
    assert bench.speed == 0
    bench.executor.hold(None)
    if goes_on:
        bench.run(8)
        assert bench.position == pytest.approx(3, abs=0.03)
        assert (bench.motion.views, bench.enables, bench.executor.busy) == (7, 1, False)
    else:
        assert_needs_a_start(bench)


def test_a_process_that_was_suspended_does_not_go_on():
    bench = Bench()
    bench.executor.start()
    bench.advance(30)
    assert_needs_a_start(bench)


def test_a_blocked_step_is_stopped_from_another_thread():
    bench = Bench().set_off()
    entered, released, steer = threading.Event(), threading.Event(), bench.steer
    bench.steer = lambda *arguments: (entered.set(), released.wait(), steer(*arguments))[2]
    step = threading.Thread(target=bench.executor.step)
    step.start()
    entered.wait()
    blocked_at = bench.clock.now
    while not bench.stops and bench.clock.now < blocked_at + 1:
        bench.advance(0.05)
        bench.executor.watch()
    fault = bench.executor.fault
    released.set()
    step.join()
    assert bench.stops[0] - blocked_at <= 0.5
    assert "blocked" in fault and MAY_BE_MOVING in fault
    bench.run(1)  # The blocked command went out late, and is cancelled too.
    assert bench.speed == 0 and MAY_BE_MOVING not in bench.executor.fault
    assert_needs_a_start(bench)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_whatever_is_raised_in_a_step_stops_the_robot_first(error):
    def fail(*_):
        raise error

    bench = Bench().set_off()
    bench.executor.gate.recheck = fail
    with pytest.raises(error):
        bench.run(STEP)
    assert bench.speed == 0


def test_closing_waits_for_rest():
    bench = Bench().set_off()
    bench.refused = 2
    bench.executor.close(bench.advance)
    assert bench.speed == 0 and bench.executor.stopped


def test_the_gate_cannot_be_off():
    with pytest.raises(InputError, match="gate cannot be off"):
        Executor(Bench(), Gate(Slider(), GateSettings(enabled=False)), SHIPPED)


class Trial(Bench):
    """Keeps its own account of whether the robot may move, and checks every command against it."""

    started, held_since, was_ignored, yielded_at = False, None, False, -np.inf
    deceived = False  #: a stop that is taken but ignored, under a frozen pose, looks like rest

    def steer(self, trajectory, state, seconds):
        now = self.clock.now
        assert self.started and self.held_since is None and not (self.operator or self.fault)
        assert now - self.seen_at <= SHIPPED.frame_timeout + 1e-9
        assert now - self.reading.stamp <= SHIPPED.state_timeout + 1e-9
        return super().steer(trajectory, state, seconds)

    def tick(self, seconds):
        self.advance(seconds)
        self.note_silence()
        stale = self.clock.now - self.reading.stamp > SHIPPED.state_timeout
        self.started &= not (self.operator or self.fault or stale)
        self.executor.step()
        self.started &= self.executor.fault is None
        # A robot that moves was steered in this step, is being told to stop, or is the operator's.
        told = self.steers[-1:] == [self.clock.now] and self.executor.mode == "moving"
        self.yielded_at = self.clock.now if self.operator else self.yielded_at
        stopping = self.clock.now - max([self.yielded_at, *self.stops[-1:]]) < 0.11
        self.deceived |= self.sensor == "frozen" and self.was_ignored
        assert not self.speed or told or stopping or self.deceived

    def halt(self):
        self.was_ignored |= self.ignored > 0 and not self.refused
        super().halt()

    def note_silence(self):
        if self.held_since is not None and self.clock.now - self.held_since > 2:
            self.started = False

    def act(self, rng):
        executor, kind = self.executor, rng.choice(ACTS)
        with suppress(MissionFault):
            if kind == "start":
                executor.start()
                self.started = True
            elif kind == "follow":
                self.follow(rng.choice([0, 2, 8]))
        if kind == "stop":
            self.started = False
            executor.stop("asked")
        elif kind == "hold":
            self.note_silence()
            late = self.clock.now - rng.choice([0.5, 1.9])
            self.held_since = late if self.held_since is None else None
            executor.hold(self.held_since)
        elif kind == "mend":
            self.camera, self.sensor, self.operator, self.fault = "sees", "reads", None, None
        elif kind in FAILURES:
            setattr(self, kind, rng.choice(FAILURES[kind]))
        self.tick(rng.choice([STEP, 0.1, 0.25]))


FAILURES = {
    "camera": ["blind", "silent", "late"],
    "sensor": ["frozen", "silent", "late"],
    "operator": ["a stick"],
    "fault": ["a reflex"],
    "refused": [1, 2, 10**9],
    "ignored": [1, 2, 10**9],
}
ACTS = [*FAILURES, "stop", "hold", "hold", *["start", "follow", "mend"] * 2]


def test_no_sequence_leaves_it_moving_without_a_fresh_frame_a_fresh_state_and_a_start():
    endings = Counter()
    for seed in range(10_000):
        rng, trial = random.Random(seed), Trial()
        if seed % 4:
            trial.executor.start()
            trial.started = True
            trial.follow(8)
        for _ in range(8):
            trial.act(rng)
        trial.camera, trial.operator = "silent", None
        while trial.executor.busy:
            trial.tick(0.5)
            assert trial.clock.now < 20, seed
        warned = MAY_BE_MOVING in (trial.executor.fault or "")
        assert not trial.speed or warned or trial.deceived, seed
        endings[bool(trial.steers), warned] += 1
    assert min(endings[True, False], endings[True, True], endings[False, False]) > 250


class Walker(Slider):
    """A body on the floor, which a correction can move."""

    state_names = ("x", "yaw")

    def place(self, states, xp=np):
        position, _, spheres = super().place(states[..., :1])
        return Placement(position, np.broadcast_to(np.eye(3), (*position.shape, 3)), spheres)


@pytest.mark.parametrize(
    ("verdict", "fault"),
    [(-5.0, None), (0.0, "strayed"), (None, "no frame has shown"), ("frozen", None)],
)
def test_a_jump_in_odometry_is_bridged_only_until_a_frame_has_judged_it(verdict, fault):
    """The frames say that the robot did not move, that it was shoved, or nothing."""
    bench, steered = Bench(), []
    bench.read = lambda: bench.reading._replace(state=np.append(bench.reading.state, 0))
    executor = bench.executor = Executor(
        bench, Gate(Walker(), GateSettings()), SHIPPED, bench.clock
    )
    executor.bridges_jumps = True
    executor.connect()
    executor.start()
    states = np.outer(0.05 * np.arange(61), (1, 0))
    executor.follow(SPACE, Trajectory(states, states[:, 0], np.zeros(61, bool)))
    bench.run(1)
    if verdict == "frozen":  # What a pose makes up after standing still is real motion.
        bench.sensor = "frozen"
        bench.run(0.24)
        bench.sensor = "reads"
        bench.run(STEP)
        assert executor.state[0] == bench.position
        return
    before, bench.position = bench.clock.now, bench.position + 5.0
    for _ in range(5):
        executor.correct(np.eye(4), before)
        bench.run(STEP)
        steered.append(executor.state[0])
    assert executor.mode == "moving" and np.abs(np.array(steered) - 0.5).max() < 0.06
    if verdict is not None:
        correction = np.eye(4)
        correction[0, 3] = verdict
        executor.correct(correction, bench.clock.now)
    bench.run(1)
    if fault == "strayed":
        assert executor.mode == "idle" and executor.motion.passed < 20
    else:
        assert fault in executor.fault if fault else executor.mode == "moving"
