"""A Franka FR3: ros2 launch trace_recon fr3.launch.py host:=ADDRESS out:=DIR"""

import runpy
from pathlib import Path


def generate_launch_description():
    common = runpy.run_path(str(Path(__file__).with_name("common.py")))
    return common["launch_description"]("fr3", address="host")
