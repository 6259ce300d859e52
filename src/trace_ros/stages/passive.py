"""The stages for a camera that the mission does not move."""

import time

import numpy as np

from trace_core import poses
from trace_core.trajectory import Plan
from trace_mapping.memory import check_memory
from trace_mapping.revisit.locating import NotFound
from trace_mission import rules
from trace_mission.record import Growth, MotionOutcome, Step
from trace_ros import requests
from trace_ros.stages.opening import OpeningStages
from trace_ros.stages.roles import SPLATS, TRACKER

_CARRIED_HORIZON = 2.0  #: seconds


class ReplayStages(OpeningStages):
    """The stages for a recording: there is nothing to plan, and a horizon is what is played."""

    _ended = False

    def plan(self, step: Step) -> Plan | None:
        self._observed.clear()
        return None if self._ended else Plan(self.site.start[None])

    def move(self, plan: Plan, seconds: float) -> MotionOutcome:
        moved = self._supervisor.call(self._executor_role, requests.Play())
        for at, *pose in moved.track if moved else ():
            self.record.visit(at, poses.from_tum(np.array(pose)))
        moved = self._charge(moved)
        self._end_stepped_motion(moved)
        self._ended = not moved.track
        return MotionOutcome(moved.seconds)

    def _looks_further(self) -> bool:
        return True


class CarriedStages(OpeningStages):
    """The stages for a camera that someone carries. Mission time is real time."""

    def open(self) -> None:
        settings, self.site = self._settings, requests.Site(np.zeros(len(self.robot.state_names)))
        camera = self._supervisor.ask(TRACKER, requests.OpenTracker(self.checkpoints.slot))
        check_memory(None, camera, settings.voxels, settings.surfels)
        self.surfels.ask(requests.OpenSplats(None, self.to_user, self.checkpoints.slot))
        if self.seeks_place:
            self._supervisor.ask(SPLATS, requests.OpenEarlier())
        self._began = time.monotonic() - self.clock.now

    def plan(self, step: Step) -> Plan | None:
        return Plan(self.site.start[None])

    def move(self, plan: Plan, seconds: float) -> MotionOutcome:
        before = self.clock.now
        self._supervisor.send(SPLATS, requests.Train(None))
        request = requests.Follow(min(seconds, _CARRIED_HORIZON))
        self._take(self._supervisor.ask(TRACKER, request))
        return MotionOutcome(self.clock.now - before)

    def map(self) -> Growth:
        totals = self.surfels.ask(requests.MapHorizon(self._keyframes))
        self._supervisor.ask(SPLATS, requests.Show(self._stamp))
        return Growth(totals.keyframes, totals.new_surfels, totals.surfels, totals.training_views)

    def close(self) -> None:
        if followed := self._supervisor.call(TRACKER, requests.Follow(0.0, last=True)):
            self._take(followed)
            self._supervisor.call(SPLATS, requests.MapHorizon(followed.keyframes))

    def _looks_further(self) -> bool:
        return rules.allowance(self._settings.mission, self.clock.now) > 0

    def _arrive(self) -> Growth:
        self.map()
        try:
            arrival = self._seek(None)
        except NotFound as doubt:
            self._node.complain("place", f"{doubt}. Turn it slowly, towards what was mapped")
            raise
        self._node.complain("place", None)
        self._supervisor.ask(TRACKER, requests.FixFrame())
        totals = self.surfels.ask(requests.Adopt(arrival))
        return Growth(totals.keyframes, totals.new_surfels, totals.surfels, totals.training_views)

    def _take(self, followed: requests.Followed) -> None:
        self._stamp, self._keyframes = followed.stamp, followed.keyframes
        self._follow(followed.tracking)
        self._track.extend(followed.track)
        self.clock.seconds["move"] = time.monotonic() - self._began - self.clock.seconds["plan"]
