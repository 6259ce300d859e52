"""The body of every launch file.

`ros2 launch` runs on the system's Python, which has none of trace-recon's libraries. So this file
imports only what comes with ROS, and asks the executable `describe_launch` what to start.
"""

import json
import os
import runpy
import signal
import subprocess
from pathlib import Path

from launch.actions import (
    DeclareLaunchArgument,
    EmitEvent,
    GroupAction,
    LogInfo,
    OpaqueFunction,
    Shutdown,
    TimerAction,
)
from launch.events.process import SignalProcess
from launch_ros.actions import Node

from launch import LaunchDescription

PACKAGE = "trace_recon"
HERE = Path(__file__).absolute().parent
#: Seconds after a signal before launch kills a node. Meshing a large map takes minutes.
TIME_TO_SAVE = "900"
#: The launch configurations that belong to launch and launch_ros.
BUILT_IN = (
    "emulate_tty",
    "launch-prefix",
    "launch-prefix-filter",
    "ros_namespace",
    "sigkill_timeout",
    "sigterm_timeout",
)


def launch_description(mode, address=""):
    """The group keeps these arguments' defaults from the launch files included after this one."""
    meanings = runpy.run_path(str(HERE / "arguments.py"))["meanings"](mode, address)
    declared = [
        DeclareLaunchArgument(name, default_value="", description=meaning)
        for name, meaning in meanings.items()
    ]
    start = OpaqueFunction(function=actions, args=[mode])
    return LaunchDescription([GroupAction([*declared, start])])


def executables():
    """The folder of the package's executables, in a checkout or in an installation."""
    checkout = HERE.parent / "scripts" / "ros"
    return checkout if checkout.is_dir() else HERE.parents[2] / "lib" / PACKAGE


def describe(context, mode):
    """What `trace_ros.launching.describe` answers, given every launch configuration."""
    found = context.launch_configurations
    texts = {key: x for key, x in found.items() if isinstance(x, str) and key not in BUILT_IN}
    question = {"mode": mode, "found": texts, "pushed": found.get("ros_namespace") or ""}
    answer = subprocess.run(
        [str(executables() / "describe_launch")],
        input=json.dumps(question),
        capture_output=True,
        encoding="utf-8",
        errors="replace",
    )
    if answer.returncode:
        raise RuntimeError(answer.stderr.strip().replace("describe_launch:", f"{PACKAGE}:"))
    return json.loads(answer.stdout.splitlines()[-1])


def actions(context, mode):
    plan = describe(context, mode)
    running, timers = {}, []

    def ended(name, code):
        """A node's failure stops the mission's other nodes, and nobody else's."""
        del running[name]
        if not running:
            for timer in timers:
                timer.cancel()
            return [Shutdown(reason="the mission has ended")] if plan["shutdown"] else []
        if not code:
            return []
        stop = SignalProcess(
            signal_number=signal.SIGINT, process_matcher=lambda one: one in running.values()
        )
        period = plan["grace"].get(str(code), plan["grace"]["1"])
        timers.append(TimerAction(period=period, actions=[EmitEvent(event=stop)]))
        return timers[-1:]

    shared = {"namespace": plan["namespace"] or None, "output": "screen"}
    for name in plan["nodes"]:
        running[name] = Node(
            package=PACKAGE,
            # A platform of the user's may call its driver's node anything.
            executable=name if (executables() / name).exists() else "driver",
            ros_arguments=plan["ros_arguments"],
            additional_env={"TRACE_LAUNCHER": str(os.getpid())},
            sigterm_timeout=TIME_TO_SAVE,
            on_exit=lambda event, _, name=name: ended(name, event.returncode),
            **shared,
        )
    first = [LogInfo(msg=f"{PACKAGE}: {text}") for text in plan["warnings"]]
    if rviz := plan["rviz"]:  # It goes first, so that no node starts if it is not installed.
        first.append(
            Node(
                package="rviz2",
                executable="rviz2",
                arguments=rviz,
                on_exit=lambda *_: Path(rviz[1]).unlink(missing_ok=True),
                **shared,
            )
        )
    return [*first, *running.values()]
