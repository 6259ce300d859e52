"""Tiling textures, made in code. They are fine, but blurred so that no edge is under 5 mm."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import cv2
import numpy as np

from trace_core.arrays import Array
from trace_io.scenes.model import Texture

Color = tuple[float, float, float]

#: Metres that one repeat of a texture covers, unless its material says otherwise.
TILE = 1.6
_SIZE = 384
_V, _U = np.mgrid[:_SIZE, :_SIZE].astype(np.float32) / _SIZE

ACCENTS: tuple[Color, ...] = (
    (0.80, 0.38, 0.27),
    (0.22, 0.47, 0.53),
    (0.90, 0.70, 0.30),
    (0.40, 0.56, 0.40),
    (0.29, 0.37, 0.58),
    (0.76, 0.52, 0.52),
)
WALLS: tuple[Color, ...] = (
    (0.99, 0.95, 0.87),
    (0.80, 0.89, 0.82),
    (0.82, 0.89, 0.96),
    (0.99, 0.88, 0.79),
)


class Material(NamedTuple):
    """A pattern's name, tinted. `tile` None stretches it once over each face."""

    pattern: str
    tint: Color = (1.0, 1.0, 1.0)
    tile: float | None = TILE
    variant: int = 0
    glows: bool = False

    @property
    def texture(self) -> Texture:
        return _texture(self.pattern, self.variant)


OAK = Material("wood", (0.88, 0.69, 0.47))
WALNUT = Material("wood", (0.55, 0.37, 0.25))
PAINT = Material("plaster", (0.98, 0.97, 0.95))
STEEL = Material("plaster", (0.20, 0.21, 0.23))
LINEN = Material("cloth", (0.98, 0.95, 0.88))
LIGHT = Material("cloth", (1.0, 0.95, 0.78), glows=True)


@cache
def _texture(pattern: str, variant: int) -> Texture:
    image = np.asarray(_PATTERNS[pattern](np.random.default_rng(variant)), np.float32)
    padded = cv2.copyMakeBorder(image, 4, 4, 4, 4, cv2.BORDER_WRAP)
    smooth = np.atleast_3d(cv2.GaussianBlur(padded, (0, 0), 1.0)[4:-4, 4:-4])
    return Texture((np.clip(smooth, 0, 1) * np.full(3, 255, np.float32)).astype(np.uint8))


def _noise(rng: np.random.Generator, across: float, down: float | None = None) -> Array:
    """Tiling noise of unit variance, blurred by these standard deviations in texels."""
    fu, fv = np.fft.rfftfreq(_SIZE) * across, np.fft.fftfreq(_SIZE)[:, None] * (down or across)
    gain = np.exp(-2 * np.pi**2 * (fu**2 + fv**2))
    field = np.fft.irfft2(gain * np.exp(2j * np.pi * rng.random(gain.shape)))
    return ((field - field.mean()) / field.std()).astype(np.float32)


def _lines(coordinate: Array, count: int, texels: float) -> Array:
    return (coordinate * count) % 1 < texels * count / _SIZE


def _plaster(rng: np.random.Generator) -> Array:
    return 0.95 + 0.012 * _noise(rng, 2.5) + 0.006 * _noise(rng, 16)


def _wallpaper(rng: np.random.Generator) -> Array:
    trellis = np.cos(16 * np.pi * _U) + np.cos(12 * np.pi * _V)
    return _plaster(rng) - 0.13 * (np.abs(trellis) < 0.2) - 0.17 * (np.abs(trellis) > 1.82)


def _cloth(rng: np.random.Generator) -> Array:
    return 0.9 + 0.025 * (_noise(rng, 7, 1.2) + _noise(rng, 1.2, 7))


def _check(rng: np.random.Generator) -> Array:
    return _cloth(rng) + 0.05 - 0.17 * _lines(_U, 16, 8) - 0.17 * _lines(_V, 16, 8)


def _wood(rng: np.random.Generator) -> Array:
    return 0.88 + 0.045 * _noise(rng, 30, 1.3) + 0.025 * _noise(rng, 40, 6)


def _planks(rng: np.random.Generator) -> Array:
    row = (_V * 10).astype(int)
    along = (_U + rng.random(10)[row]) % 1
    tone = rng.uniform(0.84, 1.06, (10, 2))[row, (along * 2).astype(int) % 2]
    return _wood(rng) * tone * (1 - 0.35 * (_lines(_V, 10, 1.5) | _lines(along, 2, 1.5)))


