"""A Unitree Go2: ros2 launch trace_recon go2.launch.py interface:=NAME box:=... out:=DIR"""

from trace_ros.launching.launch_file import launch_description


def generate_launch_description():
    return launch_description("go2")
