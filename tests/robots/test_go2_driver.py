"""The Go2 driver, through the real SDK to the simulated robot on loopback, in lock step."""

import os
import signal
import threading
from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("unitree_sdk2py")

from robots.rigs import GO2, Clock, fill, hall, through

from trace_core import poses
from trace_core.errors import InputError, MissionFault
from trace_robots.gate import Gate
from trace_robots.platforms.go2 import driver as go2_driver
from trace_robots.platforms.go2.driver import Go2Driver
from trace_robots.platforms.go2.gait import Gait
from trace_robots.platforms.go2.simulated import DAMPING, LOCKED_STAND, SimulatedGo2
from trace_robots.settings import DriverSettings, GateSettings

BALANCE, STOP, MOVE = 1002, 1003, 1008
DOMAIN = 1 + os.getpid() % 100
STEP = 0.04
AHEAD = through(GO2, (0, 0, 0), (3, 0, 0))


def make_driver(interface="lo", settings=None, **options):
    gate = Gate(GO2, GateSettings())
    return Go2Driver(GO2, gate, settings or DriverSettings(), interface, domain=DOMAIN, **options)


class SimulatedSensor:
    """A connected driver. `calls` has (time, API id, parameters) of what reached the robot."""

    def __init__(self, robot, **options):
        self.robot, self.clock, self.space, self.calls = robot, Clock(), hall(), []
        self.frames = self.odometry = True
        self.outside = options.get("outside_odometry", False)
        robot.gait, robot.mode, robot.linked = Gait(np.zeros(3)), LOCKED_STAND, True
        robot.listener = lambda api, values: self.calls.append((self.clock.now, api, values))
        self.driver = make_driver(clock=self.clock, **options)
        self._heard, hear = threading.Event(), self.driver._hear
        self.driver._hear = lambda message: (hear(message), self._heard.set())
        connecting = threading.Thread(target=self.driver.connect)
        connecting.start()
        while connecting.is_alive():
            robot.tick(0)
            connecting.join(0.05)
        self.step()

    def step(self):
        self.clock.now += STEP
        self._heard.clear()
        self.robot.tick(STEP)
        assert not self.robot.linked or self._heard.wait(10)
        if self.outside and self.odometry:
            self.driver.feed_odometry(planar(self.robot.state))
        if self.frames:
            self.driver.saw(self.space)
        progress = self.driver.step()
        self.flush()
        return progress

    def flush(self):
        """Requests are served in order, so a reply proves that all earlier ones have arrived."""
        if self.robot.linked:
            assert any(self.driver._client.GetServerApiVersion()[0] == 0 for _ in range(50))

    def run(self, seconds):
        for _ in range(round(seconds / STEP)):
            if not (progress := self.step()).moving:
                break
        return progress

    def set_off(self, trajectory=AHEAD):
        self.driver.start()
        self.driver.follow(self.space, trajectory)

    def sent(self, api):
        return [(time, values) for time, called, values in self.calls if called == api]


def planar(state):
    x, y, yaw = state
    return poses.from_tum([x, y, 0, 0, 0, np.sin(yaw / 2), np.cos(yaw / 2)])


@pytest.fixture(scope="module")
def robot():
    robot = SimulatedGo2(np.zeros(3), domain=DOMAIN)
    yield robot
    robot.close()


@pytest.fixture
def rig(robot, request):
    rig = SimulatedSensor(robot, **getattr(request, "param", {}))
    yield rig
    rig.driver.close()


def test_nothing_is_sent_before_start_and_balance_stand_comes_first(rig):
    with pytest.raises(MissionFault, match="not been started"):
        rig.driver.follow(rig.space, AHEAD)
    rig.step()
    assert rig.calls == []

    rig.set_off(through(GO2, (0, 0, 0), (0.6, 0, 0), (0.6, 0, 3.5), (0.2, -0.2, 3.5)))
    progress = rig.run(15)
    assert not progress.moving and progress.blocked is None
    assert rig.robot.state == pytest.approx((0.2, -0.2, 3.5), abs=0.03)
    assert rig.driver.state == pytest.approx(rig.robot.state, abs=1e-5)
    assert (rig.calls[0][1], rig.calls[-1][1]) == (BALANCE, STOP)
    commands = np.array([list(values.values()) for _, values in rig.sent(MOVE)])
    assert 0.4 < np.hypot(*commands.T[:2]).max() <= 0.5 + 1e-9
    assert 0.8 < np.abs(commands[:, 2]).max() <= 1 + 1e-9


def shove(rig):
    rig.robot.gait.odometry = rig.robot.gait.odometry + np.array([0, 0.15, 0])


def shove_towards_a_wall(rig):
    fill(rig.space, (-1, 0.31, 0), (4, 0.32, 1))
    rig.robot.gait.odometry = rig.robot.gait.odometry * (1, 0, 0) + (0, 0.07, 0)


def spoil_odometry(rig):
    rig.robot.gait.odometry = np.array([np.nan, 0, 0])


def tip_over(rig):
    rig.odometry = False
    rig.driver.feed_odometry(planar(rig.robot.state) @ poses.from_tum([0, 0, 0, 0.5, 0, 0, 0.87]))


OUTSIDE = {"outside_odometry": True}
FAULTS = {
    "frames are stale": ({}, lambda rig: setattr(rig, "frames", False)),
    "state is stale": (OUTSIDE, lambda rig: setattr(rig, "odometry", False)),
    "none has arrived": ({}, spoil_odometry),
    "tracking error": ({}, shove),
    "near an obstacle": ({}, shove_towards_a_wall),
    "damping": ({}, lambda rig: setattr(rig.robot, "mode", DAMPING)),
    "tipped over": (OUTSIDE, tip_over),
    "state is not finite": ({}, lambda rig: rig.driver.correction.fill(np.nan)),
    "command .* is not finite": ({}, lambda rig: rig.driver._tracker._command.fill(np.nan)),
}