def _tiles(rng: np.random.Generator) -> Array:
    tone = rng.uniform(0.84, 0.98, (6, 6))[(_V * 6).astype(int), (_U * 6).astype(int)]
    return np.where(_lines(_U, 6, 2) | _lines(_V, 6, 2), 0.55, tone + 0.02 * _noise(rng, 3))


def _bricks(rng: np.random.Generator) -> Array:
    row = (_V * 18).astype(int)
    along = (_U + row % 2 / 12) % 1
    tone = rng.uniform(0.8, 1.1, (18, 6))[row, (along * 6).astype(int) % 6] + 0.04 * _noise(rng, 2)
    mortar = _lines(_V, 18, 3) | _lines(along, 6, 3)
    return np.where(mortar[..., None], (0.88, 0.84, 0.78), tone[..., None] * (0.76, 0.49, 0.39))


def _rug(rng: np.random.Generator) -> Array:
    inks = np.array([(0.93, 0.88, 0.78), *rng.permutation(ACCENTS)[:2]])
    diamonds = (np.abs((_U * 4) % 1 - 0.5) + np.abs((_V * 3) % 1 - 0.5)) * 6
    rim = np.minimum(np.minimum(_U, 1 - _U), np.minimum(_V, 1 - _V))
    band = np.where(rim < 0.09, rim * 55 + 1, diamonds).astype(int)
    return inks[np.array([2, 0, 1, 0, 1, 0, 2])[band]] * (0.95 + 0.035 * _noise(rng, 1))[..., None]


def _books(rng: np.random.Generator) -> Array:
    """Spines: upright bands with a title."""
    book = np.repeat(np.arange(_SIZE), rng.integers(6, 13, _SIZE))[:_SIZE]
    inks = np.array([*ACCENTS, (0.93, 0.9, 0.82), (0.25, 0.24, 0.27)])
    spines = (rng.choice(inks, _SIZE) * rng.uniform(0.75, 1.1, (_SIZE, 1)))[book]
    title = np.abs((_V * 4 + rng.random(_SIZE)[book]) % 1 - 0.5) < 0.08
    gap = np.diff(book, prepend=-1) > 0
    return np.where(title[..., None], 0.5 + spines / 2, spines) * np.where(gap, 0.4, 1)[:, None]


def _painting(rng: np.random.Generator) -> Array:
    inks = np.array([(0.96, 0.93, 0.85), *rng.permutation(ACCENTS)[:4]])
    field = _noise(rng, 36) + 0.12 * _noise(rng, 8)
    canvas = inks[np.floor(field * 1.5).astype(int) % 5] * (1 + 0.03 * _noise(rng, 6, 2))[..., None]
    mount = np.maximum(np.abs(_U - 0.5), np.abs(_V - 0.5)) > 0.43
    return np.where(mount[..., None], 0.96, canvas)


def _landscape(rng: np.random.Generator) -> Array:
    clouds = np.clip(_noise(rng, 26, 9) - 0.4, 0, 1)
    haze = np.clip(_V * 1.2 + clouds, 0, 1)[..., None]
    image = (1 - haze) * (0.50, 0.72, 0.95) + haze * (0.96, 0.97, 1.0)
    foliage = 1 + 0.06 * _noise(rng, 2.5)[..., None]
    hills = (0.55, (0.62, 0.73, 0.78)), (0.67, (0.50, 0.67, 0.48)), (0.82, (0.33, 0.53, 0.30))
    for height, color in hills:
        ridge = height + 0.035 * _noise(rng, 24)[0]
        image = np.where((ridge < _V)[..., None], foliage * color, image)
    return image


def _leaves(rng: np.random.Generator) -> Array:
    return 0.8 + 0.13 * np.tanh(2 * _noise(rng, 3, 5))


_PATTERNS: dict[str, Callable[[np.random.Generator], Array]] = {
    draw.__name__[1:]: draw
    for draw in (
        *(_plaster, _wallpaper, _cloth, _check, _wood, _planks, _tiles, _bricks),
        *(_rug, _books, _painting, _landscape, _leaves),
    )
}
