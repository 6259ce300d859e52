"""Our mapper: seeds that are right from the start, and one view to each Adam step."""

from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np

from trace_core.arrays import Array
from trace_core.camera import Frame
from trace_core.poses import transform
from trace_core.snapshot import Rendering
from trace_core.surfels import Surfels
from trace_mapping import confidence
from trace_mapping import store as rows
from trace_mapping.cracks import without_cracks
from trace_mapping.depth_filter import denoised, with_flat_planes, without_ghosts
from trace_mapping.floor.glossy import continued_floor
from trace_mapping.guesses import guess_depth
from trace_mapping.keyframe_fit import first_exposure
from trace_mapping.keyframes import Keyframe
from trace_mapping.methods import quadtree
from trace_mapping.methods.base import Method
from trace_mapping.methods.outdated import IN_FRONT, Evidence, outdated
from trace_mapping.raster import losses
from trace_mapping.raster.rasteriser import Sighting

_SMOOTHING_ANGLE = 0.009  # radians over which depth is averaged, each way
_SEED_SCALE = 0.65  # a seed's standard deviation, as a share of its cell's side
_SEED_OPACITY = 0.9
_COVERED = 0.85  # pixels of lower opacity are seeded
_HOLE = 0.5  # and below this opacity even at a guessed depth,
_LEAST_HOLES = 0.002  # if they make up this share of the image


