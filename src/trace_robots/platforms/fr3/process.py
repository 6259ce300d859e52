"""The simulated FR3 in a process of its own.

Its loop runs at 1 kHz in Python, and libfranka gives up after a second of silence. So it must not
wait for the interpreter while a frame is rendered.
"""

import importlib.util
import mmap
import os
import select
import signal
import subprocess
import sys
import tempfile
from contextlib import closing

import numpy as np

from trace_core.arrays import Array
from trace_core.errors import MissionFault, require

_JOINTS = 7
_PERIOD = 0.005  #: seconds between copies of the state


class Fr3Process:
    """An arm that starts at (7,) joint angles, and ends with this process. See `SimulatedFr3`."""

    def __init__(self, start: Array) -> None:
        if importlib.util.find_spec("franky_sim") is None:
            require("franky_sim", "fr3")
        reading, writing = os.pipe()
        with tempfile.TemporaryFile(buffering=0) as file, open(reading) as answer:
            file.write(np.asarray(start, np.float64).tobytes())
            self._state = _shared(file.fileno())
            files = file.fileno(), writing
            command = [sys.executable, "-m", __name__, *map(str, files)]
            self._child = subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=files)
            os.close(writing)
            self.address = answer.read()
        if not self.address:
            self.close()
            raise MissionFault("the simulated FR3 did not start")

    @property
    def state(self) -> Array:
        """The true (7,) joint angles."""
        return self._state.copy()

    def close(self) -> None:
        self._child.communicate()


def _shared(descriptor: int) -> Array:
    return np.frombuffer(mmap.mmap(descriptor, 0), np.float64, _JOINTS)


def _simulate(memory: int, answer: int) -> None:
    """Run until standard input closes. Signals are for the parent, whose driver must stop first."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    from trace_robots.platforms.fr3.simulated import SimulatedFr3

    state = _shared(memory)
    with closing(SimulatedFr3(state)) as arm:
        arm.start()
        with open(answer, "w") as pipe:
            pipe.write(arm.host)
        while not select.select([sys.stdin], [], [], _PERIOD)[0]:
            state[:] = arm.state


if __name__ == "__main__":
    _simulate(*map(int, sys.argv[1:]))
