"""What happens to each frame between a sensor and the maps."""

from dataclasses import replace

from trace_core.arrays import Array, State
from trace_core.camera import Frame
from trace_mapping.sensing.depth import drop_flying_pixels, within_range
from trace_mapping.sensing.settings import TrackingSettings
from trace_mapping.sensing.tracker import Tracker


class Frontend:
    """Cleans depth and corrects poses, as far as the settings ask. `planar` is for a walker."""

    def __init__(self, settings: TrackingSettings, planar: bool = False) -> None:
        self._settings = settings
        self._tracker = Tracker(settings, planar)

    @property
    def correction(self) -> Array:
        """The (4, 4) motion from the odometry's world into the map's."""
        return self._tracker.correction

    def clean(self, frame: Frame) -> Frame:
        """The frame without the depth that its sensor cannot have measured."""
        depth, camera = frame.depth, frame.camera
        depth = drop_flying_pixels(depth, camera) if self._settings.clean_depth else depth
        return replace(frame, depth=within_range(depth, camera))

    def process(self, frame: Frame) -> Frame:
        """The frame as the maps should take it. Call it for every frame, in order."""
        frame = self.clean(frame)
        if self._settings.correct_poses:
            frame = replace(frame, pose=self._tracker.track(frame))
        return frame

    def state_dict(self) -> State:
        return self._tracker.state_dict()

    def restore(self, state: State) -> None:
        self._tracker.restore(state)
