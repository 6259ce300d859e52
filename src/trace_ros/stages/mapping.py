"""What ends every launch's horizon: the maps settle, take its keyframes, and may be saved."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from sensor_msgs.msg import PointCloud2

from trace_core.arrays import Array, State, nest, unnest
from trace_core.errors import InputError, MissionFault
from trace_core.trajectory import Plan
from trace_mapping.pipeline import Observed
from trace_mission.clock import VOXEL_UPDATE_SECONDS, Clock
from trace_mission.orders import Orders
from trace_mission.progress import share_mapped
from trace_mission.record import Growth, MotionOutcome, Record, Step
from trace_ros import requests, topics
from trace_ros.launching.description import Launch
from trace_ros.node import Latest, TraceNode
from trace_ros.stages.checkpoints import NodeCheckpoints
from trace_ros.stages.roles import SPLATS, VOXELS
from trace_ros.stages.surfels import RemoteSurfels
from trace_ros.supervisor import Supervisor
from trace_ros.track import FollowingTrack
from trace_ros.wire import maps


class MappingStages(ABC):
    """Each horizon ends with a map that bears the stamp of its last frame.

    A request names the stamp of the messages that it builds on, and its node waits for them.
    `hold` returns when the mission is not paused, and says whether it has been since the last call.
    """

    _grids: requests.Grids  # set when the nodes are opened

    def __init__(
        self,
        node: TraceNode,
        supervisor: Supervisor,
        launch: Launch,
        hold: Callable[[], bool] = lambda: False,
    ) -> None:
        self._supervisor, self._launch, self._settings = supervisor, launch, launch.settings
        self._node, self._executor_role, self.robot = node, launch.executor_role, launch.robot
        self.clock, self.record = Clock(launch.settings), Record()
        self.orders = Orders()
        self.surfels = RemoteSurfels(supervisor)
        self._observed = Observed()
        self._track = FollowingTrack(self.record, self.robot)
        self.tracking = requests.Tracking()  #: as of the last horizon's end
        self.checkpoints = NodeCheckpoints(supervisor, launch)
        self._measured = launch.settings.mission.clock == "measured"
        self._hold, self._voxels = hold, Latest(node, PointCloud2, topics.VOXELS)
        self._unmapped: list[requests.Keyframes] = []  # settled, but not yet in the surfel map
        self._growth = Growth()  # since the last horizon's end

    @property
    def here(self) -> Array:
        return self._settled.state

    @abstractmethod
    def plan(self, step: Step) -> Plan | None: ...

    @abstractmethod
    def move(self, plan: Plan, seconds: float) -> MotionOutcome: ...

    def map(self) -> Growth:
        self._map_keyframes()
        self.orders.speed_scale = self._node.status.speed_scale
        growth, self._growth = self._growth, Growth()
        totals = self.surfels.totals
        return Growth(*growth[:2], totals.surfels, totals.training_views, self._share_mapped())

    def wait_out_pause(self) -> None:
        self._hold()

    def close(self) -> None:  # noqa: B027
        """Bring in what belongs to no horizon, before the last save. It must not raise."""

    def state_dict(self) -> State:
        slot = self.checkpoints.begin()
        state = {"nodes": np.array(slot)} | nest("track", self._track.state_dict())
        return state | nest("observed", self._observed.state_dict())

    def restore(self, state: State) -> None:
        if "nodes" not in state:
            raise InputError("this checkpoint was not made by ROS nodes: resume it with `run`")
        self.checkpoints.slot = str(state["nodes"])
        self._observed.restore(unnest("observed", state))
        self._track.restore(unnest("track", state))

    def _map_keyframes(self) -> None:
        """Map those that have settled, unless that is done. They add to the horizon's growth."""
        self.checkpoints.commit()
        while self._unmapped:
            with self.clock.training(self.surfels):
                totals = self.surfels.ask(requests.MapHorizon(self._unmapped.pop(0)))
            self._supervisor.ask(SPLATS, requests.Show(self._settled.stamp))
            keyframes, new, *_ = self._growth
            self._growth = Growth(keyframes + totals.keyframes, new + totals.new_surfels)

    def _share_mapped(self) -> float | None:
        cloud = self._node.wait(
            lambda: self._voxels.at(self._settled.stamp), self._node.ros.silence
        )
        if cloud is None:
            return None
        grid = self._grids.coarse
        focus = self.orders.focus(self.robot, grid.box)
        return share_mapped(grid, maps.voxels_of(cloud, grid), focus)

    def _charge(self, moved: requests.Moved | None) -> requests.Moved:
        """Charge a motion, and raise if it has failed."""
        self.clock.move(moved.seconds if moved else 0.0)
        self._supervisor.check()
        if moved is None:
            raise MissionFault(
                f"{self._executor_role}: {self._supervisor.fault_of(self._executor_role)}"
            )
        self.clock.spend("plan", moved.gating * self._measured)
        return moved

    def _end_stepped_motion(self, moved: requests.Moved) -> None:
        """Bring the voxels up to its end, and train for what they leave of its time."""
        self._settle(moved.stamp, moved.last_view)
        modelled = len(self._settled.track) * VOXEL_UPDATE_SECONDS
        self.clock.spend("map", self._settled.seconds if self._measured else modelled)
        self.clock.train_while_moving(self.surfels)

    def _settle(self, stamp: int, last_view: int) -> None:
        self._take_settled(self._supervisor.ask(VOXELS, requests.Settle(stamp, last_view)))

    def _take_settled(self, settled: requests.Settled) -> None:
        self._unmapped.append(settled.keyframes)
        self._settled = settled
        self._observed.extend(settled.keyframe_poses, settled.track)
        self._follow(settled.tracking)

    def _follow(self, tracking: requests.Tracking) -> None:
        self.tracking = tracking
        if not self._launch.simulator:  # A simulated robot's track is the true one.
            self._track.follow(tracking.ends, tracking.moved_ends)
