"""A Franka FR3: ros2 launch trace_recon fr3.launch.py host:=ADDRESS out:=DIR"""

from trace_ros.launching.launch_file import launch_description


def generate_launch_description():
    return launch_description("fr3")
