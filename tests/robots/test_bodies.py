"""Kinematics, bodies and timing."""

from pathlib import Path

import numpy as np
import pytest
import torch
from robots.rigs import FR3, GO2, cell, fill, hall, through

from trace_core import poses
from trace_core.camera import Camera, Frame
from trace_core.errors import InputError
from trace_core.grid import Box, Grid
from trace_core.occupancy import FREE, UNKNOWN, OccupancyGrid
from trace_robots.platforms.fr3.model import LOWER, READY, UPPER, Fr3
from trace_robots.platforms.fr3.settings import Fr3Settings
from trace_robots.platforms.free.model import FreeCamera
from trace_robots.platforms.free.settings import FreeCameraSettings
from trace_robots.platforms.go2.model import Go2
from trace_robots.platforms.go2.settings import Go2Settings

RANDOM_JOINTS = np.random.default_rng(0).uniform(LOWER, UPPER, (300, 7))


@pytest.mark.parametrize("robot", [GO2, FR3], ids=lambda robot: robot.name)
def test_torch_agrees_with_numpy_and_with_finite_differences(robot):
    states = RANDOM_JOINTS[:4, : len(robot.state_names)].reshape(2, 2, -1)
    tensor = torch.tensor(states, requires_grad=True)
    for ours, theirs in zip(robot.place(states), robot.place(tensor.float(), torch), strict=True):
        assert theirs.detach().numpy() == pytest.approx(ours, abs=1e-5)
    assert torch.autograd.gradcheck(
        lambda q: (*robot.place(q, torch), robot.own_margins(q, torch)), tensor, fast_mode=True
    )


@pytest.mark.parametrize("robot", [GO2, FR3], ids=lambda robot: robot.name)
@pytest.mark.parametrize("seed", range(20))
def test_timing_keeps_every_limit(robot, seed):
    rng = np.random.default_rng(seed)
    steps = rng.normal(size=(1 + seed % 7, len(robot.state_names)))
    steps *= rng.choice([0.002, 0.05, 0.6], (len(steps), 1))
    trajectory = through(robot, 0 * steps[0], *np.cumsum(steps, axis=0))
    seconds = np.diff(trajectory.times)
    velocity = np.pad(np.diff(trajectory.states, axis=0) / seconds[:, None], ((1, 1), (0, 0)))
    acceleration = np.diff(velocity, axis=0) / np.convolve(seconds, (0.5, 0.5))[:, None]
    for axes, speed, most in robot.limits:
        assert np.linalg.norm(velocity[:, axes], axis=1).max() <= speed * (1 + 1e-6)
        assert np.linalg.norm(acceleration[:, axes], axis=1).max() <= most * (1 + 1e-6)


@pytest.mark.parametrize("yaw", [2.0, 3.1, 3.139, 3.14159])
def test_a_turn_past_the_nadir_is_refined_only_where_it_is_sudden(yaw):
    camera = FreeCamera(FreeCameraSettings(great_circles=True))
    states = through(camera, (0, 0, 0, 0, -0.2), (0, 0, 0, yaw, 0)).states
    assert len(states) < 200
    assert poses.steps(camera.camera_poses(states))[1].max() <= 0.1


def test_timing_wastes_nothing_on_a_straight_line_and_sweeps_round_a_bend():
    assert through(GO2, (0, 0, 0), (1, 0, 0), (2, 0, 0)).duration == pytest.approx(4.5, rel=0.01)
    bent = through(GO2, (0, 0, 0), (1, 0, 0), (2, 0.3, 0))
    speeds = np.linalg.norm(np.diff(bent.states, axis=0), axis=1) / np.diff(bent.times)
    assert speeds[3:-3].min() > 0.3


