"""The body of the launch files, for launch_ros."""

from typing import Any

from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown, TimerAction
from launch.launch_description import LaunchDescription
from launch_ros.actions import Node

from trace_ros.launching.description import PACKAGE, Launch, arguments_of

#: Seconds after a signal before launch kills a node. Meshing a large map takes minutes.
_TIME_TO_SAVE = "900"


def launch_description(mode: str) -> LaunchDescription:
    """The description of the launch file `mode`: sim, go2, fr3 or replay."""
    declared = [
        DeclareLaunchArgument(name, default_value="", description=meaning)
        for name, meaning in arguments_of(mode).items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=_actions, args=[mode])])


def _actions(context: Any, mode: str) -> list[Node]:
    known = arguments_of(mode)
    given = context.launch_configurations.items()
    plan = Launch.of(mode, {name: value for name, value in given if name in known or "." in name})
    running = set(plan.checked_nodes())

    def ended(name: str, code: int) -> list[Any]:
        running.discard(name)
        if not running:
            return [Shutdown(reason="the mission has ended")]
        return [TimerAction(period=plan.grace(code), actions=[Shutdown()])] if code else []

    nodes = [
        Node(
            package=PACKAGE,
            executable=name,
            ros_arguments=plan.ros_arguments(),
            output="screen",
            sigterm_timeout=_TIME_TO_SAVE,
            on_exit=lambda event, _, name=name: ended(name, event.returncode),
        )
        for name in sorted(running)
    ]
    if rviz := plan.rviz_arguments():
        nodes.append(Node(package="rviz2", executable="rviz2", arguments=rviz))
    return nodes
