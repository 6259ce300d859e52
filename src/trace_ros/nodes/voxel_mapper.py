"""The `voxel_mapper` node: frames in; voxels, known-free space and keyframes out."""

import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import replace

from nav_msgs.msg import OccupancyGrid
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from trace_core.arrays import Array, State
from trace_core.errors import MissionFault
from trace_core.grid import Box
from trace_core.occupancy import OCCUPIED
from trace_core.settings import CameraSettings
from trace_core.states import corrected
from trace_mapping.floor.plan import floor_plan_of
from trace_mapping.floor.relief import NO_DEPTH
from trace_mapping.pipeline import MappingPipeline, Observation, make_voxels, warm_up_pipeline
from trace_mapping.sensing.settings import TrackingSettings
from trace_mapping.settings import VoxelSettings
from trace_mission.exports.settings import ExportSettings
from trace_ros import requests, topics
from trace_ros.node import BEAT
from trace_ros.preflight import CameraCheck, Finding
from trace_ros.sensors.synchroniser import Capture, FrameSynchroniser
from trace_ros.wire import maps, messages
from trace_ros.wire.frames import FrameWriter
from trace_ros.wire.keyframes import KeyframeWriter
from trace_ros.worker import NodeContext, Preempted, Store, Worker

_RECENT = 32  #: frames among which a keyframe can still be found
_SHOW_PERIOD = 1.0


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
        export: ExportSettings | None = None,
    ) -> None:
        warm_up_pipeline(tracking, context.robot)
        super().__init__(context)
        self._settings, self._tracking, self._live = voxels, tracking, live
        self._check = CameraCheck(self.robot)
        self._synchroniser = FrameSynchroniser(self, self.robot, camera, self.camera_expected, live)
        self._keyframes = KeyframeWriter(self)
        self._views: deque[int] = deque(maxlen=topics.EVERY.depth)
        self.listen(Header, topics.VIEWS, topics.EVERY, self._note_view)
        clouds = topics.VOXELS, topics.OBSTACLES, topics.SPACE, topics.SPACE_CHANGES
        self._out = {
            name: self.create_publisher(PointCloud2, name, topics.LATEST) for name in clouds
        }
        self._frame_writer, self._export = FrameWriter(self), export or ExportSettings()
        if not self.robot.fixed_base:
            self._out[topics.MAP] = self.create_publisher(OccupancyGrid, topics.MAP, topics.LATEST)

        self._recent: deque[tuple[int, Observation]] = deque(maxlen=_RECENT)
        self._last_view = -1
        self._seconds = 0.0  # that this horizon's frames took
        self._shown_at = 0.0
        self._in_mission = self._mapping = False
        self.figures["frames mapped"] = 0
        if box is not None:
            self._begin(box)

    def on_open_voxels(self, request: requests.OpenVoxels) -> requests.Grids:
        """Start the map: afresh around the robot's start, or from a checkpoint."""
        self._begin(request.box)
        if request.provisional is not None:
            self._pipeline.await_relocation(request.provisional)
        if request.slot is None:
            self.robot.vouch(self._voxels.space, request.start)
        else:
            self._pipeline.restore(self.saved(request.slot))
        self.expect(self._keyframes.connected, "a subscriber to the keyframes")
        self._in_mission, self._synchroniser.jump = True, None
        return requests.Grids(self._voxels.grid, self._voxels.space.grid)

    def on_check(self, request: requests.Check) -> list[Finding]:
        return self._check.findings(request.frame_timeout, self.problems())

    def on_settle(self, request: requests.Settle) -> requests.Settled:
        self._catch_up(request)
        deadline = time.monotonic() + self.ros.silence
        while self._live and time.monotonic() < deadline and self._pipeline.prepare_to_settle():
            self.idle()
        began, (stamp, last) = time.perf_counter(), self._recent[-1]
        assert last.state is not None
        return self._publish(began, stamp, last.state, *self._keyframes.settle(self._pipeline))

    def on_relocate(self, request: requests.Relocate) -> requests.Settled:
        began, motion, settled = time.perf_counter(), request.motion, self._settled
        self._pipeline.relocate(motion, request.start)
        # Only the last frame stays, since one in the old frame must not become a keyframe.
        stamp, last = self._recent[-1]
        frame = replace(last.frame, pose=motion @ last.frame.pose)
        last = last._replace(frame=frame, aligned=motion @ last.aligned)
        self._recent = deque([(stamp, last)], _RECENT)
        tracking = requests.Tracking(settled.tracking.report, settled.tracking.ends, robot=motion)
        stamp = max(stamp, settled.stamp)
        return self._publish(began, stamp, settled.state, requests.Keyframes(), tracking)

    def _publish(
        self,
        began: float,
        stamp: int,
        state: Array,
        keyframes: requests.Keyframes,
        tracking: requests.Tracking,
    ) -> requests.Settled:
        """Send the whole map, in which the robot's (D,) state is yet to follow the `tracking`."""
        pipeline = self._pipeline
        if tracking.robot is not None:
            # A stamp of its own tells the map that has moved from the last frame's.
            stamp, state = stamp + 1, corrected(self.robot, state, tracking.robot)
            # Frames from before the move may yet become keyframes, but must carve nothing more.
            older = [(at, seen._replace(coarse=True)) for at, seen in self._recent]
            self._recent = deque(older, _RECENT)
        self.figures |= tracking.report
        self._out[topics.SPACE].publish(self._space.whole(messages.header(stamp)))
        self._publish_voxels(stamp)
        if tracking.robot is not None:  # After the whole map, by which a driver knows to wait.
            head = messages.header(stamp)
            self._frame_writer.send(head, pipeline.frontend.pose, pipeline.correction)
        seconds = self._seconds + time.perf_counter() - began
        self._settled: requests.Settled = requests.Settled(
            stamp,
            self._recent[-1][1].frame.camera,
            state,
            keyframes,
            *pipeline.observed.arrays(),
            seconds,
            tracking,
            self._voxels.floor_layers(),
        )
        self._seconds = 0.0
        pipeline.observed.clear()
        self._show_obstacles()
        return self._settled

    def _catch_up(self, request: requests.Settle) -> None:
        """Map the frames that are due. A mission that is stopping does not wait long for them."""
        began = time.monotonic()
        while self._stamp < request.stamp or self._last_view < request.last_view:
            waited = time.monotonic() - began
            if self.preempted():
                raise Preempted
            if self._recent and self.told_to_halt() and waited > self.ros.silence:
                return
            if waited > self.ros.patience:
                cause = "; ".join(self.problems()) or "the camera's topics are silent"
                raise MissionFault(f"no frame could be mapped: {cause}")
            self.wait(self.busy, BEAT)
            self.idle()

    def on_save_checkpoint(self, request: requests.SaveCheckpoint) -> None:
        if self._live:  # Copying the state holds up the frames, so a fresh one goes first.
            self.wait(self.busy, BEAT)
            self.idle()
        super().on_save_checkpoint(request)

    def write(self, store: Store, state: State) -> None:
        """A real robot may be under way, so its frames are mapped meanwhile."""
        if not self._live:
            return super().write(store, state)
        with ThreadPoolExecutor(1) as pool:
            saved = pool.submit(store.save, {name: copy(value) for name, value in state.items()})
            while not saved.done():
                self.wait(self.busy, BEAT)
                self.idle()
        return saved.result()

    def state_dict(self) -> State:
        return self._pipeline.state_dict()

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
        if self._live and self._in_mission and not self._synchroniser.ready():
            self._pipeline.prepare_to_settle()

    def _begin(self, box: Box) -> None:
        self._voxels = make_voxels(box, self._settings, self._tracking, self.robot)
        self._pipeline = MappingPipeline(self._tracking, self._voxels, robot=self.robot)
        self._space = maps.SpaceWriter(self._voxels.space)
        self._recent.clear()
        self._mapping = True

    @property
    def _stamp(self) -> int:
        """Of the last frame that was mapped."""
        return self._recent[-1][0] if self._recent else -1

    def _integrate(self, capture: Capture) -> None:
        began, (stamp, frame, state), pipeline = time.perf_counter(), capture, self._pipeline
        seen = pipeline.add(frame, state, self.mission.status.senses_in_transit)
        blind = pipeline.is_blind(seen)
        self._recent.append((stamp, seen))
        self._seconds += time.perf_counter() - began

        head = messages.header(stamp)
        self._frame_writer.send(head, seen.frame.pose, pipeline.correction)
        if blind:
            cause = "its pose is lost" if seen.lost else "it gives no depth beyond camera.near"
            self.notice("blind", f"the camera is blind: {cause}")
        if self._voxels.relief and self._voxels.relief.held_back:
            self.notice("floor", NO_DEPTH)
        if seen.estimate and seen.estimate.jumped:
            self.notice("jump", "the given poses jumped; the camera's own track is followed")
        if self._in_mission:
            self._out[topics.SPACE_CHANGES].publish(self._space.changes(head, blind))
        elif time.monotonic() > self._shown_at + _SHOW_PERIOD:
            self._publish_voxels(stamp)
        if time.monotonic() > self._shown_at + _SHOW_PERIOD:
            self._show_obstacles()
        self.figures["frames mapped"] += 1
        now = self.get_clock().now().nanoseconds / 1e9
        self.figures["delay"] = round(now - frame.time, 3)
        self._check.note(frame, now)

    def _publish_voxels(self, stamp: int) -> None:
        head, voxels = messages.header(stamp), self._voxels
        self._out[topics.VOXELS].publish(maps.voxels_message(head, voxels.grid, voxels.classes()))
        if topics.MAP in self._out:
            plan = floor_plan_of(voxels.space, self.robot, self._export.heights)
            self._out[topics.MAP].publish(maps.floor_plan_message(head, plan))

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
        stamp, seen = min(self._recent, key=lambda recent: abs(recent[0] - view))
        self._keyframes.keep(stamp, seen, self._pipeline)
