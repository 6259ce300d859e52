"""The loop, its rules and its clock, on stages that follow a script."""

import threading
import time

import numba
import numpy as np
import pytest

from trace_core.errors import InputError
from trace_core.trajectory import Plan
from trace_io.checkpoint import Checkpoint
from trace_mission import rules
from trace_mission.clock import Clock
from trace_mission.config import load_settings
from trace_mission.loop import Loop
from trace_mission.record import Growth, Record
from trace_mission.robots import make_robot


class Surfels:
    """Trains a view at a time, each of which takes 10 ms on `time`."""

    training_views = time = 0.0

    def train(self, views, stop=None):
        goal = self.training_views + views
        while self.training_views + 1 <= goal + 1e-6 and not (stop and stop()):
            self.training_views += 1
            self.time += 0.01


class Scripted:
    """Each plan is a straight line, of which the gate passes everything or nothing."""

    def __init__(self, metres=2.0, plans=10**6, recoveries=0, blocked=False, seeds=100, **chosen):
        self.settings = load_settings(overrides={"clock": "modelled", **chosen})
        self.robot, self.clock, self.record = (
            make_robot(self.settings),
            Clock(self.settings),
            Record(),
        )
        self.left = {"look": 1, "plan": plans, "recover": recoveries}
        self.metres, self.blocked, self.seeds, self.here = metres, blocked, seeds, np.zeros(5)

    def plan(self, step):
        if not self.left[step]:
            return None
        self.left[step] -= 1
        with self.clock.planning():
            return Plan(self.here + np.outer([0, 1], [self.metres, 0, 0, 0, 0]), costs={"a": 1.0})

    def move(self, plan, seconds):
        wanted = rules.timed(self.robot, plan, seconds)
        passed = 1 if self.blocked else len(wanted)
        self.here = wanted.states[passed - 1]
        self.clock.move(wanted.times[passed - 1])
        self.record.visit(self.clock.now, self.robot.camera_poses(self.here), self.here)
        self.clock.train_while_moving(Surfels())
        return rules.outcome(wanted, passed)

    def map(self):
        self.clock.spend("map", 0.3)
        return Growth(1, self.seeds, 1000, 0.0)

    def state_dict(self):
        return {"here": self.here, "left": np.array(list(self.left.values()))}

    def restore(self, state):
        self.here, self.left = state["here"], dict(zip(self.left, state["left"], strict=True))

    def loop(self, *arguments, **named):
        return Loop(self.settings.mission, self, *arguments, **named)

    @property
    def steps(self):
        return [horizon.step for horizon in self.record.horizons]


def test_the_last_motion_is_cut_at_the_budget_but_not_the_papers():
    ours, paper = Scripted(8, budget=10), Scripted(8, budget=10, preset="paper")
    assert ours.loop().run() == paper.loop().run() == "budget"
    assert 10 <= ours.clock.now <= 10 + 0.05 + 0.3
    assert paper.clock.now == pytest.approx(17)
    assert (ours.steps, paper.steps) == (["look", "plan"], ["plan", "plan"])


def test_horizons_are_counted_without_the_look_around():
    stages = Scripted(horizons=2)
    assert stages.loop().run() == "horizons"
    assert stages.steps == ["look", "plan", "plan"]
    assert stages.record.horizons[-1].seconds == pytest.approx({"plan": 0.6, "map": 0.9, "move": 6})


class Finishing(Scripted):
    surfels = None

    @property
    def done(self):
        return not self.left["plan"]

    def polish(self, seconds):
        self.surfels = self.surfels or Surfels()
        self.clock.train(self.surfels, seconds, lambda: False)
        return self.surfels.training_views


def test_a_mission_that_is_done_says_so_and_trains_until_its_budget_ends():
    stages, endless = (Finishing(plans=1, recoveries=2, budget=limit) for limit in (70, None))
    assert stages.loop().run() == endless.loop().run() == "done"
    assert stages.steps == endless.steps == ["look", "plan"]
    last = stages.record.horizons[-1]
    assert last.time == pytest.approx(70, abs=0.03)
    assert last.training_views == pytest.approx((70 - endless.clock.now) / 0.025, abs=1)


@pytest.mark.parametrize(
    ("budget", "settings", "kept"),
    [(50, {}, 1.5), (200, {}, 4), (50, {"closing_seconds": 0}, 0)],
)
def test_the_budget_ends_with_training_on_the_last_keyframes(budget, settings, kept):
    stages = Finishing(budget=budget, **settings)
    assert stages.loop().run() == "budget"
    last = stages.record.horizons[-1]
    assert last.time == pytest.approx(budget, abs=0.25)
    assert kept - 0.5 <= last.training_views * 0.025 <= kept  # The last seeding takes some.


