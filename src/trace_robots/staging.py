"""What the platforms' stagings share: sampled workspaces, and the clearance of spheres."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from trace_core import poses
from trace_core.arrays import Array
from trace_core.staging import TrueGeometry, TrueWorld, Workspace

CELL = 0.05
MAX_CELLS = 16_000_000  # cells grow in a scene that would need more
SKIN = 0.001  # metres next to a surface point in which nothing hides it


class SampledWorkspace(Workspace, ABC):
    """Finds what can be seen by random tries."""

    #: Random tries at seeing each surface point.
    tries = 96

    def __init__(self, world: TrueWorld) -> None:
        self.world = world

    @abstractmethod
    def _glimpse(self, points: Array, rng: Generator) -> Array:
        """Indices of the (N, 3) surface points that one random try shows."""

    def sees(self, points: Array, rng: Generator) -> Array:
        seen = np.zeros(len(points), bool)
        for _ in range(self.tries):
            hidden = np.flatnonzero(~seen)
            if len(hidden):
                seen[hidden[self._glimpse(points[hidden], rng)]] = True
        return seen

    def _in_sight(self, eyes: Array, points: Array) -> Array:
        length = np.linalg.norm(points - eyes, axis=1)
        return self.world.scene.cast(eyes, points - eyes).distance > 1 - SKIN / length


def sphere_clearances(scene: TrueGeometry, spheres: Array, radii: Array) -> Array:
    """(N,) metres from a mesh to spheres with (S,) radii that move through (N, S, 3) centres."""
    gaps = scene.distance(spheres) - radii
    # A point has no thickness, so it touches by crossing a surface.
    crossed = scene.cast(spheres[:-1], np.diff(spheres, axis=0)).distance <= 1
    gaps[1:][crossed] = 0
    return gaps.min(1)


def random_poses(positions: Array, rng: Generator) -> Array:
    """(N, 4, 4) poses at (N, 3) positions, facing evenly over the sphere."""
    return poses.look_at(positions, positions + rng.standard_normal(positions.shape))


def region(mask: Array, start: Array) -> Array:
    """The connected part of an (X, Y, Z) mask that holds the (3,) index, or lies nearest to it."""
    labels = ndimage.label(mask)[0]
    label = labels[tuple(start)]
    if not label and mask.any():
        cells = np.argwhere(mask)
        label = labels[tuple(cells[np.abs(cells - start).sum(1).argmin()])]
    return (labels == label) & mask


def random_cells(mask: Array, count: int, rng: Generator) -> Array:
    """(count, 3) positions, in cells, spread evenly over an (X, Y, Z) mask; none if it is empty."""
    cells = np.flatnonzero(mask)
    chosen = np.column_stack(np.unravel_index(rng.choice(cells, count * mask.any()), mask.shape))
    return chosen + rng.random(chosen.shape)


def look_up(mask: Array, cells: Array) -> Array:
    """An (X, Y, Z) mask at (..., 3) indices; False beyond it."""
    x, y, z = np.moveaxis(cells, -1, 0)
    nx, ny, nz = mask.shape
    inside = (x >= 0) & (x < nx) & (y >= 0) & (y < ny) & (z >= 0) & (z < nz)
    return inside & mask.ravel().take((x * ny + y) * nz + z, mode="clip")
