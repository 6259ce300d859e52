"""Utilities of candidate views. Each score takes (M, 4, 4) poses and gives (M,) values."""

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.camera import Camera
from trace_core.errors import InputError
from trace_core.grid import Box
from trace_core.occupancy import FREE, UNKNOWN
from trace_core.snapshot import Renderer
from trace_planner.baselines.base import Situation

_NO_DEPTH_M = 1e-3
_RAYS_ACROSS = 16


def confidence_utility(situation: Situation, views: Array) -> Array:
    """ActiveGS: the share of voxels that a view would explore, plus its distant, unsure surface."""
    renderer, camera = _renderer(situation), _scoring_camera(situation)
    unexplored = situation.focus & (situation.snapshot.voxels == UNKNOWN)
    unsettled = situation.focus & (situation.snapshot.voxels != FREE)
    stride = max(min(camera.width, camera.height) // _RAYS_ACROSS, 1)
    sparse = np.s_[stride // 2 :: stride, stride // 2 :: stride]
    rays = camera.rays()[sparse]
    weight = situation.settings.exploration_weight / situation.focus.sum()
    utilities = []
    for pose in views:
        image = renderer.render(camera, pose)
        empty = image.depth < _NO_DEPTH_M
        explored = len(_visible(situation, unexplored, camera, pose, image.depth))
        distance = image.depth / camera.far
        unsure = np.where(distance > 1, 0, (1 - image.confidence) * distance).mean()
        # An empty pixel counts as unsure surface at half the range, unless its ray is known to
        # meet nothing. Otherwise a window would hold the camera for ever.
        missing = (
            _count_meeting(situation, unsettled, pose, rays[empty[sparse]]) / rays[..., 0].size
        )
        utilities.append(weight * explored + unsure + missing / 2)
    return np.array(utilities)


def fisher_utility(situation: Situation, views: Array) -> Array:
    """FisherRF: a view's information on each centre and opacity, over what the keyframes hold."""
    renderer, camera = _renderer(situation), _scoring_camera(situation)
    # Information is a sum over pixels, so a smaller image gets a smaller prior.
    share = camera.width * camera.height / (situation.camera.width * situation.camera.height)
    held = np.full((len(renderer), 4), situation.settings.fisher_prior * share)
    for pose in renderer.keyframe_poses():
        surfels, information = renderer.fisher(camera, pose)
        held[surfels] += information
    gains = (renderer.fisher(camera, pose) for pose in views)
    return np.array([np.sum(information / held[surfels]) for surfels, information in gains])


def overlooked(situation: Situation) -> Array:
    """(V, 3) unexplored voxels that the surfel map says the latest keyframe must have explored.

    They lie behind a gap or a blurred edge in the map, so looking again would not help.
    """
    renderer, camera = _renderer(situation), _scoring_camera(situation)
    unexplored = situation.focus & (situation.snapshot.voxels == UNKNOWN)
    for pose in renderer.keyframe_poses()[-1:]:
        return _visible(situation, unexplored, camera, pose, renderer.render(camera, pose).depth)
    return np.empty((0, 3), np.int64)


def _visible(
    situation: Situation, voxels: Array, camera: Camera, pose: Array, depth: Array
) -> Array:
    """(V, 3) those of the (X, Y, Z) bool voxels whose centres lie before an (H, W) depth image."""
    reach = np.where(depth < _NO_DEPTH_M, camera.far, np.minimum(depth, camera.far))
    across, down = camera.half_extent
    corners = np.array([(0, 0, 0), *((x, y, 1) for x in (-across, across) for y in (-down, down))])
    grid = situation.snapshot.grid
    _, slices = grid.window(Box.around(poses.transform(pose, corners * reach.max())))
    cells = np.argwhere(voxels[slices]) + [part.start for part in slices]
    x, y, z = poses.transform(poses.invert(pose), grid.centres(cells)).T
    ahead = np.maximum(z, _NO_DEPTH_M)
    pixels = np.rint([camera.fy * y / ahead + camera.cy, camera.fx * x / ahead + camera.cx]).T
    inside = (z > 0) & ((pixels >= 0) & (pixels < reach.shape)).all(1)
    return cells[inside][z[inside] < reach[tuple(pixels[inside].astype(int).T)]]


def _count_meeting(situation: Situation, voxels: Array, pose: Array, rays: Array) -> int:
    """How many of (R, 3) camera rays meet one of the (X, Y, Z) bool voxels within range."""
    grid, step = situation.snapshot.grid, situation.snapshot.grid.cell.min() / 2
    depths = np.arange(step, situation.camera.far, step)
    index = grid.index(poses.transform(pose, rays[:, None] * depths[:, None]))
    flat = np.ravel_multi_index(np.moveaxis(index, -1, 0), grid.shape, mode="clip")
    return int((voxels.ravel()[flat] & grid.holds(index)).any(1).sum())


def _scoring_camera(situation: Situation) -> Camera:
    camera, share = situation.camera, situation.settings.resolution
    return camera.resized(max(round(camera.width * share), 1), max(round(camera.height * share), 1))


def _renderer(situation: Situation) -> Renderer:
    if situation.snapshot.renderer is None:
        raise InputError(
            "this planner renders its candidate views, so it needs the surfel map in its own"
            " process: use `trace-recon run`, or the planner naruto, frontier or trace"
        )
    return situation.snapshot.renderer