@pytest.mark.parametrize(("length", "width"), [(0.84, 0.52), (0.7, 0.31), (0.5, 0.5), (1.1, 0.2)])
def test_the_go2s_circles_cover_its_box(length, width):
    robot = Go2(Go2Settings(length=length, width=width))
    centres = robot.place(np.zeros(3)).spheres[:, :2]
    grid = np.stack(np.meshgrid(*[np.linspace(-0.5, 0.5, 81)] * 2), -1) * (length, width)
    assert (np.linalg.norm(grid[..., None, :] - centres, axis=-1) - robot.radii).min(
        -1
    ).max() < 1e-9
    overhang = (np.abs(centres) + robot.radii[:, None]).max(0) - (length / 2, width / 2)
    assert overhang[0] < 0.2 * width and overhang[1] < 0.06 * width


def test_the_go2s_circles_hold_what_its_legs_sweep_at_a_trot():
    """MuJoCo Menagerie's model reaches 0.37 m ahead, 0.42 m behind, 0.26 m aside and 0.44 m up."""
    swept = np.stack(np.meshgrid(np.linspace(-0.42, 0.37, 80), np.linspace(-0.26, 0.26, 53)), -1)
    centres = GO2.place(np.zeros(3)).spheres[:, :2]
    outside = np.linalg.norm(swept[..., None, :] - centres, axis=-1) - GO2.radii
    assert outside.min(-1).max() < 1e-9
    assert GO2.body_box().contains(np.array([[-0.42, -0.26, 0], [0.37, 0.26, 0.44]])).all()
    assert GO2.turning_radius + GO2.clearance < GO2.settings.vouched_radius


def test_the_fr3s_camera_ball_holds_a_d435():
    """Its far corner is 81 mm from the colour lens."""
    position, _, spheres = FR3.place(READY)
    assert spheres[-1] == pytest.approx(position) and FR3.radii[-1] == 0.11


def test_the_go2s_camera_is_ahead_and_level():
    pose = Go2(Go2Settings(floor=-1)).camera_poses(np.array([1, 2, np.pi / 2]))
    assert pose == pytest.approx(poses.look_at((1, 2.33, -0.65), (1, 5, -0.65)))


@pytest.mark.parametrize("heights", [(0, 2), (-0.1, 0.3)])
def test_a_box_that_cuts_off_the_floor_or_the_go2s_back_is_refused(heights):
    space = OccupancyGrid.unknown(
        Grid.covering(Box([-2, -2, heights[0]], [2, 2, heights[1]]), 0.05)
    )
    with pytest.raises(InputError, match="from under the floor"):
        GO2.vouch(space, np.zeros(3))


@pytest.mark.parametrize(
    ("cells", "kind", "crossed"), [(4, UNKNOWN, True), (5, UNKNOWN, False), (2, FREE, False)]
)
def test_only_a_narrow_strip_of_unseen_floor_is_crossed(cells, kind, crossed):
    space = hall()
    space.cells[40 : 40 + cells, :, 0] = kind
    assert (GO2.margins(space, np.zeros((1, 3))) > 0) == crossed


@pytest.fixture(scope="module")
def physics():
    """franky-sim's model of the arm, with the fingers wide open."""
    assets = Path(pytest.importorskip("franky_sim").__file__).parent / "assets"
    mujoco = pytest.importorskip("mujoco")
    specification = mujoco.MjSpec.from_file(str(assets / "fr3.xml"))
    specification.meshdir = str(assets / "meshes")
    model = specification.compile()
    data = mujoco.MjData(model)

    def posed(joints):
        data.qpos[:9] = [*joints, 0.04, 0.04]
        mujoco.mj_kinematics(model, data)
        mujoco.mj_collision(model, data)
        return model, data

    return posed


def test_the_fr3s_kinematics_are_franky_sims(physics):
    turn = (0, 0, -np.sin(np.pi / 8), np.cos(np.pi / 8))
    in_the_hand = Fr3(Fr3Settings(hand_eye=(0, 0, 0, *turn)))
    for joints in RANDOM_JOINTS[:30]:
        hand = physics(joints)[1].body("hand")
        expected = poses.compose(hand.xmat.reshape(3, 3), hand.xpos)
        assert in_the_hand.camera_poses(joints) == pytest.approx(expected, abs=1e-6)


