"""Simulated hand-held walks through a flat, as a stereo camera and poor odometry report them."""

import math
from collections.abc import Iterator
from itertools import pairwise

import cv2
import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from trace_core import poses
from trace_core.arrays import Array
from trace_core.camera import Camera, Frame
from trace_core.grid import Box
from trace_mapping.tracking import twists
from trace_sim_bridge.layouts import furniture, homes
from trace_sim_bridge.layouts.interior import WALL, Door, furnish, shell
from trace_sim_bridge.layouts.shapes import bake, placed
from trace_sim_bridge.scene import Scene
from trace_sim_bridge.stereo import StereoNoise

CAMERA = Camera.from_fov((424, 240), (math.radians(69), math.radians(42)), far=6.0)
LENGTH, SPEED, RATE = 60.0, 0.6, 10.0  #: metres, m/s, frames a second
_SHUTTER = 0.015  #: seconds

Tour = list[tuple[Box, Door]]  #: each room that is entered, and the door that it is left by


def flat(seed: int) -> tuple[Scene, Tour]:
    """The built-in `flat:SEED`, and a tour of all its rooms that ends where it began."""
    home = homes.flat(np.random.default_rng(seed))

    def has(room: Box, door: Door) -> bool:
        return bool(Box(room.lower - WALL, room.upper + WALL).contains(door.centre))

    def visit(room: Box, entrance: Door | None) -> Tour:
        tour = []
        for door in home.doors:
            if door is not entrance and has(room, door):
                beyond = next(r for r in home.rooms if r is not room and has(r, door))
                tour += [(room, door), *visit(beyond, door)]
        return tour + ([(room, entrance)] if entrance else [])

    return Scene(home.parts), visit(home.rooms[0], None)


def identical_rooms(seed: int) -> tuple[Scene, Tour]:
    """Two rows of three copies of one room, and a tour round them and on into the third."""
    rng, pitch = np.random.default_rng(seed), np.array([4.6, 4.2, 0])
    room = Box((WALL / 2, WALL / 2, 0), (*(pitch[:2] - WALL / 2), 2.7))
    spots = [(0, (0, 1.2)), (0, (4.6, 1.2)), (1, (1.3, 0)), (1, (1.3, 4.2))]
    doors = [Door(axis, np.array([*spot, 0.0])) for axis, spot in spots]
    pieces = [furniture.sofa, furniture.bookcase, furniture.window, furniture.plant]
    shape = shell(room, doors, False, rng) + doors[1].frame() + doors[3].frame()
    shape += furnish(room, doors, pieces + [furniture.picture] * 2, None, rng)
    ring = [(0, 0, 1), (1, 0, 1), (2, 0, 3), (2, 1, 0), (1, 1, 0), (0, 1, 2)]
    tour, copies = [], []
    for column, row, door in ring:
        shift, (axis, centre) = pitch * (column, row, 0), doors[door]
        tour.append((Box(room.lower + shift, room.upper + shift), Door(axis, centre + shift)))
        copies += placed(shape, shift)
    return Scene(bake(copies)), [
        *tour,
        *tour[:2],
        (tour[2][0], tour[1][1]),
        (tour[1][0], tour[0][1]),
    ]


def walk(tour: Tour, seed: int) -> Array:
    """(N, 4, 4) poses along a closed tour, with as many turns round rooms as make up LENGTH."""
    for circles in range(len(tour) + 1):
        track = _track(tour, circles)
        along = np.append(0, np.cumsum(np.linalg.norm(np.diff(track, axis=0), axis=1)))
        if along[-1] >= LENGTH:
            break
    time = np.arange(0, along[-1] / SPEED, 1 / RATE)
    x, y = (np.interp(time * SPEED, along, column) for column in track.T)
    phases = iter(np.random.default_rng(seed).uniform(0, 2 * np.pi, 6))

    def sway(size: float, hertz: float) -> Array:
        return size * np.sin(2 * np.pi * hertz * time + next(phases))

    heading = gaussian_filter1d(np.unwrap(np.arctan2(np.gradient(y), np.gradient(x))), 0.7 * RATE)
    yaw, pitch = heading + sway(0.5, 0.13) + sway(0.01, 0.9), -0.2 + sway(0.15, 0.21)
    roll = Rotation.from_rotvec(np.outer(sway(0.04, 0.37), (0, 0, 1))).as_matrix()
    eyes = np.column_stack([x, y, 1.45 + sway(0.015, 1.8) + sway(0.05, 0.1)])
    return poses.compose(poses.level_rotation(yaw, pitch) @ roll, eyes)


