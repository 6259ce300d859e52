"""The launch description, the files in config/, and the launch files where launch_ros is."""

import runpy
from pathlib import Path

import pytest

from trace_core.errors import InputError
from trace_ros.launching.description import Launch, arguments_of
from trace_ros.launching.launcher import launch as run_launch

ROOT = Path(__file__).parents[2]
NEEDED = {
    "sim": {},
    "go2": {"interface": "lo", "box": "-2,-2,0,3,2,2.5"},
    "fr3": {"host": "127.0.0.1"},
    "replay": {"bag": "walk.mcap"},
}
MAPPERS = ["voxel_mapper", "splat_mapper"]
NODES = {
    "sim": ["sim_bridge", *MAPPERS, "planner", "mission"],
    "go2": ["go2_driver", *MAPPERS, "planner", "mission"],
    "fr3": ["fr3_driver", *MAPPERS, "planner", "mission"],
    "replay": ["bag_player", *MAPPERS, "mission"],
}


@pytest.mark.parametrize("mode", NEEDED)
def test_each_launch_has_its_nodes_and_hardware_waits_for_the_start(mode, tmp_path):
    config = ROOT / "config" / f"{mode}.yaml"
    plan = Launch.of(mode, {"out": tmp_path / "run", "config": config, "seed": "", **NEEDED[mode]})
    assert plan.checked_nodes() == NODES[mode]
    assert all((ROOT / "scripts" / "ros" / name).exists() for name in NODES[mode])
    assert plan.autostart == (mode in ("sim", "replay"))
    assert plan.settings.tracking.correct_poses == (mode != "sim")


def test_a_simulated_robot_has_its_driver_unless_told_otherwise():
    assert Launch.of("sim", {"robot": "go2"}).workers[:2] == ["sim_bridge", "go2_driver"]
    assert Launch.of("sim", {"robot": "go2", "sdk": "false"}).mover == "sim_bridge"


def test_arguments_and_dotted_settings_are_typed():
    given = {"budget": "60", "start": "1,2,3", "scene": "flat:3", "free.turn_rate": "null"}
    settings = Launch.of("sim", given | {"camera.width": 64}).settings
    assert (settings.mission.budget, settings.mission.start) == (60, (1, 2, 3))
    assert (settings.mission.scene, settings.free.turn_rate) == ("flat:3", None)
    assert settings.camera.width == 64


def test_the_go2s_floor_lies_in_the_middle_of_a_layer_of_cells():
    box = Launch.of("go2", {"box": "-2,-2,0,3,2,2.52"}).box
    assert box.lower.tolist() == [-2, -2, -0.025]
    assert box.upper == pytest.approx([3, 2, 2.525])


@pytest.mark.parametrize(
    ("mode", "arguments", "words"),
    [
        ("drone", [], "choose one of sim, go2, fr3, replay"),
        ("sim", ["budget=60"], "NAME:=VALUE"),
        ("sim", ["host:=127.0.0.1"], "no argument host"),
        ("sim", ["budget:=soon"], "mission.budget"),
        ("sim", ["camera.widht:=64"], "did you mean camera.width"),
        ("sim", ["autostart:=maybe"], "true or false"),
        ("sim", ["nodes:=go2_driver"], "no node go2_driver"),
        ("sim", ["out:="], "give out:="),
        ("sim", ["sim.drift_distance:=0.02"], "only the Go2's odometry drifts"),
        ("go2", ["box:=0,0,0,1,1,1"], "give interface:="),
        ("go2", ["interface:=lo"], "give box:="),
        ("fr3", [], "give host:="),
        ("replay", [], "give bag:="),
    ],
)
def test_bad_arguments_are_refused_before_anything_starts(mode, arguments, words, tmp_path):
    with pytest.raises(InputError, match=words):
        run_launch(mode, [f"out:={tmp_path / 'run'}", *arguments])
    assert not list(tmp_path.iterdir())


def test_a_folder_that_holds_a_run_is_refused(tmp_path):
    (tmp_path / "splats.ply").write_text("precious")
    with pytest.raises(InputError, match="already holds a run"):
        run_launch("sim", [f"out:={tmp_path}"])


@pytest.mark.parametrize("text", ["007", "true", 'a "b": #c\\d', "é ü,[x]:=y"])
def test_ros_hands_on_an_argument_as_it_was_typed(text, domain):
    import rclpy

    arguments = ["--ros-args", *Launch.of("replay", {"bag": text}).ros_arguments()]
    context = rclpy.Context()
    context.init(arguments)
    node = rclpy.create_node("reader", context=context)
    try:
        assert node.declare_parameter("bag", "").value == text
    finally:
        node.destroy_node()
        context.shutdown()


@pytest.mark.parametrize("mode", NEEDED)
def test_the_launch_files_start_the_same_nodes(mode, tmp_path):
    pytest.importorskip("launch_ros")
    from launch import LaunchContext

    file = runpy.run_path(str(ROOT / "launch" / f"{mode}.launch.py"))
    description, context = file["generate_launch_description"](), LaunchContext()
    assert [one.name for one in description.get_launch_arguments()] == list(arguments_of(mode))
    context.launch_configurations.update(out=str(tmp_path / "run"), rviz="true", **NEEDED[mode])
    *_, nodes = [entity.visit(context) for entity in description.entities]
    assert sorted(node.node_executable for node in nodes) == sorted([*NODES[mode], "rviz2"])
