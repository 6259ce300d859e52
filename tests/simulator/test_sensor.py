import numpy as np
import pytest
from scipy import stats
from simulator.worlds import FREE, boxes, world_of

from trace_core import poses
from trace_core.camera import Camera
from trace_io.scenes.model import CLAMP, MIRROR, REPEAT, Part, Texture
from trace_sim_bridge.scene import Scene
from trace_sim_bridge.sensor import measure

CAMERA = Camera.from_fov((64, 64), (np.pi / 2, np.pi / 2))


def screen(image, repeats=1, wrap=REPEAT):
    """A textured square that fills CAMERA's view from the origin."""
    uv = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
    corners = np.column_stack([2 * uv - 1, np.ones(4)])
    texture = Texture(np.dstack([np.uint8(image)] * 3), (wrap, wrap))
    part = Part(corners, np.array([[0, 1, 2], [0, 2, 3]]), np.ones(3), uv * repeats, texture)
    return Scene([part]).draw(CAMERA, np.eye(4))[0][..., 0].astype(int)


def test_a_texture_of_the_images_size_is_drawn_exactly():
    image = np.random.default_rng(0).integers(0, 256, (64, 64))
    assert np.abs(screen(image) - image).max() <= 1


def test_a_fine_texture_fades_to_its_mean_instead_of_aliasing():
    checks = np.indices((512, 512)).sum(0) % 2 * 255
    assert np.abs(screen(checks, repeats=1.3) - 127.5).max() < 2


@pytest.mark.parametrize(("wrap", "second"), [(REPEAT, 56), (MIRROR, 192), (CLAMP, 248)])
def test_wrap_modes(wrap, second):
    row = screen(np.tile(np.arange(32) * 8, (32, 1)), repeats=2, wrap=wrap)[10]
    assert (row[7], row[39]) == (56, second)


def test_depth_is_z_with_noise_of_one_percent(tmp_path):
    room = boxes(tmp_path / "room.ply", ((0, 0, 0), (6, 8, 8)))
    world = world_of(room, size=(128, 128), start=(3, 4, 4))
    pose = FREE.camera_poses(world.start)
    assert np.allclose(world.truth(pose).depth, 3)
    error = (world.capture(pose, 1.0).depth / 3 - 1) / 0.01
    assert stats.kstest(error.ravel(), "norm").pvalue > 0.01
    later = (world.capture(pose, 2.0).depth / 3 - 1) / 0.01
    for other in (later, np.roll(error, 1, 0), np.roll(error, 1, 1)):
        assert abs((error * other).mean()) < 0.04
    assert np.array_equal(world.capture(pose, 1.0).depth, world.capture(pose, 1.0).depth)


@pytest.mark.parametrize("miss", [np.inf, 0])
def test_the_range_follows_the_frames_convention(miss):
    depth = np.array([[0.05, 1, 7, np.inf]], np.float32)
    assert measure(depth, CAMERA, miss).tolist() == [[0, 1, np.inf, miss]]


@pytest.mark.parametrize("seed", range(4))
def test_the_z_buffer_equals_the_ray_caster(seed):
    rng = np.random.default_rng(seed)
    corners = rng.uniform(-3, 3, (300, 1, 3)) + rng.normal(size=(300, 3, 3)) * rng.random(
        (300, 1, 1)
    )
    soup = Scene([Part(corners.reshape(-1, 3), np.arange(900).reshape(-1, 3), np.ones(3))])
    camera = Camera(97, 61, 50, 70, 40.2, 33.7)
    for scene in (soup, world_of("room").scene):
        pose = poses.look_at(rng.uniform(0.5, 2, 3), rng.normal(size=3))
        fast, cast = (scene.draw(camera, pose, color)[1] for color in (False, True))
        assert np.isclose(fast, cast, rtol=1e-3).mean() > 0.999


def test_no_ray_slips_through_a_seam(tmp_path):
    # Odd sizes put pixel centres exactly on the faces' diagonals.
    cube = world_of(boxes(tmp_path / "cube.ply", ((-2,) * 3, (2,) * 3)), size=(65, 65))
    for color in (False, True):
        assert cube.truth(np.eye(4), color=color).measured().all()
