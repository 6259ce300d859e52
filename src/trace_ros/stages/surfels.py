"""The splat mapper's map, seen from the mission node."""

import math
from collections.abc import Callable

from trace_ros import requests
from trace_ros.protocol import Request
from trace_ros.stages.roles import SPLATS
from trace_ros.supervisor import Supervisor

_POLL = 0.01  #: seconds between looks at the clock while another node trains


class RemoteSurfels:
    """The splat mapper's map, as the clock and the metrics see it."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor = supervisor
        self.totals = requests.Totals()

    @property
    def training_views(self) -> float:
        return self.totals.training_views

    def ask(self, request: Request[requests.Totals]) -> requests.Totals:
        self.totals = self._supervisor.ask(SPLATS, request)
        return self.totals

    def train(self, views: float, stop: Callable[[], bool] | None = None) -> None:
        self._supervisor.send(SPLATS, requests.Train(views if math.isfinite(views) else None))
        while not self._supervisor.answered(SPLATS, _POLL) and not (stop and stop()):
            self._supervisor.check()
        self.ask(requests.Train(0))
