"""The `planner` node: the map in; a trajectory, its path and the information map out."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from sensor_msgs.msg import PointCloud2

from trace_core.arrays import State
from trace_core.camera import Camera
from trace_core.snapshot import MapSnapshot, Planner, SurfelSummary
from trace_planner.information import raw_information
from trace_planner.way_home import way_home
from trace_planner.way_to_view import way_to_view
from trace_ros import requests, topics
from trace_ros.node import Latest
from trace_ros.wire import maps, messages, plans
from trace_ros.worker import NodeContext, Worker


class PlannerNode(Worker):
    """`build` makes the planner, once the camera is known."""

    def __init__(self, context: NodeContext, build: Callable[[Camera], Planner]) -> None:
        super().__init__(context)
        self._build = build
        self._voxels = Latest(self, PointCloud2, topics.VOXELS)
        self._whole = Latest(self, PointCloud2, topics.SPACE)
        self._confidence = Latest(self, PointCloud2, topics.CONFIDENCE)
        self._plans = plans.PlanWriter(self, self.robot)
        self._information = self.create_publisher(PointCloud2, topics.INFORMATION, topics.LATEST)

    def on_open_planner(self, request: requests.OpenPlanner) -> None:
        self._grid, self._space = request.grids.coarse, maps.SpaceReader(request.grids.fine)
        self._planner, self._camera = self._build(request.camera), request.camera
        if request.slot is not None:
            self._planner.restore(self.saved(request.slot))

    def on_make_plan(self, request: requests.MakePlan) -> requests.Proposal:
        grid, stamp = self._grid, request.stamp
        self._space.take_whole(self.arrival(self._whole, stamp))
        voxels = maps.voxels_of(self.arrival(self._voxels, stamp), grid)
        surfels = maps.summary_of(self.arrival(self._confidence, request.summarised or stamp), grid)
        observed = request.keyframe_poses.reshape(-1, 4, 4), request.track.reshape(-1, 3)
        snapshot = MapSnapshot(grid, voxels, surfels, self._space.space, None, *observed)
        snapshot = snapshot.limited(self.robot, request.keep_out, request.region)
        left = np.inf if request.seconds_left is None else request.seconds_left
        snapshot = replace(snapshot, ahead=request.ahead, seconds_left=left)
        plan = self._planner.plan(snapshot, request.state)
        if plan is not None:
            self._plans.send(stamp, plan)
        if self._information.get_subscription_count():
            value = raw_information(snapshot).astype(np.float32)
            cloud = maps.cells_message(messages.header(stamp), grid, value > 0, information=value)
            self._information.publish(cloud)
        return requests.Proposal(plan, bool(getattr(self._planner, "done", False)))

    def on_find_way_home(self, request: requests.FindWayHome) -> requests.Proposal:
        self._space.take_whole(self.arrival(self._whole, request.stamp))
        space, trail = self._space.space, (request.trail, request.snags)
        return requests.Proposal(
            way_home(self.robot, space, request.keep_out, request.state, *trail)
        )

    def on_find_view(self, request: requests.FindView) -> requests.Proposal:
        grid, robot = self._grid, self.robot
        self._space.take_whole(self.arrival(self._whole, request.stamp))
        voxels = maps.voxels_of(self.arrival(self._voxels, request.stamp), grid)
        snapshot = MapSnapshot(grid, voxels, SurfelSummary.empty(grid), self._space.space)
        snapshot = snapshot.limited(robot, request.keep_out, None)
        return requests.Proposal(
            way_to_view(robot, self._camera, snapshot, request.state, request.point)
        )

    def on_blocked(self, request: requests.Blocked) -> None:
        self._planner.blocked(request.state)

    def state_dict(self) -> State:
        return self._planner.state_dict()
