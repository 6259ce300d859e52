"""Planning and seeding during the motion, in whole simulated missions and on the clock."""

import numpy as np
import pytest

from trace_core.trajectory import Plan
from trace_io.checkpoint import Checkpoint
from trace_mission import load_settings
from trace_mission.clock import Clock
from trace_mission.loop import Loop
from trace_mission.robots import make_robot
from trace_mission.scoring import opened_world
from trace_mission.simulation import Simulation

TINY = {"clock": "modelled", "camera.width": 24, "camera.height": 24, "mission.view_seconds": 0.25}


class Turning:
    """A planner that turns on the spot, by 3 rad with two keyframes. It keeps what it is given."""

    def __init__(self, overlaps=True):
        self.overlaps, self.asked = overlaps, []

    def plan(self, snapshot, state):
        self.asked.append((state, snapshot.ahead, len(snapshot.renderer.keyframe_poses())))
        waypoints = np.tile(state, (3, 1))
        waypoints[:, self.yaw] += 0, 1.5, 3
        return Plan(waypoints, np.array([False, True, True]), overlaps=self.overlaps)

    def state_dict(self):
        return {}

    def restore(self, state):
        pass


@pytest.fixture
def mission():
    def run(planner=None, checkpoint=None, **chosen):
        settings = load_settings(overrides=TINY | {"look_around": False, "horizons": 3} | chosen)
        robot = make_robot(settings)
        with opened_world(settings, robot) as world:
            simulation = Simulation(settings, world, robot)
            simulation.planner = planner or Turning()
            simulation.planner.yaw = robot.state_names.index("yaw")
            loop = Loop(settings.mission, simulation, checkpoint)
            if checkpoint and (state := checkpoint.load()):
                loop.restore(state)
            loop.run()
        return simulation

    return run


def test_the_robot_stands_only_for_the_first_plan_and_the_last_seeding(mission):
    planner = Turning()
    simulation = mission(planner)
    record, seconds = simulation.record, simulation.clock.seconds
    assert (seconds["plan"], seconds["map"]) == pytest.approx((0.2, 2 * 0.25), abs=0.004)
    assert np.diff(record.times).max() < 0.07
    assert record.horizons[-1].time == simulation.clock.now

    # Each plan starts where the last will end, and knows nothing that is seen or seeded later.
    (start, first, _), (state, ahead, seeded) = planner.asked[:2]
    assert first is None and seeded == 0
    assert state[3] == pytest.approx(start[3] + 3) and (ahead.states[-1] == state).all()
    assert 0.2 < ahead.duration < 0.4 and ahead.keyframes[-1]

    # No work is free. The plan after the last horizon is made only for a resume, which pays it.
    work = 0.25 * simulation.surfels.training_views + 0.003 * len(record.times) + 3 * 0.2
    nothing_to_train = record.horizons[0].seconds["move"]
    assert simulation.clock.now - nothing_to_train - 2 * 0.25 < work <= simulation.clock.now


@pytest.mark.parametrize("chosen", [{"mission.overlap": False}, {"planner": Turning(False)}])
def test_without_overlap_it_stands_for_every_plan_and_seeding(mission, chosen):
    seconds = mission(**chosen).clock.seconds
    assert seconds == pytest.approx({"plan": 0.603, "map": 1.5, "move": 18 / np.pi}, abs=0.004)


def test_the_papers_preset_does_not_overlap():
    assert not load_settings(overrides={"preset": "paper"}).mission.overlap


def test_seeding_that_outlasts_the_motion_makes_the_robot_stand(mission):
    simulation = mission(**{"mission.view_seconds": 3})
    work = 3 * simulation.surfels.training_views + 0.003 * len(simulation.record.times) + 3 * 0.2
    assert simulation.clock.seconds["map"] > 10
    assert work <= simulation.clock.now + 1e-9


def test_a_late_plan_makes_it_stand_and_the_next_begins_earlier():
    clock = Clock(load_settings())
    before = clock.lead
    with clock.deferring():
        clock.spend("plan", 1.0)
        clock.spend("map", 2.0)
    clock.move(0.3)
    assert clock.now == 0.3 and not clock.has_planned()
    clock.await_plan()
    clock.move(1.5)
    assert not clock.has_caught_up() and clock.lead > before + 0.8
    clock.catch_up()
    assert clock.seconds == pytest.approx({"plan": 0.7, "map": 0.5, "move": 1.8})


def test_a_walker_that_is_saved_in_mid_stride_resumes_exactly(mission, tmp_path):
    go2 = {"robot": "go2", "sim.sensor": "field", "camera.width": 40, "mission.view_seconds": 1}
    whole = mission(**go2, horizons=2)
    first = mission(checkpoint=Checkpoint(tmp_path), **go2, horizons=1)
    assert first.ahead is not None
    resumed = mission(checkpoint=Checkpoint(tmp_path), **go2, horizons=2)
    np.testing.assert_array_equal(resumed.record.poses, whole.record.poses)
    assert resumed.record.horizons == whole.record.horizons
    np.testing.assert_array_equal(resumed.surfels.surfels().colors, whole.surfels.surfels().colors)
