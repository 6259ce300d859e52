"""One trajectory joined to another under way: no stop, the robot's limits, and the gate."""

import numpy as np
import pytest
from robots.rigs import GO2, fill, hall, through
from robots.walking import Walk

from trace_core.trajectory import Plan
from trace_robots.executor import Executor
from trace_robots.gate import Gate
from trace_robots.platforms.go2.gait import level
from trace_robots.settings import DriverSettings, GateSettings
from trace_sim_bridge.driver import LockstepDriver

START, JOIN, END = (-1, 0, 0), (1, 0, 0), (2.5, 0, 0)


def once_due(executor, lead, action):
    """What to call at each frame, for `action` to happen `lead` seconds before it is too late."""
    done = []

    def each_frame():
        if not done and executor.ahead(lead):
            done.append(action())

    return each_frame


def onwards(executor, end=END):
    plan = Plan(np.array([executor.motion.trajectory.states[-1], end]), np.array([False, True]))
    return executor.extend(GO2.trajectory(plan))


def speed_at_join(track):
    """The least, as a share of the usual."""
    places = np.array(track)[::2, 0]
    steps = np.diff(places)
    return steps[np.abs(places[1:] - JOIN[0]) < 0.1].min() / np.median(steps)


def test_a_walker_keeps_its_speed_across_a_join_and_takes_every_keyframe():
    walk = Walk(0, start=START)
    executor = walk.executor
    motion = walk.follow(JOIN, each_frame=once_due(executor, 0.3, lambda: onwards(executor)))
    assert speed_at_join(walk.track) > 0.8
    assert walk.gait.state == pytest.approx(END, abs=0.05)
    assert (motion.undone, motion.views, walk.keyframes) == (0, 3, 2)


def test_a_trajectory_that_comes_after_the_stop_begins_from_rest():
    walk = Walk(0, start=START)
    walk.follow(JOIN)
    motion = onwards(walk.executor)
    walk.go_on()
    assert speed_at_join(walk.track) < 0.2
    assert motion.undone == 0 and walk.gait.state == pytest.approx(END, abs=0.05)


@pytest.mark.parametrize("seen_first", [True, False])
def test_the_gate_checks_what_is_joined_both_then_and_later(seen_first):
    walk = Walk(1, start=START)

    def obstruct():
        if seen_first or walk.gait.state[0] > 0.8:
            fill(walk.space, (2.2, -1, 0), (2.3, 1, 1))
        extend()

    extend = once_due(walk.executor, 0.3, lambda: onwards(walk.executor))
    motion = walk.follow(JOIN, each_frame=obstruct)
    assert motion.blocked is not None and motion.undone > 10
    assert GO2.map_margins(walk.space, np.array(walk.track)).min() > -0.02


def test_a_trajectory_is_dropped_if_the_robot_does_not_reach_its_start():
    walk = Walk(2, start=START)

    def extend_too_early():
        onwards(walk.executor, (1, 1.2, 0))
        fill(walk.space, (1.3, -0.1, 0), (1.4, 0.1, 1))

    motion = walk.follow(JOIN, each_frame=once_due(walk.executor, 2.0, extend_too_early))
    assert motion.undone > 24 and np.abs(np.array(walk.track)[:, 1]).max() < 0.1


def test_a_path_under_way_moves_with_the_map():
    executor, driver = lockstep()
    shift = level(np.array([0.1, 0.3, 0.2]))
    for _ in range(10):
        executor.step()
    executor.correction = shift
    executor.carry(shift)
    while executor.busy:
        executor.saw(hall(), driver.clock())
        executor.step()
    assert driver.state == pytest.approx(JOIN) and executor.motion.undone == 0


def test_a_pause_leaves_both_trajectories():
    executor, _ = lockstep()
    for _ in range(3):
        executor.step()
    executor.pause()
    while executor.busy:
        executor.step()
    onwards(executor)
    assert np.diff(executor.left.waypoints[:, 0]).max() <= 0.05
    assert executor.left.waypoints[-1] == pytest.approx(END) and not executor.busy


def lockstep():
    driver = LockstepDriver(GO2, np.array(START, float), lambda: executor.correction)
    executor = Executor(driver, Gate(GO2, GateSettings()), DriverSettings(), driver.clock)
    executor.connect()
    executor.saw(hall(), np.inf)
    executor.start()
    executor.follow(hall(), through(GO2, START, JOIN))
    return executor, driver


@pytest.mark.parametrize(("lead", "stops"), [(0.3, False), (-0.1, True)])
@pytest.mark.parametrize("end", [END, (2, 0.4, 0.5)])
def test_an_exact_robot_keeps_its_acceleration_whenever_the_next_comes(lead, stops, end):
    executor, driver = lockstep()
    extend, track = once_due(executor, lead, lambda: onwards(executor, end)), [(0, *START)]
    while executor.busy:
        executor.step()
        if driver.take_arrival():
            track.append((driver.clock(), *driver.state))
            extend()
    times, places = np.array(track)[:, :1], np.array(track)[:, 1:3]
    velocities = np.diff(places, axis=0) / np.diff(times, axis=0)
    accelerations = np.diff(velocities, axis=0) / (times[2:] - times[:-2]) * 2
    assert np.linalg.norm(accelerations, axis=1).max() <= GO2.settings.acceleration + 1e-6
    assert (np.linalg.norm(velocities[5:-5], axis=1).min() < 0.17) == stops
    assert driver.state == pytest.approx(end)
