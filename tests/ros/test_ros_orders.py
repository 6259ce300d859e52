"""Orders, heartbeats and faults between a crew and its workers, over real topics."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

pytest.importorskip("rclpy")

from trace_core.errors import InputError, MissionFault
from trace_ros.node import BEAT, TraceNode
from trace_ros.settings import RosSettings
from trace_ros.supervisor import Supervisor
from trace_ros.worker import NodeContext, Worker

ROS = RosSettings(lost_after=2)


class Hand(Worker):
    def __init__(self, name):
        self.signal, self.added = threading.Event(), 0
        super().__init__(NodeContext(name, ROS, None, self.signal, None))

    def on_add(self, amount):
        self.added += amount
        return {"sum": self.added}

    def on_walk(self):
        while not self.halted():
            self.wait(self.halted, BEAT)
        return {"walked": True}

    def on_starve(self):
        self.expect(lambda: None, "a message")

    def on_refuse(self):
        raise InputError("no such scene")


class Team:
    def __init__(self, graph, pool):
        self.graph, self._pool, self.interrupt = graph, pool, threading.Event()
        self.hands, self.serving = {}, {}

    def lead(self):
        self.mission = TraceNode("mission", ROS)
        self.supervisor = Supervisor(self.mission, ["left", "right"], self.interrupt)
        self.supervisor.begun = True
        self.graph.add(self.mission)
        return self.supervisor

    def hire(self, *names):
        for name in names:
            self.hands[name] = self.graph.add(Hand(name))
            self.serving[name] = self._pool.submit(self.hands[name].serve)


@pytest.fixture
def team(graph):
    with ThreadPoolExecutor() as pool:
        team = Team(graph, pool)
        yield team
        for hand in team.hands.values():
            hand.dismissed = lambda: True


def mustered(team):
    team.hire("left", "right")
    team.lead().wait_until_ready()
    team.graph.until(lambda: all(hand.mission.known for hand in team.hands.values()))
    return team.supervisor


def die(node):
    """What the others see of a process that has ended: its heartbeat's publisher is gone."""
    for timer in node.timers:
        timer.cancel()
    heart, node.announce = node._heart, lambda **_: None
    node._heart = node.create_publisher(heart.msg_type, "/nowhere", 1)
    node.destroy_publisher(heart)


def test_nodes_start_in_any_order_and_each_order_is_carried_out_once(team):
    team.hire("left")
    supervisor = team.lead()
    supervisor.send("right", "add", amount=5)
    team.graph.until(lambda: team.graph.figure("mission", "waiting for") == "right")
    team.hire("right")
    supervisor.wait_until_ready()
    assert supervisor.reply("right") == {"sum": 5}
    assert [supervisor.ask("right", "add", amount=1)["sum"] for _ in range(3)] == [6, 7, 8]
    supervisor.ask("left", "add", amount=1)
    supervisor.dismiss()
    assert [serving.result(60) for serving in team.serving.values()] == [None, None]


def test_a_dead_node_first_holds_motion_then_ends_the_mission_by_name(team):
    supervisor = mustered(team)
    supervisor.send("left", "walk")
    die(team.hands["right"])
    team.graph.until(team.hands["left"].held)
    with pytest.raises(MissionFault, match="lost the node right"):
        team.graph.until(supervisor.check)
    assert supervisor.answered("left", 60)
    team.graph.until(lambda: "right is lost" in team.graph.said("mission"))
    assert supervisor.insist("left", "add", amount=1) == {"sum": 1}
    assert supervisor.insist("right", "add", amount=1) is None


def test_a_node_that_is_only_slow_holds_motion_but_is_not_lost(team):
    supervisor = mustered(team)
    timers = list(team.hands["right"].timers)
    for timer in timers:
        timer.cancel()
    team.graph.until(team.hands["left"].held)
    assert not team.mission.wait(lambda: supervisor.halting, 1.5 * ROS.lost_after)
    for timer in timers:
        timer.reset()
    team.graph.until(lambda: not team.hands["left"].held())


def test_workers_halt_and_name_a_lost_mission(team):
    supervisor = mustered(team)
    supervisor.ask("left", "add", amount=1)
    supervisor.send("left", "walk")
    die(team.mission)
    with pytest.raises(MissionFault, match="mission node is lost"):
        team.serving["left"].result(60)
    team.graph.until(lambda: "mission is lost" in team.graph.said("left"))


def test_a_fault_keeps_its_kind_and_frees_those_who_wait(team):
    supervisor = mustered(team)
    supervisor.send("left", "starve")
    with pytest.raises(InputError, match="right: no such scene"):
        supervisor.ask("right", "refuse")
    assert supervisor.insist("left", "add", amount=2) == {"sum": 2}


def test_a_signal_to_one_worker_stops_the_mission_in_good_order(team):
    supervisor = mustered(team)
    supervisor.send("left", "walk")
    team.hands["right"].signal.set()
    assert supervisor.reply("left") == {"walked": True}
    assert team.interrupt.is_set()
    assert supervisor.ask("right", "add", amount=1) == {"sum": 1}
