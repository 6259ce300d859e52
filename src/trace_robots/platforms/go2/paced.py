"""A simulated Go2 that waits for a driver with which it shares a busy processor."""

import math

from trace_core.arrays import Array
from trace_robots.platforms.go2.simulated import SimulatedGo2

#: Seconds that it walks on one command. A real one walks for a whole second.
_STRIDE = 0.05


class PacedGo2(SimulatedGo2):
    """Its time stands still while the next command is overdue. The arguments are its parent's."""

    def __init__(self, start: Array, seed: int, drift: tuple[float, float], domain: int) -> None:
        self._allowance = math.inf
        super().__init__(start, seed, drift, domain)
        self.listener = self._note_command

    def tick(self, seconds: float) -> None:
        seconds = min(seconds, self._allowance, _STRIDE)
        self._allowance -= seconds
        super().tick(seconds)

    def _note_command(self, _api: int, velocity: dict[str, float]) -> None:
        self._allowance = _STRIDE if any(velocity.values()) else math.inf
