"""A camera that someone carries, mapped: ros2 launch trace_recon live.launch.py out:=DIR"""

import runpy
from pathlib import Path


def generate_launch_description():
    common = runpy.run_path(str(Path(__file__).with_name("common.py")))
    return common["launch_description"]("live")
