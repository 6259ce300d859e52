"""Where the free camera and the Go2 begin: a start is checked against what the user vouches for."""

import numpy as np
from scipy import ndimage

from trace_core.arrays import Array
from trace_core.errors import InputError
from trace_core.grid import Box, Grid
from trace_core.robot import Robot
from trace_robots.platforms.free.model import FreeCamera
from trace_robots.platforms.go2.model import Go2
from trace_robots.platforms.settings import Go2Settings
from trace_sim_bridge.geometry import Geometry

UP, DOWN = np.array([0, 0, 1.0]), np.array([0, 0, -1.0])

_EYE_HEIGHT = 1.4
_CANDIDATES = 600
_SPARE = 0.1  # metres that a found start has beyond what is vouched for
_FLOOR_SEARCH = 0.1  # how far a given floor point may be from the floor
_MAX_CELLS = 4_000_000


def check_start(scene: Geometry, robot: Robot, point: Array, name: str) -> Array:
    """The (3,) start, which for the Go2 is moved onto the floor. `name` describes it in errors."""
    bounds = scene.bounds
    slack = _FLOOR_SEARCH * UP * isinstance(robot, Go2)
    if not Box(bounds.lower - slack, bounds.upper + slack).contains(point):
        raise InputError(f"{name} is outside the scene")
    if isinstance(robot, Go2):
        gap = scene.cast((point + slack)[None], DOWN).distance[0] - _FLOOR_SEARCH
        if gap > _FLOOR_SEARCH:
            raise InputError(f"{name} is not on a floor; give the floor point under the Go2's body")
        point = point + float(gap) * DOWN
    if fault := _fault(scene, robot, point):
        raise InputError(f"{name} {fault}")
    return point


def is_free(scene: Geometry, robot: Robot, point: Array) -> bool:
    return bool(scene.bounds.contains(point)) and not _fault(scene, robot, point)


def find_start(scene: Geometry, robot: Robot, area: Box, rng: np.random.Generator) -> Array:
    """A random (3,) start within `area`, indoors and in a roomy place if there is one."""
    # The candidates do not depend on the seed, so neither does the Go2's floor.
    points = np.random.default_rng(0).uniform(area.lower, area.upper, (_CANDIDATES, 3))
    points = points[scene.distance(points) > min(0.25, area.extent.min() / 4)]
    below, above = (scene.cast(points, way).distance[:, None] for way in (DOWN, UP))
    grounded = np.isfinite(below[:, 0])
    if isinstance(robot, Go2):
        points = _on_main_floor((points - [0, 0, 1] * np.nan_to_num(below))[grounded])
        eyes = points + robot.settings.camera_height * UP
    else:
        lift = np.minimum(_EYE_HEIGHT, 0.55 * (below + above)[grounded]) - below[grounded]
        eyes = points = np.vstack([points[grounded] + lift * UP, points[~grounded]])
    distance = scene.cast(eyes[:, None], _sphere(96)).distance
    indoors = np.isfinite(distance).mean(1) > 0.85
    view = (np.nan_to_num(distance, posinf=0).clip(max=5) ** 3).mean(1) * (0.01 + indoors)
    roomy = np.minimum(view / max(view.max(initial=0), 1e-9), 0.5)
    order = np.lexsort((rng.random(len(points)), -roomy))
    for spare in (_SPARE, 0):
        for point in points[order]:
            if scene.bounds.contains(point + 1e-4 * UP) and not _fault(scene, robot, point, spare):
                return point
    size = " x ".join(f"{side:.3g}" for side in scene.bounds.extent)
    raise InputError(
        f"found no free spot to start from in a scene of {size} m. Give --start, or check --up"
        " and that the scene is in metres; a single object needs --robot fr3"
    )


def _on_main_floor(points: Array) -> Array:
    """Those of (N, 3) surface points that lie on the lowest large level, at that level's height."""
    if not len(points):
        return points
    level = np.abs(points[:, 2] - points[:, 2, None]) < 0.015
    large = np.flatnonzero(level.sum(1) >= level.sum(1).max() / 3)
    chosen = points[level[large[points[large, 2].argmin()]]]
    chosen[:, 2] = np.median(chosen[:, 2])
    return chosen


def _fault(scene: Geometry, robot: Robot, point: Array, spare: float = 0.0) -> str | None:
    """How a start breaks the user's word, if it does."""
    fault = None
    if isinstance(robot, Go2):
        fault = _go2_fault(scene, robot.settings, point, spare)
        point = point + robot.settings.height / 2 * UP
    elif isinstance(robot, FreeCamera):
        distance, needed = scene.distance(point), robot.settings.vouched_radius
        if distance < needed + spare:
            fault = f"is in or {distance:.2f} m from a wall or object; {needed:g} m must be free"
    if not fault and _inside_solid(scene, point):
        return "is inside a wall or another closed solid"
    return fault


def _go2_fault(scene: Geometry, go2: Go2Settings, point: Array, spare: float) -> str | None:
    angles = np.linspace(0, 2 * np.pi, 360, endpoint=False)
    around = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    rings = np.linspace(0, 1, 16)[:, None, None] * around[::4]
    low, radius = go2.floor_tolerance + 0.005, go2.vouched_radius + spare
    heights = np.linspace(low, go2.height, 20)[:, None, None] * UP
    nearest = scene.cast(point + heights, around).distance.min()
    overhead = scene.cast(point + low * UP + radius * rings, UP).distance.min()
    if nearest < radius or low + overhead < go2.height:
        return f"has a wall or obstacle within {go2.vouched_radius:g} m, which must be free"
    # What lies behind a wall is no drop.
    eye, spokes = point + go2.height / 2 * UP, (go2.vouched_floor_radius + spare) * rings[1:]
    in_sight = scene.cast(eye, spokes).distance > 1
    if (scene.cast(eye + spokes, DOWN).distance[in_sight] > go2.height / 2 + 2 * low).any():
        return f"has a drop within {go2.vouched_floor_radius:g} m, which must be floor"
    return None


def _inside_solid(scene: Geometry, point: Array) -> bool:
    """Whether a point lies in a sealed pocket that is either tiny or shows the backs of its faces.

    Winding alone cannot tell: rooms are often modelled with their normals outwards.
    """
    directions = _sphere(256)
    hits = scene.cast(point, directions)
    backs = (np.einsum("nd,nd->n", hits.normal, directions) > 0).mean() > 0.5
    if np.isinf(hits.distance).mean() > 0.05 or not (backs or np.median(hits.distance) < 1):
        return False
    cell = max(0.1, (scene.bounds.extent.prod() / _MAX_CELLS) ** (1 / 3))
    grid = Grid.covering(Box(scene.bounds.lower - cell / 2, scene.bounds.upper + cell / 2), cell)
    regions = ndimage.label(~scene.occupancy(grid))[0]
    sizes = np.bincount(regions.ravel())
    own, sizes[0] = regions[tuple(grid.index(point))], 0
    return bool(sizes[own] < sizes.max() * (0.5 if backs else 0.1))


def _sphere(count: int) -> Array:
    """(count, 3) evenly spread unit vectors."""
    index = np.arange(count) + 0.5
    z, angle = 1 - 2 * index / count, index * np.pi * (3 - np.sqrt(5))
    return np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]
    )