def test_the_fr3s_spheres_hold_its_collision_meshes(physics):
    model, data = physics(RANDOM_JOINTS[0])
    spheres, held = FR3.place(RANDOM_JOINTS[0]).spheres[:-1], 0
    for geom in np.flatnonzero((model.geom_contype > 0) & (model.geom_dataid >= 0)):
        if model.body(model.geom_bodyid[geom]).name != "fr3_link0":
            mesh = model.mesh(model.geom_dataid[geom])
            vertices = model.mesh_vert[mesh.vertadr[0] :][: mesh.vertnum[0]]
            vertices = vertices @ data.geom_xmat[geom].reshape(3, 3).T + data.geom_xpos[geom]
            outside = np.linalg.norm(vertices[:, None] - spheres, axis=-1) - FR3.radii[:-1]
            assert outside.min(1).max() <= 0
            held += 1
    assert held == 10


def test_no_state_within_the_fr3s_own_margins_touches_itself(physics):
    folded = np.random.default_rng(1).uniform(LOWER, UPPER, (3000, 7))
    folded[:, 3] = LOWER[3] + (folded[:, 3] - LOWER[3]) / 3
    allowed = FR3.own_margins(folded).min(1) >= 0

    def touches(joints):
        model, data = physics(joints)
        bodies = model.geom_bodyid[data.contact.geom]
        return (np.abs(np.diff(bodies, axis=1)) > 2).any()

    touching = np.array([touches(joints) for joints in folded])
    assert touching.sum() > 50 and allowed.sum() > 500
    assert not (touching & allowed).any()


@pytest.mark.parametrize("seed", range(10))
def test_the_fr3_starts_and_looks_around_in_vouched_space(seed):
    start = FR3.start_state(np.random.default_rng(seed))
    look = FR3.trajectory(FR3.look_around(start))
    assert look.keyframes.sum() >= 3
    assert FR3.margins(cell(), look.states).min() >= 0


def test_the_sight_of_its_own_base_does_not_block_the_fr3():
    space = cell()
    fill(space, (-0.1, -0.1, 0), (0.1, 0.1, 0.2))
    assert FR3.margins(space, READY[None]) > 0
    fill(space, (0, 0.15, 0.33), (0, 0.15, 0.33))
    assert FR3.margins(space, READY[None]) < 0


def test_the_objects_box_is_not_vouched_for():
    assert (cell().crop(FR3.object_box).cells == UNKNOWN).all()


def test_a_cell_without_a_start_pose_is_refused():
    with pytest.raises(InputError, match="no start pose"):
        Fr3(Fr3Settings(object_upper=(0.9, 0.6, 1.1), object_lower=(0, -0.6, 0))).start_state(
            np.random.default_rng(0)
        )


def test_the_arm_is_masked_out_of_depth_and_nothing_else_is():
    camera = Camera.from_fov((64, 48), (1.2, 0.9), near=0.15)
    looking_at_itself = READY * (1, 1, 1, 1, 1, 0, 1) + (0, 0.4, 0, 0, 0, 0.65, 0)
    pose, rays = FR3.camera_poses(looking_at_itself), camera.rays()
    centre = poses.transform(poses.invert(pose), FR3.place(looking_at_itself).spheres[0])
    on_arm = np.linalg.norm(rays * centre[2] - centre, axis=-1) < 0.05
    depth = np.where(on_arm, centre[2], 1.4).astype(np.float32)
    masked = FR3.mask_body(Frame(None, depth, pose, camera), looking_at_itself).depth
    assert on_arm.any() and (masked[on_arm] == 0).all()
    assert (masked[~on_arm] == depth[~on_arm]).all() and (depth > 0).all()
