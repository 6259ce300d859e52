"""The readout time of a rolling shutter is learnt from a trot, and its shear undone."""

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from trace_core import poses
from trace_core.camera import Camera, Frame
from trace_mapping.sensing.shutter import RollingShutter

CAMERA = Camera.from_fov((212, 120), np.radians((69, 42)))
WALL = cv2.GaussianBlur(np.random.default_rng(0).random((500, 1200, 3), np.float32), (0, 0), 4)
WALL = (128 + 40 * (WALL - WALL.mean()) / WALL.std()).clip(0, 255).astype(np.uint8)


def turn(times):
    """A trot's pitch, while it looks from side to side."""
    pitch, yaw = 0.03 * np.sin(2 * np.pi * 2.2 * times), 0.3 * np.sin(3 * times)
    return Rotation.from_rotvec(np.column_stack([pitch, yaw, 0 * yaw])).as_matrix()


def frame_at(time, readout):
    """A wall 2 m ahead. The image is 30 ms older than its stamp, and its depth is not sheared."""
    rows = time - 0.03 + readout * ((np.arange(CAMERA.height) + 0.5) / CAMERA.height - 0.5)
    rays = CAMERA.rays() @ turn(rows).swapaxes(1, 2)
    places = (300 * rays[..., :2] / rays[..., 2:] + (600, 250)).astype(np.float32)
    taken, given = (poses.compose(turn(np.array([t]))[0], np.zeros(3)) for t in (time - 0.03, time))
    depth = (2 / (CAMERA.rays() @ taken[2, :3])).astype(np.float32)
    return Frame(cv2.remap(WALL, places, None, cv2.INTER_LINEAR), depth, given, CAMERA, time), taken


def watch(shutter, readout, frames):
    for n in frames:
        frame, taken = frame_at(n / 15, readout)
        shutter.learn(straight := shutter.straighten(frame), taken)
    return frame, straight


@pytest.mark.parametrize("readout", [0.0, 0.03, -0.02])
def test_the_readout_is_learnt_and_undone(readout):
    shutter = RollingShutter()
    frame, straight = watch(shutter, readout, range(32))
    assert shutter.readout == pytest.approx(readout, abs=0.003)
    ideal = frame_at(frame.time, 0)[0].color.astype(float)
    before, after = (np.abs(each.color - ideal)[5:-5, 5:-5].mean() for each in (frame, straight))
    assert after <= before / 3


def test_a_restored_shutter_goes_on_alike():
    first, second = RollingShutter(), RollingShutter()
    watch(first, 0.02, range(4))
    second.restore(first.state_dict())
    ends = [watch(each, 0.02, range(4, 7))[1].color for each in (first, second)]
    assert first.readout == second.readout > 0 and np.array_equal(*ends)


def test_a_jump_of_odometry_is_no_motion():
    shutter = RollingShutter()
    frame, _ = watch(shutter, 0.03, range(8))
    jumped = poses.compose(np.eye(3), (1, 0, 0)) @ frame.pose
    frame = Frame(frame.color, frame.depth, jumped, CAMERA, frame.time + 1 / 15)
    assert shutter.straighten(frame) is frame
