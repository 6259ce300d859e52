"""The executable `describe_launch`, which tells a launch file what to start."""

import json
import sys

from trace_core.errors import InputError
from trace_ros.launching.description import Launch
from trace_ros.launching.rviz import rviz_arguments


def describe() -> None:
    """Answer the JSON on standard input with JSON, as the last line of the output.

    The question holds the `mode`, the launch configurations that were `found`, and the namespace
    that an including launch file has `pushed`.
    """
    if sys.stdin.isatty():
        raise InputError("only the launch files call this: use ros2 launch trace_recon")
    question = json.load(sys.stdin)
    plan = Launch.among(question["mode"], question["found"], question["pushed"])
    answer = {
        "nodes": plan.checked_nodes(),
        "namespace": plan.namespace,
        "ros_arguments": plan.ros_arguments(),
        "grace": {code: plan.grace(code) for code in (1, 2)},
        "shutdown": plan.flag("shutdown"),
        "warnings": plan.warnings,
        "rviz": rviz_arguments(plan) if plan.flag("rviz") else None,
    }
    print(f"\n{json.dumps(answer)}")
