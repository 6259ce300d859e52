"""The `voxel_mapper` node: frames in; voxels, known-free space and keyframes out."""

import time
from collections import deque
from dataclasses import astuple, replace
from typing import NamedTuple

import numpy as np
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from trace_core.arrays import Array, State, nest, unnest
from trace_core.camera import Frame
from trace_core.errors import MissionFault
from trace_core.grid import Box
from trace_core.occupancy import OCCUPIED
from trace_core.settings import CameraSettings
from trace_mapping.sensing.depth import within_range
from trace_mapping.sensing.frontend import Frontend
from trace_mapping.sensing.settings import TrackingSettings
from trace_mapping.settings import VoxelSettings
from trace_mapping.voxels import VoxelMap
from trace_ros import topics
from trace_ros.node import BEAT, Fields
from trace_ros.sensors.synchroniser import Capture, FrameSynchroniser
from trace_ros.wire import maps, messages, states
from trace_ros.wire.frames import FrameWriter
from trace_ros.wire.keyframes import KeyframeWriter
from trace_ros.worker import NodeContext, Preempted, Worker

_RECENT = 32  #: frames among which a keyframe can still be found
_SHOW_PERIOD = 1.0


class _Mapped(NamedTuple):
    stamp: int
    frame: Frame  #: as the voxels took it
    aligned: Array  #: (4, 4) its pose for the surfels