class AdaptiveMethod(Method):
    def seed(self, frame: Frame, seed_depth: Array | None, shrink: int) -> tuple[Keyframe, int]:
        s = self.settings
        if s.stereo_noise:
            depth = without_ghosts(frame.depth, s.stereo_noise)
            frame = replace(frame, depth=with_flat_planes(depth, s.stereo_noise))
        if s.close_cracks:
            frame = replace(frame, depth=without_cracks(frame.depth, frame.camera.fx))
        if s.continue_floor and seed_depth is None and shrink == 1:
            seed_depth = continued_floor(frame)
        keyframe = Keyframe.of(
            replace(frame, depth=denoised(frame.depth, _smoothing_radius(frame)))
        )
        small = keyframe.shrunk(shrink)
        return keyframe, self._seed(small, frame if shrink == 1 else small.frame(), seed_depth)

    def _seed(self, keyframe: Keyframe, frame: Frame, seed_depth: Array | None) -> int:
        depth, shown = keyframe.metres(), self.rasteriser.look(keyframe)
        if self.settings.exposure:
            first_exposure(keyframe, shown, self.keyframes[-1] if self.keyframes else None)
        seen = self.rasteriser.sighting(keyframe)
        stale = self._outdated(seen, frame)
        visible = (seen.peak > confidence.VISIBLE) & ~stale
        self._credit(seen.surfels[visible], seen.error[visible], keyframe)
        if stale.any():
            self.store.remove(seen.surfels[stale])
            shown = self.rasteriser.look_after_removal(keyframe)

        bare = shown.opacity < _COVERED
        wanted = (depth > 0) & (bare | _hidden_by(shown, depth))
        if seed_depth is not None:
            guessed = (depth == 0) & (seed_depth > 0) & bare
            depth, wanted = np.where(guessed, seed_depth, depth), wanted | guessed
        return self._plant(keyframe, depth, wanted)

    def seed_holes(self, keyframe: Keyframe) -> int:
        shown, depth = self.rasteriser.look(keyframe), keyframe.metres()
        bare = shown.opacity < _HOLE
        if (bare & (depth == 0)).mean() < _LEAST_HOLES:
            return 0
        known = np.where(depth > 0, depth, np.where(bare, 0, shown.depth))
        guess = np.where(depth > 0, depth, guess_depth(keyframe, known, self.keyframes))
        return self._plant(keyframe, guess, bare & (depth == 0))

    def open_horizon(self, new: Sequence[Keyframe]) -> float:
        return self.settings.views_per_keyframe * len(new)

    def close_horizon(self, new: Sequence[Keyframe]) -> None:
        """Nothing is left to do: confidence was credited while seeding."""

    def batch(self, keyframes: Sequence[Keyframe]) -> list[Keyframe]:
        """One keyframe, drawn by its error and by how little it has been used."""
        errors = np.array([each.error for each in keyframes])
        uses = np.array([each.uses for each in keyframes])
        weights = np.sqrt(errors + 1e-9) / (1 + uses) ** 2
        return [keyframes[self.rng.choice(len(weights), p=weights / weights.sum())]]

    def error(self, scores: Array) -> float:
        return float(scores[losses.COLOR_SQUARED])

    @property
    def _detail(self) -> float:
        """The colour error worth finer surfels. It rises as the map fills, to leave room."""
        return self.settings.detail / max(
            1 - (len(self.store) / self.settings.max_surfels) ** 4, 1e-3
        )

    def _credit(self, index: Array, errors: Array, keyframe: Keyframe) -> None:
        confidence.credit(self.store, index, errors, keyframe.pose, self.settings.confidence_range)

    def _outdated(self, seen: Sighting, frame: Frame) -> Array:
        """(V,) bool: the surfels that the frame sees through, or shows to be too coarse."""
        side, s = 2 * _smoothing_radius(frame) + 1, self.settings
        depth = np.minimum(frame.depth, frame.camera.far, dtype=np.float32)
        nearest = cv2.erode(depth, np.ones((side, side), np.uint8))
        nearest[[0, -1]] = nearest[:, [0, -1]] = 0
        eye, finest = frame.pose[:3, 3].astype(np.float64), s.min_seed_spacing / s.seed_pixels
        evidence = Evidence(eye, float(frame.camera.fx), nearest, self._detail, finest)
        return outdated(seen, evidence, self.store.params, self.store.auxiliary)

    def _plant(self, keyframe: Keyframe, depth: Array, wanted: Array) -> int:
        s, c = self.settings, keyframe.camera
        if (heeded := keyframe.heeded()) is not None:
            wanted = wanted & heeded
        tiling = quadtree.Tiling(
            *c.intrinsics,
            s.seed_pixels,
            1.5 * s.min_seed_spacing,
            float(s.seed_spacing),
            self._detail,
        )
        inverse = np.divide(1, depth, out=np.zeros(depth.shape, np.float32), where=depth > 0)
        seeds = quadtree.tile(tiling, keyframe.rgb(), inverse, wanted)
        seeds = seeds[: self.room]
        if len(seeds):
            auxiliary = np.zeros((len(seeds), rows.AUXILIARY), np.float32)
            auxiliary[:, rows.GRAIN] = seeds[:, quadtree.GRAIN]
            index = self.store.add(self._surfels(seeds, keyframe), auxiliary)
            self._credit(index, np.zeros(len(index), np.float32), keyframe)
        return len(seeds)

    def _surfels(self, seeds: Array, keyframe: Keyframe) -> Surfels:
        """Each seed as the ellipse that its cell spans."""
        s = self.settings
        centres, _, _, colors = np.split(seeds[:, : quadtree.GRAIN], 4, axis=1)
        rotations, lengths = quadtree.ellipses(seeds, keyframe.pose[:3, :3].copy())
        scales = np.clip(_SEED_SCALE * lengths, s.min_scale, s.max_scale)
        return Surfels(
            transform(keyframe.pose, centres),
            rotations,
            np.minimum(scales, s.max_aspect * scales[:, 1:]),
            np.full(len(seeds), _SEED_OPACITY),
            np.clip((colors - keyframe.offset) / keyframe.gain, 0, s.max_color),
            np.zeros(len(seeds)),
        )


def _smoothing_radius(frame: Frame) -> int:
    return max(round(_SMOOTHING_ANGLE * frame.camera.fx), 1)


def _hidden_by(shown: Rendering, depth: Array) -> Array:
    """(H, W) bool: where the measured surface stands in front of the map's."""
    return shown.depth > (1 + IN_FRONT) * depth
