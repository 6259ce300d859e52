"""A frame as the tracker reads it: an image pyramid, and the points and corners that it keeps."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from trace_core.arrays import Array
from trace_core.camera import Frame
from trace_core.jit import kernel
from trace_mapping.sensing.depth import fill_holes

_PIXELS = 320 * 240  #: images are shrunk by the whole factor that comes nearest to this many
_SMALLEST = 18  #: pixels on the short side of the coarsest level, at least
_POINTS = 3500, 1500, 800, 500  #: about, on each level
_EDGE = 0.08  #: neighbouring depths that differ by this share belong to different surfaces
_TEXTURE = 2.0  #: grey levels a pixel: a smaller gradient may be noise
_CORNERS = 500
GIST = 2 * 12 * 8
_USABLE = 0.05  #: share of the pixels that must have depth

#: Channels of a level's image. Detail is brightness less its local mean.
GRAY, ACROSS, DOWN, DETAIL, INVERSE = range(5)
#: Columns of a level's points, after x, y, z. A normal is zero where the surface is not flat, and
#: brightness is negative where there is no texture.
NORMAL, BRIGHTNESS, CONTRAST = 3, 6, 7


class Level(NamedTuple):
    image: Array  #: (H, W, 5) float32; inverse depth is 0 where there is none
    lens: Array  #: (4,) fx, fy, cx, cy


class Corners(NamedTuple):
    rays: Array  #: (N, 2) float32 x / z and y / z
    depths: Array  #: (N,) float32 metres; 0 where unknown
    descriptors: Array  #: (N, 32) uint8 ORB


class Keyframe(NamedTuple):
    """What is kept of a view, in its camera's frame: about 200 kB."""

    points: list[Array]  #: for each level, finest first, (N, 8) float32
    corners: Corners


