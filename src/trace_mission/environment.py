"""Faults in how this Python, ROS and DDS were put together, found without loading any of them."""

import importlib.metadata
import importlib.util
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

_GO2_CYCLONE = "0.10.2"
_REBUILD = "Remove .venv and run: make setup PYTHON=python3."


def faults() -> Iterator[tuple[str, str]]:
    """The topic of each fault, and its cause with the remedy."""
    yield from _ros_faults()
    if importlib.util.find_spec("unitree_sdk2py"):
        yield from _unitree_faults()


def _ros_faults() -> Iterator[tuple[str, str]]:
    sourced = sorted(set(re.findall(r"/opt/ros/(\w+)", os.environ.get("AMENT_PREFIX_PATH", ""))))
    if len(sourced) > 1:
        both = " and ".join(sourced)
        yield "mixed-ros", f"{both} are both sourced. Open a new shell and source only one"
    if (rclpy := _sourced_rclpy()) is None:
        return
    if any(folder.match("ros_*.libs") for folder in _folders("LD_LIBRARY_PATH")):
        yield (
            "mixed-ros",
            f"rclpy comes from {rclpy}, but libraries of ROS's PyPI wheels are loaded too. Run:"
            f" {sys.executable} -m pip uninstall ros-wheels-bootstrapper, or do not source ROS",
        )
    names = " ".join(path.name for path in rclpy.glob("_rclpy*.so"))
    minors = re.findall(r"\.cpython-3(\d+)", names)
    if minors and str(sys.version_info[1]) not in minors:
        yield (
            "python",
            f"the sourced ROS ({rclpy}) was built for Python 3.{minors[0]}, and this is"
            f" 3.{sys.version_info[1]}. {_REBUILD}{minors[0]}",
        )


def _unitree_faults() -> Iterator[tuple[str, str]]:
    if sys.version_info[:2] >= (3, 13):
        yield (
            "python",
            f"the Go2 needs cyclonedds {_GO2_CYCLONE}, which cannot work on Python 3.13."
            f" {_REBUILD}12",
        )
    try:
        version = importlib.metadata.version("cyclonedds")
    except importlib.metadata.PackageNotFoundError:
        version = "not installed"
    if version != _GO2_CYCLONE:
        yield (
            "dds",
            f"cyclonedds is {version}, and a Go2 talks only to {_GO2_CYCLONE}. Run in the checkout:"
            " scripts/setup.sh go2",
        )
    on_domain_0 = not os.environ.get("ROS_DOMAIN_ID", "").strip().lstrip("0")
    if on_domain_0 and os.environ.get("RMW_IMPLEMENTATION") == "rmw_cyclonedds_cpp":
        yield (
            "dds",
            "ROS uses Cyclone DDS on domain 0, which the Go2's SDK must open itself. For every"
            " node, export RMW_IMPLEMENTATION=rmw_fastrtps_cpp or another ROS_DOMAIN_ID",
        )


def _sourced_rclpy() -> Path | None:
    """The rclpy that a ROS's setup script has put on PYTHONPATH."""
    for folder in _folders("PYTHONPATH"):
        if (folder / "rclpy").is_dir():
            return None if (folder / "ros_wheels_bootstrapper").exists() else folder / "rclpy"
    return None


def _folders(variable: str) -> list[Path]:
    return [Path(part) for part in os.environ.get(variable, "").split(os.pathsep) if part]
