"""The `splat_mapper` node: keyframes in; confidence, surfels and a render out."""

import math
from collections.abc import Callable

import numpy as np
from sensor_msgs.msg import Image, PointCloud2

from trace_core.arrays import Array, State
from trace_core.camera import Frame
from trace_core.progress import listening
from trace_core.settings import CameraSettings
from trace_mapping.floor.relief import summary_over_floor
from trace_mapping.revisit.locating import NotFound
from trace_mapping.surfel_map import SurfelMap
from trace_mission.revisit import Revisit
from trace_ros import requests, topics
from trace_ros.wire import maps, messages
from trace_ros.wire.keyframes import CAMERA_FRAME, KeyframeReader
from trace_ros.worker import NodeContext, Worker

_MAX_SHOWN = 300_000  #: surfels in the cloud for RViz


class SplatMapper(Worker):
    """Trains the surfel map by horizon. `save` writes it, moved by a (4, 4) transform.

    `read_earlier` opens the run that the mission extends.
    """

    def __init__(
        self,
        context: NodeContext,
        camera: CameraSettings,
        surfels: SurfelMap,
        save: Callable[[SurfelMap, Array], object],
        read_earlier: Callable[[], Revisit] | None = None,
    ) -> None:
        super().__init__(context)
        self._surfels, self._save = surfels, save
        self._keyframes = KeyframeReader(self, camera)
        self._confidence = self.create_publisher(PointCloud2, topics.CONFIDENCE, topics.LATEST)
        self._cloud = self.create_publisher(PointCloud2, topics.SURFELS, topics.LATEST)
        self._render = self.create_publisher(Image, topics.RENDER, topics.LATEST)
        self._newest: Frame | None = None
        self._saved = False
        self._read_earlier = read_earlier
        self._revisit: Revisit | None = None  # while the camera is sought in the earlier map

    def serve(self) -> None:
        try:
            super().serve()
        finally:
            # Only a mission that runs, and knows where it is, has claimed its folder.
            claimed = self.mission.status.phase in ("running", "saving") and not self._revisit
            if claimed and not self._saved:
                self.on_save(requests.Save(last=True))
                self.get_logger().info("saved the map without the mission node")

    def on_open_splats(self, request: requests.OpenSplats) -> requests.Totals:
        self._grid, self._to_user = request.coarse, request.to_user
        if request.slot is not None:
            self._surfels.restore(self.saved(request.slot))
        return self._totals()

    def on_open_earlier(self, _: requests.OpenEarlier) -> Array:
        assert self._read_earlier
        self._revisit = self._read_earlier()
        return self._revisit.to_user

    def on_find_place(self, request: requests.FindPlace) -> requests.Sought:
        assert self._revisit
        try:
            return requests.Sought(self._revisit.find(request.own, request.stay))
        except NotFound as doubt:
            return requests.Sought(None, str(doubt))

    def on_adopt(self, request: requests.Adopt) -> requests.Totals:
        assert self._revisit
        added = self._revisit.begin(self._surfels, request.arrival)
        self._revisit, self._to_user = None, request.arrival.to_user
        return self._totals(*added)

    def on_train(self, request: requests.Train) -> requests.Totals:
        if request.views != 0:
            self._surfels.train(request.views or math.inf, self.halted)
        return self._totals()

    def on_map_horizon(self, request: requests.MapHorizon) -> requests.Totals:
        stamps, moves = request.keyframes.stamps, request.keyframes.moves
        if stamps:
            self.expect(lambda: self._keyframes.reached(stamps[-1]), topics.KEYFRAME)
        held = self._keyframes.take(max(stamps, default=-1))
        named = dict(zip(stamps, request.keyframes.anchors, strict=True))
        anchors = [named.get(stamp, -1) for stamp in held]
        frames = list(map(moves.carry, held.values(), anchors))
        self._surfels.follow(moves)
        if len(frames) < len(stamps):
            self.notice("dropped", f"{len(stamps) - len(frames)} keyframes were dropped")
        if self._revisit:
            self._revisit.hold(list(zip(frames, anchors, strict=True)), moves)
            return self._totals()
        self._newest = frames[-1] if frames else self._newest
        return self._totals(len(frames), self._surfels.map_horizon(frames, anchors))

    def on_summarise(self, request: requests.Summarise) -> None:
        assert self._grid
        head = messages.header(request.stamp)
        summary = summary_over_floor(self._surfels.summary, self._grid, request.floor)
        self._confidence.publish(maps.summary_message(head, self._grid, summary))

    def on_show(self, request: requests.Show) -> None:
        stamp = request.stamp
        if self._cloud.get_subscription_count():
            surfels = self._surfels.sample(_MAX_SHOWN)
            rgb, confidence = messages.packed_rgb(surfels.colors), surfels.confidences
            head, centres = messages.header(stamp), surfels.centres
            self._cloud.publish(
                messages.cloud_message(head, centres, rgb=rgb, confidence=confidence)
            )
        if self._newest and self._render.get_subscription_count():
            color = self._surfels.render(self._newest.camera, self._newest.pose).color
            pixels = np.rint(np.clip(color, 0, 1) * 255).astype(np.uint8)
            self._render.publish(
                messages.image_message(messages.header(stamp, CAMERA_FRAME), pixels)
            )

    def on_save(self, request: requests.Save) -> requests.Totals:
        if request.last and (frames := list(self._keyframes.take().values())):
            self._surfels.map_horizon(frames)
        self._saved = request.last
        with listening(lambda _, text: self.get_logger().info(text, throttle_duration_sec=5.0)):
            self._save(self._surfels, self._to_user)
        return self._totals()

    def _totals(self, keyframes: int = 0, new: int = 0) -> requests.Totals:
        count, views = len(self._surfels), float(self._surfels.training_views)
        self.figures = {"surfels": count, "training_views": views}
        return requests.Totals(count, views, self._surfels.backend, keyframes, int(new))

    def state_dict(self) -> State:
        self._surfels.round()  # It may have trained since the last horizon.
        return self._surfels.state_dict()
