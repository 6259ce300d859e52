"""A simulated mission: ros2 launch trace_recon sim.launch.py scene:=room out:=DIR"""

from trace_mission.ros.launch_file import launch_description


def generate_launch_description():
    return launch_description("sim")