def test_a_planner_with_nothing_gets_every_recovery_first():
    stages = Scripted(plans=1, recoveries=2)
    assert stages.loop().run() == "nothing reachable"
    assert stages.steps == ["look", "plan", "recover", "recover"]


def test_a_blocked_robot_recovers_and_in_the_end_gives_up():
    stages = Scripted(blocked=True, recoveries=2, seeds=0, stuck_horizons=7)
    assert stages.loop().run() == "no progress"
    assert stages.steps == ["look", "recover", "plan", "recover", "plan", "plan", "plan"]
    assert Scripted(blocked=True, budget=20, stuck_horizons=7).loop().run() == "budget"


def test_five_barren_horizons_end_the_papers_mission_unless_horizons_are_fixed():
    early = Scripted(seeds=0, preset="paper")
    assert (early.loop().run(), len(early.steps)) == ("no new surfels", 5)
    assert Scripted(seeds=0, preset="paper", horizons=8).loop().run() == "horizons"


def test_an_interrupt_ends_the_mission_with_a_checkpoint(tmp_path):
    stages, interrupt = Scripted(), threading.Event()
    loop = stages.loop(Checkpoint(tmp_path), interrupt, [interrupt.set])
    assert (loop.run(), stages.steps) == ("interrupted", ["look"])
    assert Checkpoint(tmp_path).load()["stages.here"][0] == 2


@pytest.mark.parametrize("metres", [1, 7, 14, 24])
def test_every_checkpoint_is_recent_and_resumes_to_the_same_end(tmp_path, metres):
    stages, states = Scripted(metres, budget=90), {}

    def inspect():
        state = Checkpoint(tmp_path).load() or {}
        saved_at = sum(float(state.get(f"clock.{name}", 0)) for name in stages.clock.seconds)
        assert stages.clock.now - saved_at <= 25
        states[saved_at] = state

    stages.loop(Checkpoint(tmp_path), observers=[inspect]).run()
    assert 3 <= len(states) <= 7
    for state in filter(None, states.values()):
        resumed = Scripted(metres, budget=90)
        loop = resumed.loop()
        loop.restore(state)
        loop.run()
        assert resumed.record.horizons == stages.record.horizons


def test_a_checkpoint_of_something_else_is_bad_input():
    with pytest.raises(InputError, match="another kind of mission"):
        Scripted().loop().restore({"stages.nodes": np.zeros(1)})


def one_second_of_motion(clock, surfels):
    for _ in range(25):
        clock.move(0.04)
        with clock.sensing():
            surfels.time += 0.004
    clock.train_while_moving(surfels)


def test_the_modelled_clock_trains_on_what_voxel_updates_leave_of_the_motion():
    clock, surfels = Clock(load_settings(overrides={"clock": "modelled"})), Surfels()
    one_second_of_motion(clock, surfels)
    assert surfels.training_views == 37
    with clock.training(surfels):
        surfels.train(8)
    with clock.planning():
        pass
    assert clock.seconds == pytest.approx({"plan": 0.2, "map": 0.2, "move": 1.0})


def test_nothing_overlaps_under_the_papers_preset():
    clock = Clock(load_settings(overrides={"clock": "modelled", "preset": "paper"}))
    surfels = Surfels()
    one_second_of_motion(clock, surfels)
    assert surfels.training_views == 0
    with clock.training(surfels):
        surfels.train(240)
    assert clock.seconds == pytest.approx({"plan": 0, "map": 0.075 + 1.2, "move": 1.0})


def test_the_measured_clock_trains_until_the_motion_is_over():
    surfels = Surfels()
    clock = Clock(load_settings(), lambda: surfels.time)
    one_second_of_motion(clock, surfels)
    assert surfels.training_views in (90, 91)
    with clock.planning():
        surfels.time += 0.5
    assert clock.seconds == pytest.approx({"plan": 0.5, "map": 0.005, "move": 1.0}, abs=0.0051)


def test_compiling_is_not_charged():
    clock, kernel = Clock(load_settings()), numba.njit(lambda x: np.sort(x).sum())
    began = time.perf_counter()
    with clock.planning():
        kernel(np.ones(3))
    assert clock.now < (time.perf_counter() - began) / 2
