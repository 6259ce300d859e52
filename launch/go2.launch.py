"""A Unitree Go2: ros2 launch trace_recon go2.launch.py interface:=NAME box:=... out:=DIR"""

import runpy
from pathlib import Path


def generate_launch_description():
    common = runpy.run_path(str(Path(__file__).with_name("common.py")))
    return common["launch_description"]("go2", address="interface")
