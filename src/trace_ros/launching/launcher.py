"""`trace-recon launch`: a launch file's nodes as child processes, without launch_ros."""

import importlib.util
import json
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Mapping
from typing import Any

from trace_core.errors import InputError, require
from trace_mission.runtime import interrupts
from trace_ros.launching.description import Launch

_POLL = 0.1


def launch(name: str, arguments: list[str], overrides: Mapping[str, Any] | None = None) -> int:
    """Run until every node has ended, and return the exit code.

    Args:
        arguments: as `NAME:=VALUE`.
        overrides: settings by dotted name.
    """
    given = {key: json.dumps(value) for key, value in (overrides or {}).items()}
    for argument in arguments:
        key, sign, value = argument.partition(":=")
        if not sign:
            raise InputError(f"launch takes NAME:=VALUE, not {argument!r}")
        given[key] = value
    plan = Launch.of(name, given)
    nodes, rviz = plan.checked_nodes(), plan.rviz_arguments()
    if importlib.util.find_spec("rclpy") is None:
        require("rclpy", "ros")
    if rviz and not shutil.which("rviz2"):
        raise InputError("rviz:=true needs rviz2, which comes with a ROS 2 installation")

    command = [sys.executable, "-m", "trace_ros.main"]
    with interrupts() as interrupt:
        children = {
            node: subprocess.Popen([*command, node, "--ros-args", *plan.ros_arguments()])
            for node in nodes
        }
        viewers = [subprocess.Popen(["rviz2", *rviz])] if rviz else []
        deadline: float | None = None
        while None in (codes := [child.poll() for child in children.values()]):
            if deadline is None and any(codes):
                deadline = time.monotonic() + plan.grace(2 if 2 in codes else 1)
            if interrupt.is_set() or (deadline and time.monotonic() > deadline):
                for child in children.values():
                    child.send_signal(signal.SIGINT)
                break
            time.sleep(_POLL)
        codes = [child.wait() for child in children.values()]
        for viewer in viewers:
            viewer.terminate()
            viewer.wait()
    # A node that the signal met before it had a handler has not failed.
    failures = {code for code in codes if code not in (0, -signal.SIGINT)}
    return 2 if 2 in failures else int(bool(failures))
