"""A set of Gaussian surfels as plain data."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from trace_core import poses
from trace_core.arrays import Array


class Surfels(NamedTuple):
    """N flat Gaussians in the world frame, float32."""

    centres: Array  #: (N, 3) metres
    rotations: Array  #: (N, 4) unit quaternions w, x, y, z; the third axis is the normal
    scales: Array  #: (N, 2) standard deviations along the first two axes, in metres
    opacities: Array  #: (N,) in (0, 1)
    colors: Array  #: (N, 3) RGB, nominally in [0, 1]
    confidences: Array  #: (N,) in [0, 1]

    @classmethod
    def joined(cls, parts: Iterable[Surfels]) -> Surfels:
        """One or more sets as one."""
        first, *others = parts
        return cls(*map(np.concatenate, zip(first, *others, strict=True))) if others else first

    def transformed(self, motion: Array) -> Surfels:
        """The same surfels after a (4, 4) rigid motion."""
        if not len(self.centres):
            return self
        turned = Rotation.from_matrix(motion[:3, :3]) * Rotation.from_quat(
            self.rotations, scalar_first=True
        )
        return self._replace(
            centres=poses.transform(motion, self.centres).astype(np.float32),
            rotations=turned.as_quat(scalar_first=True).astype(np.float32),
        )