def _track(tour: Tour, circles: int) -> Array:
    """(N, 2) smooth and dense. It goes round in the first `circles` rooms, and in dead ends."""
    points = []
    for number, (room, door) in enumerate(tour):
        entrance, middle = tour[number - 1][1], (room.lower + room.upper)[:2] / 2
        first, last = (
            d.centre[:2] + 0.7 * np.eye(2)[d.axis] * np.sign(middle - d.centre[:2])
            for d in (entrance, door)
        )
        points += [first, middle]
        if number < circles or entrance is door:
            angles = math.atan2(*(first - middle)[::-1]) + np.linspace(0.9, 2 * np.pi - 0.9, 8)
            points[-1:] = middle + 0.7 * np.column_stack([np.cos(angles), np.sin(angles)])
        points += [last, door.centre[:2]]
    legs = pairwise([*points, points[0]])
    dense = [np.linspace(a, b, int(50 * math.dist(a, b)) + 1, endpoint=False) for a, b in legs]
    return gaussian_filter1d(np.concatenate(dense), 12, axis=0, mode="wrap")


def film(scene: Scene, path: Array, seed: int, camera: Camera = CAMERA) -> Iterator[Frame]:
    """Frames at their true poses: stereo depth, and colour with blur, noise and auto-exposure."""
    rng = np.random.default_rng(seed)
    stereo, gain = StereoNoise().varied(rng), 1.0
    lens = camera.matrix()
    for number, pose in enumerate(path):
        color, depth = scene.draw(camera, pose)
        assert color is not None
        turn = twists.between(path[max(number - 1, 0)], pose)[3:] * RATE * _SHUTTER / 3
        warp = lens @ Rotation.from_rotvec(turn).as_matrix() @ np.linalg.inv(lens)
        image, border = color.astype(np.float32), cv2.BORDER_REPLICATE
        image += sum(
            cv2.warpPerspective(image, each, depth.shape[::-1], borderMode=border)
            for each in (warp, np.linalg.inv(warp))
        )
        gain += 0.2 * (125 / (color.mean() + 20) - gain)
        image = image * np.float32(gain / 3) + 2.55 * rng.standard_normal(image.shape, np.float32)
        depth = stereo.measure(np.where(depth < camera.far, depth, np.inf), camera, rng)
        yield Frame(image.clip(0, 255).astype(np.uint8), depth, pose, camera, number / RATE)


def odometry(path: Array, seed: int) -> Array:
    """(N, 4, 4) poses that stretch by 3%, veer by 0.5° a metre, wander, and once jump."""
    rng, given = np.random.default_rng(seed), [path[0]]
    jump = rng.integers(len(path) // 4, 3 * len(path) // 4)
    for number, step in enumerate(poses.invert(path[:-1]) @ path[1:]):
        way = np.linalg.norm(step[:3, 3])
        step[:3, 3] *= 1.03
        shift = 0.02 * way**0.5 * rng.normal(size=2)
        veer = 0.5 * way + 0.7 * way**0.5 * rng.normal()
        if number == jump:
            shift, veer = 0.5 * shift / np.linalg.norm(shift), 15
        pose = given[-1] @ step
        pose[:3, :3] = Rotation.from_euler("z", veer, degrees=True).as_matrix() @ pose[:3, :3]
        pose[:2, 3] += shift
        given.append(pose)
    return np.array(given)
