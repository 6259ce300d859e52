"""What training learns about a real camera's keyframes: exposure, pose and passers-by."""

from collections.abc import Sequence

import cv2
import numpy as np

from trace_core.arrays import Array
from trace_core.snapshot import Rendering
from trace_mapping.keyframes import Keyframe, inner
from trace_mapping.raster import layout as at
from trace_mapping.settings import SurfelSettings
from trace_mapping.store import SurfelStore, read
from trace_mapping.tracking.twists import to_motion
from trace_mapping.view_fit import Comparison

_WIDTH = 280  #: pixels, or a third of a large image, at which a keyframe is compared with its view
_EAGER_USES = 6  #: after so many steps, a keyframe is fitted at every second one only
_EXPOSURE_RATE = 0.7
_STILL = 0.05  #: pixels: a smaller motion is noise
#: A passer-by is measured at under this share of the map's depth, over this share of the width.
_IN_FRONT, _PERSON = 0.75, 0.08
_CLIPPED, _DARK_KEYFRAMES = 0.05, 0.1  #: shares of the surfels, and of the keyframes
_GRID = 80  #: cells across the image, in which passers-by are looked for


def first_exposure(keyframe: Keyframe, shown: Rendering, before: Keyframe | None) -> None:
    """Give a new keyframe the gain that matches the map, or else that of the one `before` it."""
    if before:
        keyframe.gain[:] = before.gain
    # Fresh seeds let some black through. Taken for exposure, that would darken room after room.
    opaque = shown._replace(color=shown.color / np.maximum(shown.opacity, 0.5)[..., None])
    if (pair := Comparison.of(opaque, keyframe, _WIDTH // 2)).usable:
        # An untrained map lacks contrast, so the offset is not to be believed yet.
        gain, offset = pair.exposure(keyframe.gain, keyframe.offset)
        level = np.maximum(pair.render[pair.nearness > 0].mean(0), 0.02)
        keyframe.gain[:] = np.clip(gain + offset / level, gain / 2, gain * 2)


def refit(keyframe: Keyframe, image: Keyframe, shown: Rendering, settings: SurfelSettings) -> None:
    """Improve a keyframe from the view `shown` of its `image`, which may be a shrunk one."""
    if keyframe.uses > _EAGER_USES and keyframe.uses % 2:
        return
    if settings.ignore_passers_by:
        _ignore_passers_by(keyframe, image, shown)
    if not (pair := Comparison.of(shown, image, max(_WIDTH, image.camera.width // 3))).usable:
        return
    if settings.exposure:
        gain, offset = pair.exposure(keyframe.gain, keyframe.offset)
        keyframe.gain += _EXPOSURE_RATE * (gain - keyframe.gain)
        keyframe.offset += _EXPOSURE_RATE * (offset - keyframe.offset)
    if settings.align_keyframes:
        twist = pair.motion(keyframe.gain, keyframe.offset)
        if pair.flow(twist) > _STILL:
            keyframe.pose = keyframe.pose @ to_motion(twist)


def balance_exposures(
    keyframes: Sequence[Keyframe], store: SurfelStore, spare_highlights: bool = False
) -> tuple[Array, Array]:
    """Bring the map to its keyframes' mean exposure, without changing how any of them sees it.

    To `spare_highlights` it is darker, as far as a fair share of the keyframes is, until little of
    it is brighter than white. Returns the (3,) gain and offset that the store was given.
    """
    gains, offsets = np.array([(each.gain, each.offset) for each in keyframes]).swapaxes(0, 1)
    gain = gains.mean(0)
    offset = gain * (offsets / gains).mean(0)
    if spare_highlights and len(store):
        colors = read(store.params, store.held()[::16], at.COLOR, 3) * gain + offset
        darkest = np.quantile((gains / gain).mean(1), _DARK_KEYFRAMES)
        dimming = min(max(1 / max(np.quantile(colors.max(1), 1 - _CLIPPED), 1), darkest), 1)
        gain, offset = gain * dimming, offset * dimming
    store.expose(gain, offset)
    for keyframe in keyframes:
        keyframe.gain /= gain
        keyframe.offset -= keyframe.gain * offset
    return gain, offset


def _ignore_passers_by(keyframe: Keyframe, image: Keyframe, shown: Rendering) -> None:
    """Ignore large things that stand before the map: other keyframes have seen through them."""
    step = max(image.camera.width // _GRID, 1)
    cells = np.s_[step // 2 :: step, step // 2 :: step]
    measured = inner(image.depth, image.camera)[cells] * image.depth_unit
    # The map is drawn no deeper than the image's depth warrants, so it may be bare behind them.
    ahead = (measured < _IN_FRONT * shown.depth[cells]) | (shown.opacity[cells] < 0.1)
    ahead &= measured > 0
    if image.ignored.size:
        ahead &= inner(image.ignored, image.camera)[cells] == 0
    side = max(round(_PERSON * ahead.shape[1]), 3)
    cores = cv2.erode(ahead.astype(np.uint8), np.ones((side, side)))
    if cores.any():
        keyframe.ignore(cv2.dilate(cores, np.ones((2 * side + 1, 2 * side + 1))))
