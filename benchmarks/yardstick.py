"""The reference room, and the "cast": the unit in which speed is stated.

One cast is the time that Open3D's VoxelBlockGrid takes to ray-cast depth, colour and normals for
one view of the room, on the same threads in the same run.
"""

import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import open3d as o3d
from scipy.spatial.transform import Rotation

from trace_core import poses
from trace_core.arrays import Array
from trace_core.camera import Camera, Frame
from trace_core.surfels import Surfels

SIZE = np.array([6.0, 5.0, 2.8])
CAMERA = Camera.from_fov((512, 512), (np.pi / 3, np.pi / 3), far=8.0)
CELL = 0.02

Jobs = list[Callable[[], object]]


def _paint(points: Array) -> Array:
    return 0.5 + 0.3 * np.sin(points @ np.array([[9, 4, 2], [3, 8, 5], [6, 2, 9]]))


def room_surfels(rooms: tuple[int, int] = (1, 1)) -> Surfels:
    """One surfel in each 2 cm cell of the six faces, of every room in a block of them.

    The first room, which the views are in, stands in the middle of the block.
    """
    centres, rotations = [], []
    for axis in range(3):
        sides = [np.arange(CELL / 2, side, CELL) for side in SIZE]
        for place, inward in ((0.0, 1), (SIZE[axis], -1)):
            sides[axis] = np.array([place])
            centres.append(np.stack(np.meshgrid(*sides), -1).reshape(-1, 3))
            turn = Rotation.align_vectors(inward * np.eye(3)[axis], [0, 0, 1])[0]
            rotations.append(np.tile(turn.as_quat(scalar_first=True), (len(centres[-1]), 1)))
    places = np.moveaxis(np.indices((*rooms, 1)), 0, -1).reshape(-1, 3)
    shifts = (places - (*(np.array(rooms) - 1) // 2, 0)) * (SIZE + 0.1)
    points = (np.concatenate(centres) + shifts[:, None]).reshape(-1, 3)
    count = len(points)
    turns = np.tile(np.concatenate(rotations), (len(shifts), 1))
    scales, opacities = np.full((count, 2), 0.015), np.full(count, 0.8)
    return Surfels(points, turns, scales, opacities, _paint(points), np.zeros(count))


def room_frames() -> list[Frame]:
    """Ten seeded views, at least 0.7 m from every face and within 0.4 rad of level."""
    rng, frames = np.random.default_rng(0), []
    for _ in range(10):
        eye = rng.uniform(0.7, SIZE - 0.7)
        turn = poses.level_rotation(*rng.uniform([[-np.pi], [-0.4]], [[np.pi], [0.4]]))[0]
        rays = CAMERA.rays() @ turn.T
        depth = ((np.where(rays > 0, SIZE, 0) - eye) / rays).min(-1)
        color = (_paint(eye + rays * depth[..., None]) * 255).astype(np.uint8)
        frames.append(Frame(color, depth.astype(np.float32), poses.compose(turn, eye), CAMERA))
    return frames


def best_time(work: Callable[[], object], tries: int = 3) -> float:
    """Seconds, the best of a few tries."""
    times = []
    for _ in range(tries):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def mean_times(jobs: dict[str, Jobs]) -> dict[str, float]:
    """Seconds a job of each kind: the best of three tries, averaged over the kind's jobs.

    The kinds take turns, so that a slow spell of the machine does not fall on one of them.
    """
    rounds = [{name: [best_time(job, 1) for job in jobs[name]] for name in jobs} for _ in range(4)]
    return {name: np.min([each[name] for each in rounds[1:]], 0).mean() for name in jobs}


def cast_jobs(frames: Sequence[Frame]) -> Jobs:
    """One cast for each view, from the blocks that its frame was integrated into."""
    tensor, image, kind = o3d.core.Tensor, o3d.t.geometry.Image, o3d.core.float32
    volume = o3d.t.geometry.VoxelBlockGrid(
        ("tsdf", "weight", "color"), (kind, kind, kind), ((1), (1), (3)), CELL, 16, 10_000
    )
    jobs = []
    for frame in frames:
        depth, color = image(tensor(frame.depth)), image(tensor(frame.color / np.float32(255)))
        view = tensor(CAMERA.matrix()), tensor(poses.invert(frame.pose))
        blocks = volume.compute_unique_block_coordinates(depth, *view, 1.0, CAMERA.far, 4.0)
        volume.integrate(blocks, depth, color, *view, 1.0, CAMERA.far, 4.0)
        wanted = (blocks, *view, 512, 512, ["depth", "color", "normal"])
        limits = (1.0, CAMERA.near, CAMERA.far, 1.0, 4.0)
        jobs.append(partial(volume.ray_cast, *wanted, *limits))
    return jobs
