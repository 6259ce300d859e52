"""What the published method and ours share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from trace_core.arrays import Array
from trace_core.camera import Frame
from trace_mapping.keyframes import Keyframe, Keyframes
from trace_mapping.raster.rasteriser import CpuRasteriser
from trace_mapping.settings import SurfelSettings
from trace_mapping.store import SurfelStore


class Method(ABC):
    """A policy for growing and training the surfels in `store` from `keyframes`."""

    def __init__(
        self,
        settings: SurfelSettings,
        store: SurfelStore,
        keyframes: Keyframes,
        rasteriser: CpuRasteriser,
        rng: np.random.Generator,
    ) -> None:
        self.settings, self.store, self.keyframes = settings, store, keyframes
        self.rasteriser, self.rng = rasteriser, rng

    @abstractmethod
    def seed(self, frame: Frame, seed_depth: Array | None, shrink: int) -> tuple[Keyframe, int]:
        """Grow the map from a frame. Returns the keyframe to keep and the number of new surfels.

        `seed_depth`, (H, W) metres, guesses where to seed the pixels that have no measurement.
        Seeds may be as coarse as for an image with sides `shrink` times shorter.
        """

    def seed_holes(self, keyframe: Keyframe) -> int:
        """Seed what a keyframe still shows bare, if the method can. Returns the new surfels."""
        return 0

    @abstractmethod
    def open_horizon(self, new: Sequence[Keyframe]) -> float:
        """Prepare to train after seeding from `new`. Returns the views to spend at the boundary."""

    @abstractmethod
    def close_horizon(self, new: Sequence[Keyframe]) -> None:
        """Finish a horizon after its training."""

    @abstractmethod
    def batch(self, keyframes: Sequence[Keyframe]) -> list[Keyframe]:
        """Those of some keyframes, oldest first, that the next Adam step takes."""

    @abstractmethod
    def error(self, scores: Array) -> float:
        """A keyframe's error, from the rasteriser's scores for it."""

    @property
    def room(self) -> int:
        """How many more surfels the map may hold."""
        return max(self.settings.max_surfels - len(self.store), 0)
