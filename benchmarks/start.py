"""Seconds from the start of `trace-recon run room` to its first frame, without and with a cache.

python benchmarks/start.py
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# The real command, in a process that ends once its first frame is in the voxel map.
UNTIL_FIRST_FRAME = """
import os, sys
from trace_mission import cli, simulation

look = simulation.Simulation._look
simulation.Simulation._look = lambda *args, **keywords: (look(*args, **keywords), os._exit(99))
cli.main(["run", "room", "--out", sys.argv[1]])
"""


def first_frame_seconds(out: Path, cache: Path) -> float:
    command = [sys.executable, "-c", UNTIL_FIRST_FRAME, str(out)]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    start = time.perf_counter()
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode != 99:
        sys.exit(f"The run ended before its first frame:\n{done.stderr}")
    return time.perf_counter() - start


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        first, second = (first_frame_seconds(Path(folder, n), Path(folder, "cache")) for n in "12")
    print(f"The first run takes {first:.1f} s, the second {second:.1f} s: ", end="")
    print(f"{first / second:.1f} times sooner.")


if __name__ == "__main__":
    main()