@pytest.mark.parametrize(
    ("rig", "inject", "message"),
    [(*case, message) for message, case in FAULTS.items()],
    indirect=["rig"],
    ids=list(FAULTS),
)
def test_a_fault_stops_the_robot_within_half_a_second(rig, inject, message):
    rig.set_off()
    assert rig.run(0.8).moving and rig.robot.gait.velocity[0] > 0.2
    injected = rig.clock.now
    inject(rig)
    with pytest.raises(MissionFault, match=message):
        rig.run(2)
    rig.flush()
    assert rig.sent(STOP)[0][0] - injected <= 0.5
    assert np.isfinite([list(values.values()) for _, values in rig.sent(MOVE)]).all()
    with pytest.raises(MissionFault, match=f"may not move.*{message}"):
        rig.driver.follow(rig.space, AHEAD)


def test_a_lost_link_is_noticed_although_move_still_succeeds(rig, monkeypatch):
    rig.set_off()
    rig.run(0.8)
    stops, stop = [], rig.driver._client.StopMove
    monkeypatch.setattr(rig.driver._client, "StopMove", lambda: stops.append(stop()))
    rig.robot.linked, injected = False, rig.clock.now
    assert rig.driver._client.Move(0.1, 0.0, 0.0) == 0
    with pytest.raises(MissionFault, match="link to the Go2 is lost"):
        rig.run(2)
    assert stops == [3104] and rig.clock.now - injected <= 0.5


def test_a_robot_that_accepts_move_but_stays_put_makes_no_progress(rig):
    rig.set_off()
    rig.robot.mode, injected = LOCKED_STAND, rig.clock.now
    with pytest.raises(MissionFault, match="no progress"):
        rig.run(5)
    rig.flush()
    assert rig.sent(STOP)[0][0] - injected <= rig.driver.settings.progress_timeout + 0.5
    assert not rig.robot.state.any()


def test_a_non_finite_trajectory_never_reaches_the_sdk(rig):
    states = AHEAD.states.copy()
    states[20, 1] = np.nan
    with pytest.raises(MissionFault, match="not finite"):
        rig.set_off(replace(AHEAD, states=states))
    rig.flush()
    assert [api for _, api, _ in rig.calls] == [BALANCE, MOVE, STOP]
    assert rig.sent(MOVE)[0][1] == {"x": 0, "y": 0, "z": 0}


def test_a_signal_stops_the_robot_even_in_the_middle_of_a_step(rig, monkeypatch):
    rig.set_off()
    rig.run(0.8)
    injected = rig.clock.now
    monkeypatch.setattr(rig.driver.gate, "recheck", lambda *_: signal.raise_signal(signal.SIGINT))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        rig.step()
    signal.signal(signal.SIGINT, handler)
    rig.flush()
    assert rig.sent(STOP)[0][0] - injected <= 0.5
    assert not rig.step().moving


@pytest.mark.parametrize("gap", [1.2, 0.45])
def test_an_obstacle_put_on_the_path_stops_the_robot_short_of_it(rig, gap):
    rig.set_off()
    rig.run(1.5)
    face = rig.robot.state[0] + 0.35 + gap
    fill(rig.space, (face, -0.1, 0.1), (face + 0.05, 0.1, 0.2))
    progress = rig.run(10)
    assert not progress.moving and progress.blocked is not None
    rig.robot.gait.advance(0.2)
    assert 0.05 < face - (rig.robot.state[0] + 0.35) < 0.3


def test_trajectories_are_followed_in_the_corrected_frame(rig):
    rig.driver.correction = planar((1, 0.5, np.pi / 2))
    rig.set_off(through(GO2, (1, 0.5, np.pi / 2), (1, 0.9, np.pi / 2)))
    assert not rig.run(5).moving
    assert rig.robot.state == pytest.approx((0.4, 0, 0), abs=0.03)


@pytest.mark.parametrize("interface", ["", None, "no-such-interface"])
def test_the_sdk_is_never_left_to_choose_an_interface(interface):
    with pytest.raises(InputError, match=r"network interface.*lo"):
        make_driver(interface).connect()


def test_a_second_channel_in_one_process_is_refused(monkeypatch):
    monkeypatch.setattr(go2_driver, "_opened", [("lo", DOMAIN + 1)])
    with pytest.raises(InputError, match="cannot be changed"):
        make_driver().connect()


def test_another_cyclonedds_is_refused(monkeypatch):
    monkeypatch.setattr("importlib.metadata.version", lambda _: "11.0.1")
    with pytest.raises(InputError, match=r"cyclonedds 11\.0\.1 .* 0\.10\.2"):
        make_driver().connect()


def test_a_silent_robot_or_service_is_named_when_connecting(robot):
    robot.linked = False
    driver = make_driver(settings=DriverSettings(connect_timeout=0.2))
    with pytest.raises(InputError, match="no state from a Go2"):
        driver.connect()
    driver._heard.set()
    with pytest.raises(InputError, match="sport service does not answer"):
        driver.connect()


def test_the_gate_cannot_be_off():
    with pytest.raises(InputError, match="gate cannot be off"):
        Go2Driver(GO2, Gate(GO2, GateSettings(enabled=False)), DriverSettings(), "lo")
