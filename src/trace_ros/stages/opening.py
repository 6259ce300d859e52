"""How a launched mission begins: the nodes are set up, in an earlier run's map if it has one."""

from dataclasses import replace

import numpy as np

from trace_core import poses
from trace_core.arrays import Array, State, nest, unnest
from trace_core.errors import InputError
from trace_core.grid import Box
from trace_core.states import corrected
from trace_io.origin import shift
from trace_mapping.memory import check_memory
from trace_mapping.revisit.locating import NotFound
from trace_mission.arrival import Arrival
from trace_mission.record import Growth
from trace_mission.revisit import look_for_place
from trace_ros import requests
from trace_ros.stages.mapping import MappingStages
from trace_ros.stages.roles import PLANNER, SPLATS, VOXELS


class OpeningStages(MappingStages):
    """Call `open`, and `find_place` if it `seeks_place`, before the loop."""

    site: requests.Site  #: set by `open`
    arrival: Arrival | None = None  #: in an earlier run's map
    _saved_box: Box | None = None  # of a restored mission that extends an earlier run

    @property
    def seeks_place(self) -> bool:
        """Whether the camera has yet to be found in the map that the mission extends."""
        return bool(self._settings.mission.from_run) and not self.arrival

    @property
    def to_user(self) -> Array:
        """(4, 4) from the map's frame into that of the results."""
        return (self.arrival or self.site).to_user

    def open(self) -> None:
        """Have every node set up for this place, afresh or from the restored checkpoint."""
        ask, settings, slot = self._supervisor.ask, self._settings, self.checkpoints.slot
        starting = dict.fromkeys([*self._launch.simulator, self._executor_role])
        sites = [ask(role, requests.Start()) for role in starting]
        site = self.site = replace(sites[0], start=sites[-1].start)
        # A simulator has brought the user's box into the map's frame.
        box = site.box if self._launch.simulator else self._launch.box or site.box
        box, start, provisional = self._saved_box or box, site.start, None
        assert box is not None
        if self.seeks_place:
            earlier = ask(SPLATS, requests.OpenEarlier())
            provisional = np.eye(4)
            if self._odometry_is_foreign:
                box, provisional = self._provisional(earlier)
            start = corrected(self.robot, start, provisional)
        self._box = box
        check_memory(box, settings.camera.build(), settings.voxels, settings.surfels)
        if not self._odometry_is_foreign:
            self._check_inside(box, start)
        self._open_orders(start)
        grids = self._grids = ask(VOXELS, requests.OpenVoxels(box, start, slot, provisional))
        self.surfels.ask(requests.OpenSplats(grids.coarse, self.to_user, slot))
        self._start = start
        self._settle(ask(self._executor_role, requests.OpenMotion(grids.fine, slot)), last_view=-1)
        self.surfels.ask(requests.MapHorizon(self._unmapped.pop()))
        self._open_planner(None if self.tracking.far else slot)

    def find_place(self) -> None:
        """Before the loop: look around, and go on in the earlier map. Raises `NotFound`."""
        look_for_place(self, self._arrive, self._looks_further)

    def state_dict(self) -> State:
        state = super().state_dict()
        if self.arrival:
            state |= nest("arrival", self.arrival.state_dict())
        if self._odometry_is_foreign:
            state["box"] = np.array([self._box.lower, self._box.upper])
        return state

    def restore(self, state: State) -> None:
        super().restore(state)
        self.arrival = Arrival.restored(unnest("arrival", state))
        self._saved_box = Box(*state["box"]) if "box" in state else None

    @property
    def _odometry_is_foreign(self) -> bool:
        """Whether the user's boxes are in an earlier run's frame, and odometry in any other."""
        is_real = self._launch.hardware and not self.robot.fixed_base
        return is_real and bool(self._settings.mission.from_run)

    def _provisional(self, earlier: Array) -> tuple[Box, Array]:
        """The box in the inner frame of an earlier run, whose `to_user` (4, 4) is given.

        With it comes a (4, 4) motion from odometry that puts the robot in its middle for now.
        """
        corners = np.meshgrid(*np.reshape(self._settings.mission.box or (), (2, 3)).T)
        given = Box.around(poses.transform(poses.invert(earlier), np.stack(corners, axis=-1)))
        box = self.robot.mission_box(given, self._settings.voxels.fine_size) or given
        offset = (box.lower + box.upper) / 2 - self.robot.place(self.site.start).spheres.mean(0)
        return box, shift(offset * (1, 1, not self.robot.planar))

    def _open_orders(self, start: Array) -> None:
        typed_in: Array | None = self.site.to_user
        if self._odometry_is_foreign:
            typed_in = self.arrival.to_user if self.arrival else None
        if PLANNER in self._launch.workers:
            self.orders.open(self._settings, self.robot, start, typed_in)
            self.orders.check_within(self._box)

    def _looks_further(self) -> bool:
        """Whether to go on after a doubt. A robot has only its look-around."""
        return False

    def _arrive(self) -> Growth:
        """In place of `map`, after the look-around."""
        launch, ask = self._launch, self._supervisor.ask
        self.map()
        arrival = self._seek(None if self._odometry_is_foreign else self.site.to_user)
        start = corrected(self.robot, self._start, arrival.motion)
        self._check_inside(self._box, start)
        self._open_orders(start)
        with self.clock.training(self.surfels):
            self._take_settled(ask(VOXELS, requests.Relocate(arrival.motion, start)))
            if launch.live and not launch.drifts:  # The track is the driver's, not the true one.
                self._track.move(arrival.motion)
            totals = self.surfels.ask(requests.Adopt(arrival))
        self._growth = Growth(totals.keyframes, totals.new_surfels)
        return self.map()

    def _seek(self, own: Array | None) -> Arrival:
        """As `Revisit.find`. Only a robot's boxes call for the earlier map's frame."""
        with self.clock.planning():
            request = requests.FindPlace(own, stay=PLANNER not in self._launch.workers)
            sought = self._supervisor.ask(SPLATS, request)
        if sought.arrival is None:
            raise NotFound(sought.doubt)
        self.arrival = sought.arrival
        return sought.arrival

    def _open_planner(self, slot: str | None) -> None:
        if PLANNER in self._launch.workers:
            request = requests.OpenPlanner(self._grids, self._settled.camera, slot)
            self._supervisor.ask(PLANNER, request)

    def _check_inside(self, box: Box, start: Array) -> None:
        position = self.robot.place(start).position
        if not box.contains(position):
            where = ", ".join(f"{value:.2f}" for value in position)
            frame = ", which must be in the earlier run's coordinates" * self._odometry_is_foreign
            raise InputError(f"the camera starts at {where}, outside the box{frame}")
