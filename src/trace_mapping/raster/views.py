"""Cameras and keyframes as the kernels take them."""

import numpy as np

from trace_core.arrays import Array
from trace_core.camera import Camera
from trace_mapping.keyframes import Keyframe, tile_shape
from trace_mapping.raster import culling
from trace_mapping.raster import layout as at
from trace_mapping.raster.layout import View
from trace_mapping.raster.simd import LANES
from trace_mapping.settings import SurfelSettings


def view_from(camera: Camera, pose: Array, settings: SurfelSettings) -> View:
    """All that is seen from a (4, 4) camera-to-world pose."""
    return View(
        np.array(pose[:3], np.float32, order="C"),
        *camera.intrinsics,
        int(camera.width),
        int(camera.height),
        float(settings.near_plane),
        float(settings.low_pass),
        at.SIGMAS,
        np.float32(settings.occlusion_gap or at.ENDLESS),  # type: ignore[arg-type]
        False,
        np.full(tile_shape(camera), at.ENDLESS, np.float32),
    )


def view_of(keyframe: Keyframe, settings: SurfelSettings) -> View:
    """What training draws: no deeper than the keyframe's depth warrants."""
    view = view_from(keyframe.camera, keyframe.pose, settings)
    view.reach[:] = np.minimum(keyframe.deepest + view.gap, at.ENDLESS)
    return view._replace(sigmas=float(settings.training_sigmas))


def groups_in(view: View, bounds: Array) -> Array:
    """The indices of the groups that a view may show, by a store's `bounds`."""
    chunks = np.empty(len(bounds), np.int32)
    boxes = np.empty((len(bounds), culling.BOX_ROWS, LANES), np.float32)
    count = culling.in_frustum(view, bounds, chunks, boxes)
    kept = np.empty(count * LANES, np.int32)
    return kept[: culling.within_reach(view.reach, chunks[:count], boxes[:count], kept)]
