"""Add a platform with its driver: a camera on a gantry, whose controller takes speeds over UDP.

export PYTHONPATH=examples
python examples/own_platform.py OUT
trace-recon launch sim robot:=own_platform:GantryPlatform out:=DIR
trace-recon launch robot robot:=own_platform:GantryPlatform address:=HOST:PORT box:=... out:=DIR
"""

import socket
import sys
import threading
import time
from contextlib import suppress

import numpy as np

from trace_mission import (
    Driver,
    FreeCamera,
    InputError,
    MissionFault,
    Platform,
    Reading,
    load_settings,
    run_mission,
)


class Gantry(FreeCamera):
    """The free camera's state (x, y, z, yaw, pitch), in a housing of 5 cm radius."""

    name = "gantry"

    def __init__(self, settings):
        super().__init__(settings)
        self.radii = np.array([0.05])


class GantryDriver(Driver):
    """Sends five speeds, or nothing to ask for the state. Each answer holds the state."""

    def __init__(self, address):
        host, _, port = address.partition(":")
        self.link, self.address = socket.socket(type=socket.SOCK_DGRAM), (host, int(port))
        self.lock = threading.Lock()  # `halt` may come from another thread

    def connect(self):
        self.link.connect(self.address)
        self.link.settimeout(2)
        try:
            self.read()
        except MissionFault as error:
            raise InputError(f"no gantry answers at {self.address}") from error

    def read(self):
        asked = time.monotonic()
        return Reading(self.exchange([]), asked)

    def begin(self, trajectory):
        self.time = 0.0

    def steer(self, trajectory, state, seconds):
        """Head for the point that is 0.1 s ahead. The controller holds a speed for that long."""
        self.time += min(seconds, 0.05)
        ahead = [np.interp(self.time + 0.1, trajectory.times, axis) for axis in trajectory.states.T]
        self.exchange((ahead - state) / 0.1)
        return self.time < trajectory.duration + 0.2

    def halt(self):
        self.exchange(np.zeros(5))

    def close(self):
        self.link.close()

    def exchange(self, speeds):
        try:
            with self.lock:
                self.link.send(np.array(speeds, float).tobytes())
                return np.frombuffer(self.link.recv(64))
        except OSError as error:
            raise MissionFault(f"the gantry does not answer: {error}") from error


class SimulatedGantry:
    """Stands in for the controller, on loopback."""

    def __init__(self, start):
        self.link = socket.socket(type=socket.SOCK_DGRAM)
        self.link.bind(("127.0.0.1", 0))
        self.address = "{}:{}".format(*self.link.getsockname())
        self.command = np.array(start), np.zeros(5), time.monotonic()
        threading.Thread(target=self.serve, daemon=True).start()

    @property
    def state(self):
        origin, speeds, since = self.command
        return origin + speeds * min(time.monotonic() - since, 0.1)

    def serve(self):
        with suppress(OSError):
            while True:
                speeds, sender = self.link.recvfrom(64)
                if speeds:
                    self.command = self.state, np.frombuffer(speeds), time.monotonic()
                self.link.sendto(self.state.tobytes(), sender)

    def close(self):
        self.link.close()


class GantryPlatform(Platform):
    def robot(self, settings):
        return Gantry(settings.free)

    def driver(self, robot, settings, address):
        return GantryDriver(address)

    def simulate(self, robot, settings, start):
        return SimulatedGantry(start)


if __name__ == "__main__":
    mission = {"robot": "own_platform:GantryPlatform", "horizons": 1, "clock": "modelled"}
    small = {"camera": {"width": 48, "height": 48}, "evaluation": {"views": 0}}
    metrics = run_mission(load_settings(overrides={"mission": mission, **small}), sys.argv[1])
    print(f"moved with {metrics['collisions']} collisions: {metrics['path_m']:.2f} m")
