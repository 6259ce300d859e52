"""A simulated mission: ros2 launch trace_recon sim.launch.py scene:=room out:=DIR"""

from trace_ros.launching.launch_file import launch_description


def generate_launch_description():
    return launch_description("sim")
