"""What a ground robot's stereo camera makes of planes, and of a floor that gives no depth."""

from dataclasses import replace

import numpy as np
import pytest
from mapping.walks import BOX, LEVEL, block, ground
from robots.rigs import GO2

from trace_core.camera import Camera, Frame
from trace_core.grid import Box
from trace_core.occupancy import FREE, OCCUPIED
from trace_mapping.depth_filter import with_flat_planes
from trace_mapping.floor.glossy import continued_floor
from trace_mapping.settings import VoxelSettings
from trace_mapping.surfel_map import SurfelMap
from trace_mapping.voxels import VoxelMap
from trace_mission import load_settings
from trace_sim_bridge.scene import Scene
from trace_sim_bridge.stereo import smooth_noise

CAMERA = Camera.from_fov((212, 120), np.radians((69, 42)), near=0.3)
POSE = GO2.camera_poses(np.zeros(3))
WALL, LEG = block((4.5, -4, 0), (4.6, 4, 3)), block((2, 0.3, 0), (2.04, 0.34, 0.7))
COLOR, TRUTH = Scene([ground(LEVEL), WALL, LEG]).draw(CAMERA, POSE)
POINTS = POSE[:3, 3] + CAMERA.rays() @ POSE[:3, :3].T * TRUTH[..., None]
FAR_FLOOR = (POINTS[..., 2] < 1e-3) & (TRUTH > 2)
GLOSSY = Frame(COLOR, np.where(FAR_FLOOR, 0, TRUTH).astype(np.float32), POSE, CAMERA)


@pytest.mark.parametrize("seed", range(3))
def test_planes_lose_most_of_their_noise_and_a_leg_keeps_its_place(seed):
    noise = 0.0036 * smooth_noise(TRUTH.shape, 1, np.random.default_rng(seed))
    noisy = (1 / (1 / TRUTH + noise)).astype(np.float32)
    noisy[:3], noisy[3] = 0, np.inf
    flat = with_flat_planes(noisy, 0.0036)
    assert np.array_equal(flat[:4], noisy[:4])
    error = 1 / flat[4:] - 1 / TRUTH[4:]
    assert error.std() < 0.5 * noise.std() and np.abs(error).max() < 5 * 0.0036


def test_the_floor_is_continued_to_the_wall_and_no_other_hole_is_filled():
    depth = GLOSSY.depth.copy()
    depth[20:40, 150:190] = 0
    guess = continued_floor(Frame(None, depth, POSE, CAMERA))
    assert (guess[FAR_FLOOR] > 0).mean() > 0.9 and not guess[~FAR_FLOOR].any()
    np.testing.assert_allclose(guess[guess > 0], TRUTH[guess > 0], rtol=0.03)
    depth[len(depth) // 2 :] = 0
    assert not continued_floor(Frame(None, depth, POSE, CAMERA)).any()


@pytest.mark.parametrize("gray, cleared", [(150, True), (20, False)])
def test_rays_to_a_bright_floor_without_depth_clear_the_way_and_dark_gaps_do_not(gray, cleared):
    voxels = VoxelMap(BOX, VoxelSettings(), 0.0036, GO2)
    GO2.vouch(voxels.space, np.array([-0.5, 0, 0]))
    voxels.integrate(replace(GLOSSY, color=np.full_like(COLOR, gray)))
    column = voxels.space.crop(Box((1.62, -0.22, 0.08), (1.63, -0.21, 0.42))).cells
    assert (column == FREE).all() == cleared
    assert OCCUPIED in voxels.space.crop(Box((2, 0.3, 0.2), (2.04, 0.34, 0.3))).cells


@pytest.mark.parametrize("gray, freed", [(150, True), (20, False)])
def test_a_ghost_before_a_bright_floor_without_depth_goes_and_a_leg_stays(gray, freed):
    voxels = VoxelMap(BOX, VoxelSettings(), 0.0036, GO2)
    GO2.vouch(voxels.space, np.array([-0.5, 0, 0]))
    ghost = voxels.space.crop(Box((1.42, -0.22, 0.19), (1.43, -0.21, 0.21))).cells
    ghost[:] = OCCUPIED
    color, depth = Scene([ground(LEVEL), WALL, block((1.4, 0.2, 0), (1.43, 0.23, 0.7))]).draw(
        CAMERA, POSE
    )
    depth = np.where(FAR_FLOOR & (depth > 2), 0, depth).astype(np.float32)
    for _ in range(2):
        voxels.integrate(Frame(np.full_like(color, gray), depth, POSE, CAMERA))
    assert (ghost == FREE).all() == freed
    leg = voxels.space.crop(Box((1.39, 0.2, 0.05), (1.43, 0.23, 0.5))).cells
    assert (leg == OCCUPIED).any((0, 1)).all()


def test_the_continued_floor_is_drawn_but_never_meshed():
    chosen = {"robot": "go2", "surfels.views_per_keyframe": 0, "surfels.mesh_voxel": 0.05}
    surfels = SurfelMap(load_settings(overrides=chosen, real=True).surfels)
    surfels.map_horizon([GLOSSY])
    assert (surfels.render(CAMERA, POSE).opacity[FAR_FLOOR] > 0.5).mean() > 0.9
    x, _, z = surfels.mesh().vertices.T
    assert (z < 0.1).any() and not ((z < 0.1) & (x > 2.8) & (x < 4.2)).any()
