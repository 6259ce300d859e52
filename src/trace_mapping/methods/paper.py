"""The mapper as published: 1 cm seeds where the map is missing, trained in large batches."""

from collections.abc import Sequence

import cv2
import numpy as np

from trace_core.arrays import Array
from trace_core.camera import Camera, Frame
from trace_core.poses import transform
from trace_core.surfels import Surfels
from trace_mapping import confidence
from trace_mapping.keyframes import Keyframe
from trace_mapping.methods.base import Method
from trace_mapping.raster import losses

_SCALE, _OPACITY = 0.01, 0.5  # of a seed; the scale is for a spacing of 2 cm
_MIN_COSINE = 0.01
_MIN_OPACITY, _MAX_SQUARED_ERROR, _MAX_DEPTH_RATIO = 0.5, 0.25, 1.05


class PaperMethod(Method):
    def seed(self, frame: Frame, seed_depth: Array | None, shrink: int) -> tuple[Keyframe, int]:
        keyframe = Keyframe.of(frame)
        depth, rays, color = keyframe.metres(), frame.camera.rays(), keyframe.rgb() / 255
        wanted = depth > 0
        if any(kept.uses for kept in self.keyframes):
            seen = self.rasteriser.look(keyframe)
            wanted &= (
                (seen.opacity < _MIN_OPACITY)
                | (((seen.color - color) ** 2).mean(-1) > _MAX_SQUARED_ERROR)
                | (seen.depth > _MAX_DEPTH_RATIO * depth)
            )
        if not wanted.any():
            return keyframe, 0
        normals, rays = _normals(depth, frame.camera)[wanted], rays[wanted]
        facing = (normals * rays).sum(1) < -_MIN_COSINE * np.linalg.norm(rays, axis=1)
        points = transform(keyframe.pose, rays * depth[wanted][:, None])

        chosen = self.rng.permutation(np.flatnonzero(facing))
        cells = np.floor(points[chosen] / self.settings.seed_spacing).astype(np.int64)
        _, first = np.unique(cells @ [1, 2**21, 2**42], return_index=True)
        chosen = chosen[first][: self.room]
        count = len(chosen)
        self.store.add(
            Surfels(
                points[chosen],
                _rotations_to(normals[chosen] @ keyframe.pose[:3, :3].T),
                np.full((count, 2), _SCALE * self.settings.seed_spacing / 0.02),
                np.full(count, _OPACITY),
                color[wanted][chosen],
                np.zeros(count),
            )
        )
        return keyframe, count

    def open_horizon(self, new: Sequence[Keyframe]) -> float:
        self.store.moments[:] = 0
        self.store.version += 1
        size = min(len(self.keyframes), self.settings.newest_views + self.settings.older_views)
        return self.settings.steps_per_horizon * size

    def close_horizon(self, new: Sequence[Keyframe]) -> None:
        for keyframe in new[-self.settings.newest_views :]:
            self.rasteriser.look(keyframe, front_only=True)
            seen = self.rasteriser.sighting(keyframe)
            visible, reach = seen.peak > confidence.VISIBLE, self.settings.confidence_range
            confidence.credit(
                self.store, seen.surfels[visible], seen.error[visible], keyframe.pose, reach
            )

    def batch(self, keyframes: Sequence[Keyframe]) -> list[Keyframe]:
        newest = self.settings.newest_views
        batch, older = list(keyframes[-newest:]), keyframes[:-newest]
        if older:
            errors = np.array([keyframe.error for keyframe in older]) + 1e-9
            count = min(self.settings.older_views, len(older))
            drawn = self.rng.choice(len(older), count, replace=False, p=errors / errors.sum())
            batch += [older[i] for i in drawn]
        return batch

    def error(self, scores: Array) -> float:
        return float(scores[losses.COLOR_L1] + scores[losses.DEPTH_L1])


def _normals(depth: Array, camera: Camera) -> Array:
    """(H, W, 3) unit normals in the camera frame, from bilaterally smoothed depth."""
    scale = camera.width / 512
    smooth = cv2.bilateralFilter(depth, max(int(15 * scale) | 1, 3), 0.5, 20 * scale)
    points = np.pad(camera.rays() * smooth[..., None], ((1, 1), (1, 1), (0, 0)), mode="edge")
    # The sum of the four cross products around a pixel is that of its central differences.
    normals = np.cross(points[2:, 1:-1] - points[:-2, 1:-1], points[1:-1, 2:] - points[1:-1, :-2])
    return normals / (np.linalg.norm(normals, axis=-1, keepdims=True) + 1e-20)


def _rotations_to(normals: Array) -> Array:
    """(N, 4) quaternions, w first, that take the z axis to (N, 3) unit normals."""
    x, y, z = normals.T
    halfway = np.column_stack([1 + z, -y, x, np.zeros_like(z)])
    halfway[z < -1 + 1e-6] = (0, 1, 0, 0)
    return halfway / np.linalg.norm(halfway, axis=1, keepdims=True)