class VoxelMapper(Worker):
    """Maps every frame that it has time for. Given a `box`, it does so before any mission too."""

    def __init__(
        self,
        context: NodeContext,
        camera: CameraSettings,
        voxels: VoxelSettings,
        tracking: TrackingSettings,
        box: Box | None,
        live: bool,
    ) -> None:
        super().__init__(context)
        self._settings, self._tracking = voxels, tracking
        self._synchroniser = FrameSynchroniser(
            self, self.robot, camera, self._camera_expected, live
        )
        self._keyframes = KeyframeWriter(self)
        self._views: deque[int] = deque(maxlen=topics.EVERY.depth)
        self.listen(Header, topics.VIEWS, topics.EVERY, self._note_view)
        clouds = topics.VOXELS, topics.OBSTACLES, topics.SPACE, topics.SPACE_CHANGES
        self._out = {
            name: self.create_publisher(PointCloud2, name, topics.LATEST) for name in clouds
        }
        self._frame_writer = FrameWriter(self)

        self._recent: deque[_Mapped] = deque(maxlen=_RECENT)
        self._last_view = -1
        self._sent: list[int] = []  # this horizon's keyframes
        self._frames, self._seconds = 0, 0.0  # this horizon's voxel updates
        self._shown_at = 0.0
        self._in_mission = self._mapping = False
        self.figures["frames mapped"] = 0
        if box is not None:
            self._begin(box)

    def on_open(self, box: list[list[float]], start: list[float], slot: str | None) -> Fields:
        """Start the map: afresh around the robot's state `start`, or from a checkpoint."""
        self._begin(Box(*np.array(box)))
        if slot is None:
            self.robot.vouch(self._voxels.space, np.array(start))
        else:
            saved = self.saved(slot)
            self._voxels.restore(unnest("voxels", saved))
            self._frontend.restore(unnest("frontend", saved))
        self.expect(self._keyframes.connected, "a subscriber to the keyframes")
        self._in_mission, self._synchroniser.jump = True, None
        grids = self._voxels.grid, self._voxels.space.grid
        return dict(zip(("grid", "fine"), map(maps.grid_fields, grids), strict=True))

    def on_settle(self, stamp: int, last_view: int) -> Fields:
        """Map up to `stamp`, then publish the whole map under the stamp of its last frame."""
        deadline = time.monotonic() + self.ros.patience
        while self._stamp < stamp or self._last_view < last_view:
            if self.preempted():
                raise Preempted
            if time.monotonic() > deadline:
                raise MissionFault(f"no frame could be mapped: {'; '.join(self.problems())}")
            self.wait(self.busy, BEAT)
            self.idle()
        began = time.perf_counter()
        self._out[topics.SPACE].publish(self._space.whole(messages.header(self._stamp)))
        self._publish_voxels()
        reply = {
            "stamp": self._stamp,
            "camera": astuple(self._recent[-1].frame.camera),
            "state": self._state.tolist(),
            "keyframes": self._sent,
            "frames": self._frames,
            "seconds": self._seconds + time.perf_counter() - began,
        }
        self._sent, self._frames, self._seconds = [], 0, 0.0
        self._show_obstacles()
        return reply

    def state_dict(self) -> State:
        return nest("voxels", self._voxels.state_dict()) | nest(
            "frontend", self._frontend.state_dict()
        )

    def busy(self) -> bool:
        return self._view_is_due() or self._synchroniser.ready()

    def idle(self) -> None:
        if self._in_mission and self._synchroniser.jump:
            jump, self._synchroniser.jump = self._synchroniser.jump, None
            raise MissionFault(jump)
        if (capture := self._synchroniser.take()) and self._mapping:
            self._integrate(capture)
        while self._view_is_due():
            self._send_keyframe(self._views.popleft())

    def _begin(self, box: Box) -> None:
        self._voxels = VoxelMap(box, self._settings)
        self._frontend = Frontend(self._tracking, planar=self.robot.planar)
        self._space = maps.SpaceWriter(self._voxels.space)
        self._recent.clear()
        self._mapping = True

    @property
    def _stamp(self) -> int:
        """Of the last frame that was mapped."""
        return self._recent[-1].stamp if self._recent else -1

    @property
    def _senses_in_transit(self) -> bool:
        return self.mission.status.get("senses_in_transit", True)

    def _integrate(self, capture: Capture) -> None:
        began, (stamp, frame, state) = time.perf_counter(), capture
        frame = self._frontend.process(self.robot.mask_body(frame, state))
        frame = replace(frame, depth=within_range(frame.depth, frame.camera))
        correction = self._frontend.correction
        if self.robot.fixed_base:
            # An arm's base does not drift: its gate keeps that frame, and only surfels are aligned.
            placed, correction = replace(frame, pose=capture.frame.pose), np.eye(4)
        else:
            placed, state = frame, states.carrier_state(self.robot, frame.pose)
        self._voxels.integrate(placed, coarse=self._senses_in_transit)
        self.robot.sweep(self._voxels.space, state)
        self._state = state
        self._recent.append(_Mapped(stamp, placed, frame.pose))
        self._frames += 1
        self._seconds += time.perf_counter() - began

        head = messages.header(stamp)
        self._frame_writer.send(head, placed.pose, correction)
        if self._in_mission:
            self._out[topics.SPACE_CHANGES].publish(self._space.changes(head))
        elif time.monotonic() > self._shown_at + _SHOW_PERIOD:
            self._publish_voxels()
        if time.monotonic() > self._shown_at + _SHOW_PERIOD:
            self._show_obstacles()
        self.figures["frames mapped"] += 1
        self.figures["delay"] = round(self.get_clock().now().nanoseconds / 1e9 - frame.time, 3)

    def _publish_voxels(self) -> None:
        head, voxels = messages.header(self._stamp), self._voxels
        self._out[topics.VOXELS].publish(maps.voxels_message(head, voxels.grid, voxels.classes()))

    def _show_obstacles(self) -> None:
        self._shown_at = time.monotonic()
        if self._out[topics.OBSTACLES].get_subscription_count():
            head, space = messages.header(self._stamp), self._voxels.space
            cloud = maps.cells_message(head, space.grid, space.cells == OCCUPIED)
            self._out[topics.OBSTACLES].publish(cloud)

    def _note_view(self, view: Header) -> None:
        self._views.append(messages.stamp_of(view))

    def _view_is_due(self) -> bool:
        return bool(self._views) and self._views[0] <= self._stamp

    def _send_keyframe(self, view: int) -> None:
        """Send the frame that is nearest in time, unless it has been sent."""
        self._last_view = view
        stamp, frame, aligned = min(self._recent, key=lambda recent: abs(recent.stamp - view))
        if not self._sent or stamp > self._sent[-1]:
            if not self._senses_in_transit:
                self._voxels.integrate(frame)
            self._keyframes.send(stamp, replace(frame, pose=aligned))
            self._sent.append(stamp)

    def _camera_expected(self) -> bool:
        """Not while the nodes are coming up, nor when the mission is over."""
        status = self.mission.status
        return not (status.get("awaited") or status.get("halt"))
