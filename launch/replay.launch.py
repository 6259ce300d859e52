"""A recording, mapped: ros2 launch trace_recon replay.launch.py bag:=PATH out:=DIR"""

from trace_ros.launching.launch_file import launch_description


def generate_launch_description():
    return launch_description("replay")
