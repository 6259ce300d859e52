"""Two whole missions on one domain."""

import pytest

pytest.importorskip("rclpy")

from nav_msgs.msg import Odometry

from trace_ros.wire.messages import stamp_of

SMALL = (
    "horizons:=1",
    "autostart:=false",
    "planner.name:=frontier",
    "camera.width:=32",
    "camera.height:=24",
    "mission.view_seconds:=5",
    "mission.look_around:=false",
    "surfels.seed_spacing:=0.2",
    "surfels.mesh_voxel:=0.2",
    "mission.checkpoint_interval:=null",
)


def test_missions_in_two_namespaces_both_finish_and_neither_obeys_the_other(graph, launch):
    first = launch("sim", "namespace:=a", "use_sim_time:=true", *SMALL, out="a")
    second = graph.stack = launch("sim", "namespace:=/lab/b", *SMALL, out="b")
    odometry = graph.hear(Odometry, "/lab/b/odom")

    def stamps():
        return {stamp_of(message.header) for message in list(odometry)}

    def ready(namespace):
        return graph.call(f"{namespace}/trace/save").message.endswith("the mission is ready")

    graph.until(lambda: ready("/a") and ready("/lab/b") and odometry)
    shared = {name for name, _ in graph.node.get_topic_names_and_types()}
    shared = {name for name in shared if not name.startswith(("/a/", "/lab/b/"))}
    assert shared <= {"/diagnostics", "/parameter_events", "/rosout"}

    assert graph.call("/a/trace/start").success
    first.ends_with(0)
    assert ready("/lab/b")
    assert len(stamps()) == 1
    assert not second.out.exists()

    assert graph.call("/lab/b/trace/start").success
    second.ends_with(0)
    assert len(stamps()) > 1
    assert first.metrics["horizons"] == second.metrics["horizons"] == 1
