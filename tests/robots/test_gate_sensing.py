"""The gate on what the real voxel map makes of noisy depth images."""

import numpy as np
import pytest
import trimesh
from robots.rigs import CAMERA, GO2, HALL, through

from trace_core.camera import Camera, Frame
from trace_core.grid import Box
from trace_core.occupancy import FREE, OCCUPIED
from trace_io.scenes.model import Part
from trace_mapping.settings import VoxelSettings
from trace_mapping.voxels import VoxelMap
from trace_robots.gate import Gate
from trace_robots.settings import GateSettings
from trace_sim_bridge.scene import Scene

FLOOR = (-9, -9, -0.5), (9, 9, 0)
NOSE = GO2.settings.length / 2


class Walk:
    """A robot among boxes, each given by two corners, that has looked around from `start`."""

    def __init__(self, boxes, robot=GO2, start=(0, 0, 0)):
        meshes = [trimesh.creation.box(bounds=box) for box in boxes]
        self.scene = Scene([Part(mesh.vertices, mesh.faces, np.ones(3)) for mesh in meshes])
        fov, near = ((69, 42), 0.3) if robot is GO2 else ((60, 60), 0.1)
        self.camera = Camera.from_fov((128, 128), np.radians(fov), near)
        self.robot, self.state = robot, np.array(start, float)
        self.voxels, self.gate = VoxelMap(HALL, VoxelSettings()), Gate(robot, GateSettings())
        self.noise = np.random.default_rng(0)
        robot.vouch(self.voxels.space, self.state)
        self.looked_around = self.execute(robot.trajectory(robot.look_around(self.state)))

    def go(self, *waypoints):
        """Head for the waypoints, trying again while that gets further. True on arrival."""
        for waypoint in waypoints:
            before = None
            while not np.array_equal(before, self.state):
                before = self.state
                self.execute(through(self.robot, self.state, waypoint))
        return np.allclose(self.state, waypoints[-1])

    def execute(self, wanted):
        space, index = self.voxels.space, 0
        trajectory, _ = self.gate.admit(space, wanted)
        while index < len(trajectory):
            self.state = trajectory.states[index]
            pose = self.robot.camera_poses(self.state)
            depth = self.scene.draw(self.camera, pose, color=False)[1]
            depth = depth * self.noise.normal(1, 0.01, depth.shape).astype(np.float32)
            depth[depth < self.camera.near] = 0
            self.voxels.integrate(Frame(None, depth, pose, self.camera), coarse=False)
            self.gate.passed(space, self.state)
            trajectory, _ = self.gate.recheck(space, trajectory, index)
            index += 1
        return len(trajectory) == len(wanted)


@pytest.mark.parametrize("y", [-0.09, -0.015, 0.035])
def test_a_flying_camera_keeps_clear_of_a_three_centimetre_leg(y):
    walk = Walk([FLOOR, ((2, y, 0), (2.03, y + 0.03, 1.5))], CAMERA, (0, 0, 1, 0, 0))
    assert not walk.go((3, 0, 1, 0, 0))
    assert CAMERA.clearance <= walk.scene.distance(walk.state[None, :3]) < 0.35


def test_the_go2_leaves_its_start_and_turns_a_corner_on_a_noisy_floor():
    walk = Walk([FLOOR])
    assert walk.looked_around
    assert walk.go((2.5, 0, 0), (2.5, 0, np.pi / 2), (2.5, 1.2, np.pi / 2))


def test_the_go2_looks_around_inside_no_more_than_was_vouched_for():
    walls = [((-2, 0.7, 0), (2, 0.8, 1)), ((-0.8, -2, 0), (-0.7, 2, 1))]
    assert Walk([FLOOR, *walls]).looked_around


@pytest.mark.parametrize(
    "obstacle",
    [
        pytest.param(((2, 0.1, 0), (2.03, 0.13, 0.6)), id="stool leg"),
        pytest.param(((2, -0.1, 0), (2.2, 0.1, 0.04)), id="book on the floor"),
        pytest.param(((2, -1, 0.37), (2.6, 1, 0.39)), id="edge of a low table"),
        pytest.param(((2, -1, 0.34), (2.6, 1, 0.36)), id="shelf at the camera's height"),
        pytest.param(((0.75, -0.1, 0), (0.85, 0.1, 0.15)), id="low box by the start"),
        pytest.param(((1.05, -0.1, 0), (1.2, 0.1, 0.05)), id="book by the start"),
    ],
)
def test_the_go2_stops_short_of(obstacle):
    walk = Walk([FLOOR, obstacle])
    assert not walk.go((0, 0, 2 * np.pi), (3, 0, 2 * np.pi))
    assert GO2.clearance <= obstacle[0][0] - (walk.state[0] + NOSE) < 0.3


def test_the_go2_walks_under_a_table():
    assert Walk([FLOOR, ((1.5, -1, 0.7), (2.3, 1, 0.73))]).go((2.8, 0, 2 * np.pi))


@pytest.mark.parametrize("depth", [0.15, 3])
def test_the_go2_stops_short_of_a_drop(depth):
    walk = Walk([((-9, -9, -3), (2, 9, 0)), ((2, -9, -4), (9, 9, -depth))])
    assert not walk.go((3, 0, 2 * np.pi))
    assert 0 < 2 - (walk.state[0] + NOSE) < 0.3


def test_the_go2_does_not_step_sideways_onto_floor_that_it_has_not_seen():
    screen = (1.3, 0.5, 0), (1.35, 2, 1)
    hidden = (1.6, 1.1, 0), (2, 1.3, 0.1)
    walk = Walk([FLOOR, screen, hidden])
    assert walk.go((1.9, 0, 2 * np.pi), (1.9, 0, 2.5 * np.pi))
    walk.go((1.9, 1.5, 2.5 * np.pi))
    assert walk.state[1] + NOSE < hidden[0][1]


@pytest.mark.parametrize("offset", [0, 0.013, 0.025, 0.038])
def test_the_go2_passes_a_door_of_eighty_five_centimetres(offset):
    sides = ((2, offset + 0.425, 0), (2.1, 3, 2)), ((2, -3, 0), (2.1, offset - 0.425, 2))
    assert Walk([FLOOR, *sides], start=(0, offset, 0)).go((3.2, offset, 2 * np.pi))


def test_noise_from_afar_does_not_close_a_door():
    jamb = (2.9, -0.05, 0), (3.5, 0.05, 2)
    walk = Walk([FLOOR, jamb], start=(-1.2, 0, 0))
    walk.camera = walk.camera.resized(256, 128)
    for _ in range(100):
        walk.execute(through(GO2, walk.state))
    doorway = walk.voxels.space.crop(Box((2.5, -0.1, 0.05), (2.84, 0.1, 0.45)))
    assert (doorway.cells == FREE).mean() > 0.9
    assert (doorway.cells == OCCUPIED).mean() < 0.01
