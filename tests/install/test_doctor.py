"""The doctor on shells and environments that are put together wrongly."""

import sys
from types import SimpleNamespace

import pytest

from trace_mapping import backends
from trace_mission import doctor, environment
from trace_mission.config import load_settings

CYCLONE = {"RMW_IMPLEMENTATION": "rmw_cyclonedds_cpp"}
WHEELS = {"LD_LIBRARY_PATH": "/opt/ros/jazzy/lib:/venv/site-packages/ros_rcl.libs"}


@pytest.fixture
def examine(tmp_path, monkeypatch):
    """The doctor's broken findings on Python 3.`python`, with a sourced ROS for 3.`ros`."""

    def run(python=12, ros=None, cyclonedds="0.10.2", sdk=True, **variables):
        if ros:
            (tmp_path / "rclpy").mkdir()
            (tmp_path / f"rclpy/_rclpy_pybind11.cpython-3{ros}-x86_64-linux-gnu.so").touch()
        installed = SimpleNamespace(
            util=SimpleNamespace(find_spec=lambda name: sdk),
            metadata=SimpleNamespace(version=lambda name: cyclonedds),
        )
        interpreter = SimpleNamespace(version_info=(3, python, 1), executable=sys.executable)
        shell = SimpleNamespace(environ={"PYTHONPATH": str(tmp_path)} | variables, pathsep=":")
        for name, value in ("importlib", installed), ("sys", interpreter), ("os", shell):
            monkeypatch.setattr(environment, name, value)
        # A library that is missing ends the examination early.
        monkeypatch.setattr(doctor, "_REQUIRED", {"not_installed": ""})
        monkeypatch.setattr(doctor, "_EXTRAS", {})
        return list(doctor.examine(load_settings()))[1:-1]

    return run


@pytest.mark.parametrize(
    ("machine", "topic", "remedy"),
    [
        ({"ros": 12, **WHEELS}, "mixed-ros", "pip uninstall ros-wheels-bootstrapper"),
        ({"AMENT_PREFIX_PATH": "/opt/ros/jazzy:/opt/ros/humble"}, "mixed-ros", "source only one"),
        ({"ros": 10}, "python", "PYTHON=python3.10"),
        ({"python": 13}, "python", "PYTHON=python3.12"),
        ({"cyclonedds": "11.0.1"}, "dds", "scripts/setup.sh go2"),
        (CYCLONE, "dds", "RMW_IMPLEMENTATION=rmw_fastrtps_cpp"),
        (CYCLONE | {"ROS_DOMAIN_ID": "0"}, "dds", "another ROS_DOMAIN_ID"),
    ],
)
def test_each_fault_is_named_with_its_remedy(examine, machine, topic, remedy):
    (finding,) = examine(**machine)
    assert finding[:2] == ("broken", topic) and remedy in finding.detail


@pytest.mark.parametrize(
    "machine",
    [
        WHEELS,
        {"ros": 12, "AMENT_PREFIX_PATH": "/ws/install/trace_recon:/opt/ros/jazzy"},
        CYCLONE | {"ROS_DOMAIN_ID": "10"},
        CYCLONE | {"python": 13, "cyclonedds": "11.0.1", "sdk": False},
    ],
)
def test_a_sound_set_up_has_no_fault(examine, machine):
    assert examine(**machine) == []


@pytest.mark.parametrize(("problem", "state"), [(None, "ok"), ("no CUDA device", "absent")])
def test_the_gpu_is_ok_only_if_it_works(monkeypatch, problem, state):
    monkeypatch.setattr(backends, "_gpu_problem", lambda: problem)
    monkeypatch.setattr(doctor, "_EXTRAS", {})
    findings = doctor.examine(load_settings(None, {"surfels.backend": "cpu"}))
    assert [found.state for found in findings if found.topic == "gpu"] == [state]


def test_a_torch_for_numpy_1_is_named(monkeypatch):
    def from_numpy(array):
        raise RuntimeError("Numpy is not available")

    monkeypatch.setattr("torch.from_numpy", from_numpy)
    found = doctor._attempt("numpy", doctor._numpy)
    assert found.state == "broken" and "install a newer torch" in found.detail
