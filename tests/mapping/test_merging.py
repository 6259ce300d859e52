"""Merging the surfels of plain surfaces."""

from dataclasses import replace

import numpy as np
from mapping.stage import from_aside, photograph, settings_of

from trace_core.camera import Camera
from trace_mapping import surfel_map
from trace_mapping.surfel_map import SurfelMap

CAMERA = Camera.from_fov((96, 96), (1.2, 1.2))
BOARD = (1, -0.55, -0.55), (1.1, 0.55, 0.55)


def half_plain(pose):
    """A board in the open, grey above z = 0 and patterned below."""
    frame = photograph([BOARD], pose, CAMERA)
    seen = np.isfinite(frame.depth)
    heights = pose[2, 3] + CAMERA.rays() @ pose[2, :3] * np.where(seen, frame.depth, 0)
    color = np.where(heights[..., None] > 0, np.uint8(150), frame.color) * seen[..., None]
    return replace(frame, color=color)


def test_a_plain_surface_gets_fewer_surfels_and_looks_the_same(monkeypatch):
    monkeypatch.setattr(surfel_map, "_MERGE_EVERY", 3)
    frames = [half_plain(from_aside(y)) for y in (0, 0.2, -0.2)]
    test, found = half_plain(from_aside(0.1, 0.1)), []
    for merge_below in (0, 0.008):
        mapped = SurfelMap(settings_of("adaptive", merge_below=merge_below, views_per_keyframe=3))
        mapped.map_horizon(frames)
        _, y, z = mapped.surfels().centres.T
        inner = (np.abs(y) < 0.4) & (np.abs(z - 0.27) < 0.13)
        rim = (z < 0.03) | (z > 0.51) | (np.abs(y) > 0.51)
        error = np.mean((mapped.render(CAMERA, test.pose).color - test.color / 255) ** 2)
        found.append((inner.sum(), rim.sum(), error))
    (inner, rim, error), merged = found
    assert merged[0] < inner / 2
    assert merged[1] == rim
    assert merged[2] < 1.01 * error
