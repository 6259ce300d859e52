"""A recording, mapped: ros2 launch trace_recon replay.launch.py bag:=PATH out:=DIR"""

from trace_mission.ros.launch_file import launch_description


def generate_launch_description():
    return launch_description("replay")
