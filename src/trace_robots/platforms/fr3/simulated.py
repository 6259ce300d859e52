"""An FR3 in franky-sim's physics, which speaks libfranka's protocol on a loopback address."""

from contextlib import ExitStack

import numpy as np

from trace_core.arrays import Array
from trace_core.errors import require


class SimulatedFr3:
    """An arm that starts at (7,) joint angles. `host` is the address to give the driver."""

    def __init__(self, start: Array) -> None:
        self.state = np.array(start, np.float64)  #: the true joint angles
        self._resources = ExitStack()
        physics = require("franky_sim.mujoco_simulator", "fr3").MujocoSimulator()
        self._physics = self._resources.enter_context(physics)
        self._arm = self._physics.add_robot(initial_q=self.state.tolist())
        self._physics.register_post_step_callback(self._note_state)
        server = require("franky_sim", "fr3").SimulationServer(self._physics)
        self._server = self._resources.enter_context(server)
        self.host: str = self._arm.hostname

    def start(self) -> None:
        """Run in a thread, in real time as far as the processor allows."""
        self._server.run_async()

    def close(self) -> None:
        self._resources.close()

    def _note_state(self, _physics: object) -> None:
        self.state = np.array(self._arm.inner_state.q)
