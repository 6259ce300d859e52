"""Requests, heartbeats and faults between a supervisor and its workers, over real topics."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pytest

pytest.importorskip("rclpy")

from rclpy.node import Node

from trace_core.errors import InputError, MissionFault
from trace_ros.node import BEAT, TraceNode
from trace_ros.protocol import Identity, Request
from trace_ros.settings import RosSettings
from trace_ros.supervisor import Supervisor
from trace_ros.worker import NodeContext, Worker

ROS = RosSettings(lost_after=2)


OURS = Identity("go2", "go2", "run")


@dataclass
class Add(Request[int]):
    amount: int


@dataclass
class Walk(Request[bool]):
    pass


@dataclass
class Starve(Request[None]):
    pass


@dataclass
class Refuse(Request[None]):
    pass


class Hand(Worker):
    def __init__(self, name):
        self.signal, self.added = threading.Event(), 0
        super().__init__(NodeContext(name, ROS, None, self.signal, None, OURS))

    def on_add(self, request):
        self.added += request.amount
        return self.added

    def on_walk(self, _):
        while not self.halted():
            self.wait(self.halted, BEAT)
        return True

    def on_starve(self, _):
        self.expect(lambda: None, "a message")

    def on_refuse(self, _):
        raise InputError("no such scene")


class Team:
    def __init__(self, graph, pool):
        self.graph, self._pool, self.interrupt = graph, pool, threading.Event()
        self.hands, self.serving = {}, {}

    def lead(self, identity=OURS, ros=ROS):
        self.mission = TraceNode("mission", ros, identity)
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


def assembled(team):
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


def test_nodes_start_in_any_order_and_each_request_is_carried_out_once(team):
    team.hire("left")
    supervisor = team.lead()
    supervisor.send("right", Add(5))
    team.graph.until(lambda: team.graph.figure("mission", "waiting for") == "right")
    team.hire("right")
    supervisor.wait_until_ready()
    assert supervisor.reply("right", Add(5)) == 5
    assert [supervisor.ask("right", Add(1)) for _ in range(3)] == [6, 7, 8]
    supervisor.ask("left", Add(1))
    supervisor.dismiss()
    assert [serving.result(60) for serving in team.serving.values()] == [None, None]


@pytest.mark.parametrize("middleware", ["rmw_fastrtps_cpp", "rmw_zenoh_cpp"])
def test_a_dead_node_first_holds_motion_then_ends_the_mission_by_name(
    team, middleware, monkeypatch
):
    monkeypatch.setattr("trace_ros.peer.get_rmw_implementation_identifier", lambda: middleware)
    supervisor = assembled(team)
    supervisor.send("left", Walk())
    die(team.hands["right"])
    team.graph.until(team.hands["left"].held_since)
    with pytest.raises(MissionFault, match="lost the node right"):
        team.graph.until(supervisor.check)
    assert supervisor.answered("left", 60)
    team.graph.until(lambda: "right is lost" in team.graph.said("mission"))
    assert supervisor.call("left", Add(1)) == 1
    assert supervisor.call("right", Add(1)) is None


def test_a_node_that_is_only_slow_holds_motion_but_is_not_lost(team):
    supervisor = assembled(team)
    timers = list(team.hands["right"].timers)
    for timer in timers:
        timer.cancel()
    team.graph.until(team.hands["left"].held_since)
    assert not team.mission.wait(lambda: supervisor.halting, 1.5 * ROS.lost_after)
    for timer in timers:
        timer.reset()
    team.graph.until(lambda: not team.hands["left"].held_since())


def test_workers_halt_and_name_a_lost_mission(team):
    supervisor = assembled(team)
    supervisor.ask("left", Add(1))
    supervisor.send("left", Walk())
    die(team.mission)
    with pytest.raises(MissionFault, match="mission node is lost"):
        team.serving["left"].result(60)
    team.graph.until(lambda: "mission is lost" in team.graph.said("left"))


def test_a_fault_keeps_its_kind_and_frees_those_who_wait(team):
    supervisor = assembled(team)
    supervisor.send("left", Starve())
    with pytest.raises(InputError, match="right: no such scene"):
        supervisor.ask("right", Refuse())
    assert supervisor.call("left", Add(2)) == 2


def test_a_signal_to_one_worker_stops_the_mission_in_good_order(team):
    supervisor = assembled(team)
    supervisor.send("left", Walk())
    team.hands["right"].signal.set()
    assert supervisor.reply("left", Walk())
    assert team.interrupt.is_set()
    assert supervisor.ask("right", Add(1)) == 1


def test_a_request_that_is_not_answered_by_its_deadline_ends_the_mission(team):
    team.hire("left", "right")
    supervisor = team.lead(ros=RosSettings(lost_after=2, patience=50))
    supervisor.wait_until_ready()
    walk = Walk()
    walk.patience = 0.01
    with pytest.raises(MissionFault, match="left did not answer `walk` within"):
        supervisor.ask("left", walk)
    assert supervisor.call("left", Add(1)) == 1


@pytest.mark.parametrize("other", [Identity("sim", "go2", "run"), Identity("go2", "go2", "theirs")])
def test_another_missions_request_is_not_obeyed(team, other):
    team.hire("left")
    stranger = team.lead(other)
    stranger.send("left", Add(1))
    team.graph.until(lambda: "another mission" in team.graph.said("left"))
    with pytest.raises(MissionFault, match="another mission"):
        team.graph.until(stranger.check)
    assert team.hands["left"].added == 0 and not team.hands["left"].mission.known


def test_a_second_mission_with_the_same_arguments_halts_the_first(team):
    supervisor = assembled(team)
    supervisor.send("left", Walk())
    team.graph.until(lambda: team.hands["left"]._taken is not None)
    team.lead().send("right", Add(1))
    assert team.graph.until(lambda: supervisor.answered("left", 1))
    with pytest.raises(MissionFault, match="another mission"):
        supervisor.check()
    assert team.hands["right"].added == 0


def test_a_renamed_node_keeps_its_role(team, monkeypatch):
    named = Node.__init__
    monkeypatch.setattr(Node, "__init__", lambda node, name: named(node, f"my_{name}"))
    assert assembled(team).ask("left", Add(3)) == 3
