"""The launch files and the executables, from a Python that has the standard library alone.

launch and launch_ros are not on PyPI, so stand-ins record what the files ask of them.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from trace_ros.launching.arguments import GENERAL
from trace_ros.launching.description import arguments_of, robot_launches

ROOT = Path(__file__).parents[2]
BARE = [sys.executable, "-I", "-S"]
STAND_INS = """
import json, runpy, sys, types

class Recorded:
    cancelled = False
    def __init__(self, *values, **named):
        self.values = values
        vars(self).update(named)
    def cancel(self):
        self.cancelled = True

for module, names in {
    "launch": "LaunchDescription",
    "launch.actions": "DeclareLaunchArgument EmitEvent GroupAction LogInfo OpaqueFunction "
    "Shutdown TimerAction",
    "launch.events.process": "SignalProcess",
    "launch_ros.actions": "Node",
}.items():
    sys.modules[module] = types.ModuleType(module)
    vars(sys.modules[module]).update({x: type(x, (Recorded,), {}) for x in names.split()})

[group] = runpy.run_path(sys.argv[1])["generate_launch_description"]().values[0]
assert type(group).__name__ == "GroupAction"
*declared, start = group.values[0]
seen = {"declared": [one.values[0] for one in declared]}
if found := json.loads(sys.argv[2]):
    context = Recorded(launch_configurations=dict.fromkeys(seen["declared"], "") | found)
    actions = start.function(context, *start.args)
    nodes = [one for one in actions if type(one).__name__ == "Node"]
    seen["said"] = [one.msg for one in actions if one not in nodes]
    seen["nodes"] = {one.executable: one.namespace for one in nodes}
    seen["arguments"] = nodes[-1].ros_arguments
    rviz, first, *others = nodes
    [timer] = first.on_exit(Recorded(returncode=2), context)
    stopped = filter(timer.actions[0].event.process_matcher, [*nodes, Recorded()])
    seen["stopped"] = [one.executable for one in stopped]
    seen["then"] = [x for one in others for x in one.on_exit(Recorded(returncode=0), context)]
    seen["cancelled"] = timer.cancelled
    rviz.on_exit(Recorded(returncode=0), context)
print(json.dumps(seen))
"""


def load(mode, **found):
    command = [*BARE, "-c", STAND_INS, ROOT / "launch" / f"{mode}.launch.py", json.dumps(found)]
    environment = os.environ | {"TRACE_PYTHON": sys.executable}
    return subprocess.run(command, capture_output=True, text=True, env=environment)


def test_every_launch_file_loads_with_the_standard_library_alone():
    modes = {path.name.removesuffix(".launch.py") for path in ROOT.glob("launch/*.launch.py")}
    assert modes == {*GENERAL, *robot_launches()}
    for mode in modes:
        done = load(mode)
        assert done.returncode == 0, done.stderr
        assert json.loads(done.stdout)["declared"] == list(arguments_of(mode))


def test_an_included_launch_file_minds_only_its_own_arguments_and_nodes(tmp_path):
    ours = {"out": str(tmp_path / "run"), "namespace": "b", "rviz": "true", "camera.width": "256"}
    theirs = {"align_depth.enable": "true", "ros_namespace": "/a", "global_params": [["x", 1]]}
    done = load("sim", **ours, **theirs)
    assert done.returncode == 0, done.stderr
    seen = json.loads(done.stdout)
    others = ["voxel_mapper", "splat_mapper", "planner", "mission"]
    assert seen["nodes"] == dict.fromkeys(["rviz2", "sim_bridge", *others], "/a/b")
    assert 'camera.width:="256"' in seen["arguments"]
    assert "align_depth" not in str(seen["arguments"])
    assert [text.rpartition(": ")[2] for text in seen["said"]] == ["'align_depth.enable'"]
    assert (seen["stopped"], seen["then"], seen["cancelled"]) == (others, [], True)


def test_a_launch_file_passes_a_refusal_on():
    assert (
        "trace_recon: unknown setting 'camera.widht'" in load("sim", **{"camera.widht": "1"}).stderr
    )


def python(path, has_libraries=True):
    """A stand-in for an interpreter, which prints how it was called."""
    path.parent.mkdir(parents=True, exist_ok=True)
    probe = f'[ "$1" = -c ] && exit {int(not has_libraries)}'
    path.write_text(f'#!/bin/sh\n{probe}\necho "$0 $* [$LD_LIBRARY_PATH]"\n')
    path.chmod(0o755)
    return path


def planner(prefix, link_to=None, **variables):
    """What the executable `planner` prints, installed under `prefix` as a copy or a link."""
    path = prefix / "lib" / "trace_recon" / "planner"
    path.parent.mkdir(parents=True)
    if link_to:
        path.symlink_to(link_to)
    else:
        shutil.copy(ROOT / "scripts" / "ros" / "planner", path)
    done = subprocess.run([*BARE, path, "-x"], capture_output=True, text=True, env=variables)
    return (done.stdout + done.stderr).strip()


@pytest.mark.parametrize(
    ("prefix", "wanted"),
    [
        ("a venv", "a venv/bin/python"),
        ("user", "installer/python3"),
        ("install/trace_recon", ".venv/bin/python"),
        ("install/trace_recon", "src/trace-recon/.venv/bin/python"),
        ("install", "src/trace-recon/.venv/bin/python"),
    ],
)
def test_an_installed_node_finds_its_python_with_nothing_activated(prefix, wanted, tmp_path):
    installer = python(tmp_path / "installer/python3", has_libraries=False)
    python(tmp_path / "src/other/.venv/bin/python", has_libraries=False)
    python(tmp_path / wanted)
    for name, text in (
        (f"{prefix}/bin/trace-recon", f"#!{installer}\n"),
        ("install/.colcon_install_layout", ""),
    ):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert planner(tmp_path / prefix) == f"{tmp_path / wanted} -m trace_ros.main planner -x []"


def test_a_linked_node_finds_its_checkouts_python_and_drops_anothers_ros_wheels(tmp_path):
    wanted = python(tmp_path / "checkout/.venv/bin/python")
    (tmp_path / "checkout/scripts").mkdir()
    source = shutil.copy(ROOT / "scripts" / "ros-node", tmp_path / "checkout/scripts")
    (tmp_path / "other/lib/python3.12/site-packages/ros_wheels_bootstrapper").mkdir(parents=True)
    libraries = f"{tmp_path}/other/lib:/cuda/lib:{tmp_path}/other/ros_rcl.libs"
    said = planner(
        tmp_path / "prefix", source, LD_LIBRARY_PATH=libraries, _ROS_WHEELS_BOOTSTRAP_COMPLETE="1"
    )
    assert said == f"{wanted} -m trace_ros.main planner -x [/cuda/lib]"


def test_a_node_without_a_python_names_the_remedy(tmp_path):
    bare = python(tmp_path / "python", has_libraries=False)
    said = planner(tmp_path / "prefix", TRACE_PYTHON=str(bare))
    assert str(bare) in said
    assert "make setup" in said
