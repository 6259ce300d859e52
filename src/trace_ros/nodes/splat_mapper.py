"""The `splat_mapper` node: keyframes in; confidence, surfels and a render out."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from sensor_msgs.msg import Image, PointCloud2

from trace_core.arrays import Array, State
from trace_core.camera import Frame
from trace_core.settings import CameraSettings
from trace_mapping.surfel_map import SurfelMap
from trace_ros import topics
from trace_ros.node import Fields
from trace_ros.wire import maps, messages
from trace_ros.wire.keyframes import CAMERA_FRAME, KeyframeReader
from trace_ros.worker import NodeContext, Worker

_MAX_SHOWN = 300_000  #: surfels in the cloud for RViz


class SplatMapper(Worker):
    """Trains the surfel map by horizon. `save` writes it, moved by a (4, 4) transform."""

    def __init__(
        self,
        context: NodeContext,
        camera: CameraSettings,
        surfels: SurfelMap,
        save: Callable[[SurfelMap, Array], object],
    ) -> None:
        super().__init__(context)
        self._surfels, self._save = surfels, save
        self._keyframes = KeyframeReader(self, camera)
        self._confidence = self.create_publisher(PointCloud2, topics.CONFIDENCE, topics.LATEST)
        self._cloud = self.create_publisher(PointCloud2, topics.SURFELS, topics.LATEST)
        self._render = self.create_publisher(Image, topics.RENDER, topics.LATEST)
        self._newest: Frame | None = None
        self._saved = False

    def serve(self) -> None:
        try:
            super().serve()
        finally:
            # Only a mission that runs has claimed its folder.
            if not self._saved and self.mission.status.get("phase") in ("running", "saving"):
                self.on_save(last=True)
                self.get_logger().info("saved the map without the mission node")

    def on_open(self, grid: list[Any], to_user: list[list[float]], slot: str | None) -> None:
        self._grid, self._to_user = maps.grid_of(grid), np.array(to_user)
        if slot is not None:
            self._surfels.restore(self.saved(slot))

    def on_train(self, views: float | None) -> Fields:
        """Train for so many views, or with None until the next order."""
        self._surfels.train(math.inf if views is None else views, self.halted)
        return self.on_count()

    def on_map(self, keyframes: list[int]) -> Fields:
        """Map the horizon whose keyframes have these stamps."""
        if keyframes:
            self.expect(lambda: self._keyframes.reached(keyframes[-1]), topics.KEYFRAME)
        frames = self._keyframes.take()
        if len(frames) < len(keyframes):
            self.notice("dropped", f"{len(keyframes) - len(frames)} keyframes were dropped")
        self._newest = frames[-1] if frames else self._newest
        new = self._surfels.map_horizon(frames)
        return self.on_count() | {"keyframes": len(frames), "new_surfels": new}

    def on_count(self) -> Fields:
        surfels = self._surfels
        self.figures = {"surfels": len(surfels), "training_views": float(surfels.training_views)}
        return self.figures | {"backend": surfels.backend}

    def on_summarise(self, stamp: int) -> None:
        summary = self._surfels.summary(self._grid)
        self._confidence.publish(maps.summary_message(messages.header(stamp), self._grid, summary))

    def on_show(self, stamp: int) -> None:
        """Publish what only a viewer needs, if there is one."""
        if self._cloud.get_subscription_count():
            surfels = self._surfels.surfels()
            shown = slice(None, None, len(surfels.centres) // _MAX_SHOWN + 1)
            rgb, confidence = messages.packed_rgb(surfels.colors[shown]), surfels.confidences[shown]
            head, centres = messages.header(stamp), surfels.centres[shown]
            self._cloud.publish(
                messages.cloud_message(head, centres, rgb=rgb, confidence=confidence)
            )
        if self._newest and self._render.get_subscription_count():
            color = self._surfels.render(self._newest.camera, self._newest.pose).color
            pixels = np.rint(np.clip(color, 0, 1) * 255).astype(np.uint8)
            self._render.publish(
                messages.image_message(messages.header(stamp, CAMERA_FRAME), pixels)
            )

    def on_save(self, last: bool) -> Fields:
        """Write splats and mesh. The `last` save takes in the keyframes of a horizon cut short."""
        if last and (frames := self._keyframes.take()):
            self._surfels.map_horizon(frames)
        self._saved = last
        self._save(self._surfels, self._to_user)
        return self.on_count()

    def state_dict(self) -> State:
        return self._surfels.state_dict()