class View:
    """Built from (H, W) uint8 brightness, float32 inverse depth and (4,) fx, fy, cx, cy."""

    def __init__(self, gray: Array, inverse: Array, lens: Array) -> None:
        self.gray, self.inverse, self.lens = gray, inverse, lens
        self.levels: list[Level] = []
        image = gray.astype(np.float32)
        while not self.levels or (min(image.shape) >= _SMALLEST and len(self.levels) < 4):
            smooth = cv2.GaussianBlur(image, (5, 5), 0.8)
            slopes = (cv2.Sobel(smooth, -1, x, 1 - x, ksize=1, scale=0.5) for x in (1, 0))
            detail = smooth - cv2.blur(smooth, (7, 7))
            self.levels.append(Level(cv2.merge([smooth, *slopes, detail, inverse]), lens))
            image, inverse, lens = _shrink(smooth, 2), _pool(inverse, 2, False), _scaled(lens, 2)

    @classmethod
    def of(cls, frame: Frame, pixels: int = _PIXELS) -> View:
        camera = frame.camera
        factor = round(math.sqrt(camera.width * camera.height / pixels))
        factor = int(np.clip(factor, 1, min(camera.width, camera.height)))
        inverse = _pool(np.ascontiguousarray(frame.depth, np.float32), factor, True)
        if frame.color is None:
            gray = np.zeros(inverse.shape, np.uint8)
        else:
            gray = _shrink(cv2.cvtColor(frame.color, cv2.COLOR_RGB2GRAY), factor)
        return cls(gray, inverse, _scaled(np.array(camera.intrinsics), factor))

    @cached_property
    def depth(self) -> float:
        """The median depth in metres; 1 if there is none."""
        inverse = self.levels[-1].image[..., INVERSE]
        return float(1 / np.median(inverse[inverse > 0])) if inverse.any() else 1.0

    @cached_property
    def measured(self) -> float:
        """The share of the pixels that have depth."""
        return float(np.mean(self.levels[-1].image[..., INVERSE] > 0))

    @property
    def usable(self) -> bool:
        """Whether there is enough depth for a keyframe."""
        return self.measured > _USABLE

    @cached_property
    def corners(self) -> Corners:
        patch = int(np.clip(self.gray.shape[1] // 14, 9, 31))
        detector = cv2.ORB.create(
            _CORNERS, 1.3, 3, edgeThreshold=patch // 2 + 1, patchSize=patch, fastThreshold=7
        )
        roomy = min(self.gray.shape) > 2 * patch
        found, descriptors = detector.detectAndCompute(self.gray, None) if roomy else ((), None)
        if descriptors is None or not found:
            nothing = np.empty((0, 2), np.float32)
            return Corners(nothing, nothing[:, 0], np.empty((0, 32), np.uint8))
        pixels = np.asarray(cv2.KeyPoint.convert(found))
        # A corner on an outline belongs to the nearer surface.
        nearest = cv2.dilate(self.inverse, np.ones((3, 3), np.uint8))
        inverse = nearest[tuple(np.rint(pixels).astype(int).T[::-1])]
        depths = np.divide(1, inverse, out=np.zeros_like(inverse), where=inverse > 0)
        rays = (pixels - self.lens[2:]) / self.lens[:2]
        return Corners(rays.astype(np.float32), depths, descriptors)

    @cached_property
    def points(self) -> list[Array]:
        """As a keyframe has them."""
        chosen = []
        for number, ((image, lens), count) in enumerate(zip(self.levels, _POINTS, strict=False)):
            cell = max(round(math.sqrt(image[..., 0].size / count)), 1)
            reach = int(np.clip(image.shape[1] // 60, 1, 5))
            chosen.append(_choose(image, lens, cell, reach, _EDGE * (1 + number / 2)))
        return chosen

    @cached_property
    def gist(self) -> Array:
        """(GIST,) float32 unit vector: thumbnails of brightness and depth, to be correlated."""
        parts, coarse = [], self.levels[-1].image
        for image in (coarse[..., GRAY], fill_holes(coarse[..., INVERSE])):
            small = cv2.resize(image, (12, 8), interpolation=cv2.INTER_AREA).ravel()
            parts.append((small - small.mean()) / (small.std() + 1e-6))
        return np.asarray(np.concatenate(parts) / math.sqrt(GIST), np.float32)

    def keyframe(self) -> Keyframe:
        return Keyframe(self.points, self.corners)


def _scaled(lens: Array, factor: int) -> Array:
    half = np.array([0, 0, 0.5, 0.5])
    return (lens + half) / factor - half


def _shrink(image: Array, factor: int) -> Array:
    height, width = (side // factor for side in image.shape)
    if not (height and width):
        return image[:height, :width]
    whole = image[: height * factor, : width * factor]
    return cv2.resize(whole, (width, height), interpolation=cv2.INTER_AREA)


@kernel
def _pool(image: Array, factor: int, invert: bool) -> Array:
    """The mean inverse depth of each block that is half measured and shows one surface."""
    pooled = np.zeros((image.shape[0] // factor, image.shape[1] // factor), np.float32)
    for row in range(pooled.shape[0]):
        for column in range(pooled.shape[1]):
            total, count, least, most = 0.0, 0, 1e30, 0.0
            for v in range(row * factor, (row + 1) * factor):
                for u in range(column * factor, (column + 1) * factor):
                    if 0 < image[v, u] < np.inf:
                        value = 1 / image[v, u] if invert else image[v, u]
                        total, count = total + value, count + 1
                        least, most = min(least, value), max(most, value)
            if 2 * count >= factor * factor and most - least < 2 * _EDGE * most:
                pooled[row, column] = total / count
    return pooled


@kernel
def _choose(image: Array, lens: Array, cell: int, reach: int, edge: float) -> Array:
    """In each cell the pixel with the steepest brightness, unless it is on an edge in depth."""
    height, width = image.shape[:2]
    points = np.zeros(((height // cell + 1) * (width // cell + 1), 8), np.float32)
    count = 0
    for top in range(1, height - 1, cell):
        for left in range(1, width - 1, cell):
            best, row, column = -1.0, 0, 0
            for v in range(top, min(top + cell, height - 1)):
                for u in range(left, min(left + cell, width - 1)):
                    steep = image[v, u, ACROSS] ** 2 + image[v, u, DOWN] ** 2
                    if steep > best and _is_inside(image, v, u, edge):
                        best, row, column = steep, v, u
            if best < 0:
                continue
            x, y = (column - lens[2]) / lens[0], (row - lens[3]) / lens[1]
            point, gray = points[count], image[row, column, GRAY]
            inverse, across, down, flat = _fit_plane(image, row, column, reach)
            if flat:
                a, b = across * lens[0], down * lens[1]
                c = inverse - a * x - b * y
                length = -math.sqrt(a * a + b * b + c * c)
                point[NORMAL], point[NORMAL + 1] = a / length, b / length
                point[NORMAL + 2] = c / length
            else:
                inverse = image[row, column, INVERSE]
            point[0], point[1], point[2] = x / inverse, y / inverse, 1 / inverse
            point[BRIGHTNESS] = gray if best > _TEXTURE**2 and 3 < gray < 250 else -1
            point[CONTRAST] = image[row, column, DETAIL]
            count += 1
    return points[:count].copy()


@kernel
def _is_inside(image: Array, v: int, u: int, edge: float) -> bool:
    """Whether a pixel has depth, and no neighbour on another surface."""
    here = image[v, u, INVERSE]
    for row, column in ((v - 1, u), (v + 1, u), (v, u - 1), (v, u + 1)):
        other = image[row, column, INVERSE]
        if other > 0 and abs(other - here) > edge * here:
            return False
    return bool(here > 0)


@kernel
def _fit_plane(image: Array, row: int, column: int, reach: int) -> tuple[float, float, float, bool]:
    """Inverse depth at a pixel, its slopes, and whether they fit: on a plane it is linear."""
    n = su = sv = suu = suv = svv = sw = swu = swv = sww = 0.0
    here = image[row, column, INVERSE]
    for v in range(max(-reach, -row), min(reach + 1, image.shape[0] - row)):
        for u in range(max(-reach, -column), min(reach + 1, image.shape[1] - column)):
            if image[row + v, column + u, INVERSE] > 0:
                w = image[row + v, column + u, INVERSE] - here
                n, su, sv, sw = n + 1, su + u, sv + v, sw + w
                suu, suv, svv = suu + u * u, suv + u * v, svv + v * v
                swu, swv, sww = swu + w * u, swv + w * v, sww + w * w
    if n < 0.6 * (2 * reach + 1) ** 2:
        return 0.0, 0.0, 0.0, False
    suu, suv, svv = suu - su * su / n, suv - su * sv / n, svv - sv * sv / n
    swu, swv, sww = swu - sw * su / n, swv - sw * sv / n, sww - sw * sw / n
    determinant = suu * svv - suv * suv
    across, down = (swu * svv - swv * suv) / determinant, (swv * suu - swu * suv) / determinant
    rough = (sww - across * swu - down * swv) / n
    fitted = here + (sw - across * su - down * sv) / n
    return fitted, across, down, rough < (0.004 + 0.004 * here) ** 2 and fitted > here / 2
