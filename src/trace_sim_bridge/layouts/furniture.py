"""Pieces of furniture. Each stands on z = 0, centred in x, with its back at y = 0, facing +y."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np
from numpy.random import Generator

from trace_sim_bridge.layouts.materials import (
    ACCENTS,
    LIGHT,
    LINEN,
    OAK,
    PAINT,
    STEEL,
    WALNUT,
    Material,
)
from trace_sim_bridge.layouts.shapes import Point, Shape, ball, box, placed, rod, sheet, turned

_LEG = 0.03  # metres across
_T = TypeVar("_T")


def pick(rng: Generator, choices: Sequence[_T]) -> _T:
    return choices[int(rng.integers(len(choices)))]


def lounge(rng: Generator) -> Shape:
    """A sofa with a low table on a rug."""
    low_table = _table(1.0, 0.5, 0.42, pick(rng, (OAK, WALNUT)), STEEL)
    low_table += _vase((0.25, 0.25, 0.42), rng) + _books((-0.35, 0.15, 0.42), 0.12, rng)
    return sofa(rng) + placed(low_table, (0, 1.55, 0)) + placed(_rug(2.3, 1.5, rng), (0, 0.95, 0))


def sofa(rng: Generator, seats: int = 3) -> Shape:
    cloth, half = Material("cloth", pick(rng, ACCENTS)), 0.3 * seats
    shape = box((-half, 0.02, 0.1), (half, 0.84, 0.3), cloth)
    shape += box((-half, 0, 0.1), (half, 0.2, 0.82), cloth, 0.05)
    shape += _legs(2 * half + 0.2, 0.8, 0.12, WALNUT)
    for x in (-half - 0.16, half):
        shape += box((x, 0, 0.1), (x + 0.16, 0.86, 0.6), cloth, 0.05)
    for x in np.arange(seats) * 0.6 - half:
        shape += box((x, 0.18, 0.29), (x + 0.6, 0.88, 0.46), cloth, 0.05)
        cushion = Material("check", pick(rng, (LINEN.tint, *ACCENTS)))
        shape += box((x + 0.1, 0.19, 0.44), (x + 0.5, 0.34, 0.78), cushion, 0.07)
    return shape


def armchair(rng: Generator) -> Shape:
    return sofa(rng, seats=1)


def dining_set(rng: Generator) -> Shape:
    """A table with four chairs."""
    wood = pick(rng, (OAK, WALNUT))
    shape = placed(_table(1.4, 0.8, 0.75, wood, wood), (0, 0.3, 0)) + _vase((0, 0.7, 0.75), rng)
    chair = _chair(wood, Material("cloth", pick(rng, ACCENTS)))
    for x in (-0.33, 0.33):
        shape += placed(chair, (x, 0, 0)) + placed(chair, (x, 1.4, 0), np.pi)
    return shape


def desk(rng: Generator) -> Shape:
    shape = _table(1.2, 0.6, 0.74, OAK, STEEL) + _books((-0.55, 0.03, 0.74), 0.3, rng)
    shape += _table_lamp((0.42, 0.18, 0.74), rng)
    return shape + placed(_chair(STEEL, Material("cloth", pick(rng, ACCENTS))), (0, 0.85, 0), np.pi)


def bookcase(rng: Generator) -> Shape:
    wood, half = pick(rng, (OAK, WALNUT, PAINT)), rng.uniform(0.4, 0.55)
    shape = box((-half, 0, 0), (half, 0.02, 1.88), wood)
    for x in (-half - 0.03, half):
        shape += box((x, 0, 0), (x + 0.03, 0.3, 1.88), wood)
    for z in 0.08 + 0.36 * np.arange(6):
        shape += box((-half, 0.02, z - 0.03 if z > 0.1 else 0), (half, 0.3, z), wood)
        if z < 1.8:
            length, side = 2 * half - rng.uniform(0.25, 0.35), pick(rng, (-1, 1))
            shape += _books((-half if side < 0 else half - length, 0.02, z), length, rng)
            shape += _vase((-side * (half - 0.12), 0.17, z), rng)
    return shape


def sideboard(rng: Generator) -> Shape:
    shape = _cabinet(1.3, 0.4, 0.18, 0.78, pick(rng, (OAK, WALNUT))) + _legs(1.3, 0.4, 0.18, STEEL)
    return shape + _table_lamp((-0.42, 0.2, 0.78), rng) + _vase((0.35, 0.2, 0.78), rng)


def wardrobe(rng: Generator) -> Shape:
    return _cabinet(1.0, 0.55, 0.0, 2.0, pick(rng, (OAK, WALNUT)))


def counter(rng: Generator) -> Shape:
    shape = _cabinet(1.8, 0.58, 0.0, 0.86, Material("wood", pick(rng, ACCENTS)))
    shape += box((-0.92, 0, 0.86), (0.92, 0.61, 0.9), OAK) + _cabinet(1.8, 0.32, 1.5, 2.1, PAINT)
    shape += box((-0.9, 0, 0.9), (0.9, 0.01, 1.5), Material("tiles", tile=0.8))
    return shape + _vase((-0.6, 0.25, 0.9), rng) + _vase((0.5, 0.3, 0.9), rng)


def bed(rng: Generator) -> Shape:
    shape = box((-0.75, 0, 0), (0.75, 0.06, 1.0), WALNUT)
    shape += box((-0.75, 0.06, 0), (0.75, 2.05, 0.28), WALNUT)
    shape += box((-0.72, 0.06, 0.26), (0.72, 2.02, 0.5), LINEN, 0.06)
    shape += box(
        (-0.76, 0.7, 0.27), (0.76, 2.06, 0.54), Material("check", pick(rng, ACCENTS)), 0.06
    )
    for x in (-0.62, 0.06):
        shape += box((x, 0.12, 0.48), (x + 0.56, 0.5, 0.63), LINEN, 0.07)
    return shape


def stool(rng: Generator) -> Shape:
    seat = rod((0, 0.19, 0.58), 0.19, 0.04, Material("cloth", pick(rng, ACCENTS)), 20)
    return seat + placed(_legs(0.3, 0.3, 0.58, STEEL), (0, 0.04, 0))


def floor_lamp(rng: Generator) -> Shape:
    height = rng.uniform(1.25, 1.4)
    shape = rod((0, 0.2, 0), 0.14, 0.03, STEEL, 16) + rod((0, 0.2, 0), _LEG / 2, height, STEEL)
    return shape + _shade((0, 0.2, height), 0.2)


def plant(rng: Generator) -> Shape:
    pot = Material("plaster", pick(rng, (ACCENTS[0], PAINT.tint)))
    shape = turned((0, 0.3, 0), [(0, 0), (0.13, 0), (0.18, 0.34), (0.16, 0.34), (0, 0.3)], pot)
    shape += rod((0, 0.3, 0.3), _LEG / 2, 0.7, WALNUT)
    for height in np.linspace(0.8, 1.3, 6):
        x, y = rng.uniform(-0.12, 0.12, 2)
        green = Material("leaves", (rng.uniform(0.3, 0.45), 0.6, 0.3), tile=0.9)
        shape += ball((x, 0.3 + y, height), rng.uniform(0.13, 0.18), green)
    return shape


def picture(rng: Generator) -> Shape:
    half, height = rng.uniform(0.3, 0.55), rng.uniform(0.55, 0.8)
    art = Material("painting", tile=None, variant=int(rng.integers(5)))
    shape = box((-half, 0, 1.3), (half, 0.025, 1.3 + height), pick(rng, (OAK, STEEL)))
    return shape + box((-half + 0.03, 0, 1.33), (half - 0.03, 0.03, 1.27 + height), art)


def window(rng: Generator) -> Shape:
    """A frame around a painted view, so that the room stays closed."""
    view = Material("landscape", tile=None, variant=int(rng.integers(2)), glows=True)
    shape = sheet((-0.65, 0, 1.1), (0.65, 0.01, 2.25), 1, 1, view)
    for x in (-0.7, -0.025, 0.65):
        shape += box((x, 0, 1.1), (x + 0.05, 0.04, 2.25), PAINT)
    for z in (1.05, 2.25):
        shape += box((-0.7, 0, z), (0.7, 0.05, z + 0.05), PAINT)
    curtain = Material("cloth", pick(rng, (LINEN.tint, *ACCENTS)))
    for x in (-0.9, -0.82, -0.74, 0.74, 0.82, 0.9):
        shape += rod((x, 0.04, 1.0), 0.045, 1.4, curtain)
    return shape


def ceiling_lamp() -> Shape:
    """It hangs from z = 0."""
    return turned((0, 0, 0), [(0, -0.12), (0.14, -0.1), (0.23, -0.05), (0.25, 0)], LIGHT, 20)


def keepsake(rng: Generator) -> Shape:
    """The object of `tabletop`: a patterned jar and a ball on a painted box, 0.2 m high."""
    art = [Material("painting", tile=None, variant=int(v)) for v in rng.permutation(5)[:2]]
    half, top = rng.uniform(0.075, 0.09), rng.uniform(0.05, 0.07)
    shape = box((-half, -0.055, 0), (half, 0.055, top), art[0])
    jar = [
        (0, 0),
        (0.028, 0),
        (0.043, 0.03),
        (0.043, 0.07),
        (0.018, 0.11),
        (0.022, 0.13),
        (0, 0.13),
    ]
    shape += turned((-0.03, 0, top), jar, art[1], 24)
    shape += ball((0.045, 0.01, top + 0.025), 0.026, Material("check", pick(rng, ACCENTS), 0.25))
    return placed(shape, (0, 0, 0), rng.uniform(0, 2 * np.pi))


def _legs(width: float, depth: float, height: float, material: Material) -> Shape:
    corners = [
        (x, y, 0) for x in (0.04 - width / 2, width / 2 - 0.04) for y in (0.04, depth - 0.04)
    ]
    return [patch for foot in corners for patch in rod(foot, _LEG / 2, height, material)]


def _table(width: float, depth: float, height: float, top: Material, legs: Material) -> Shape:
    board = box((-width / 2, 0, height - 0.035), (width / 2, depth, height), top)
    return board + _legs(width, depth, height - 0.035, legs)


def _chair(frame: Material, cloth: Material) -> Shape:
    shape = _legs(0.42, 0.42, 0.43, frame) + box((-0.21, 0, 0.42), (0.21, 0.42, 0.47), cloth, 0.02)
    for x in (-0.17, 0.17):
        shape += rod((x, 0.04, 0.46), _LEG / 2, 0.26, frame)
    return shape + box((-0.2, 0.025, 0.7), (0.2, 0.055, 0.88), frame)


def _cabinet(width: float, depth: float, bottom: float, top: float, material: Material) -> Shape:
    shape = box((-width / 2, 0, bottom), (width / 2, depth - 0.02, top), material)
    doors = round(width / 0.45)
    for x in np.arange(doors) * width / doors - width / 2:
        right, middle = x + width / doors - 0.012, (bottom + top) / 2
        shape += box((x + 0.012, depth - 0.02, bottom + 0.03), (right, depth, top - 0.03), material)
        shape += box(
            (right - 0.06, depth, middle), (right - 0.04, depth + 0.02, middle + 0.12), STEEL
        )
    return shape


def _books(corner: Point, length: float, rng: Generator) -> Shape:
    spines = Material("books", variant=int(rng.integers(2)))
    # Built away from the origin and moved back, so that each row shows other spines.
    shift, shape = rng.uniform(0, 1.6), []
    edges = shift + np.linspace(0, length, int(length / 0.2) + 2)
    for left, right in pairwise(edges):
        shape += box((left, 0, 0), (right, rng.uniform(0.17, 0.19), rng.uniform(0.2, 0.28)), spines)
    return placed(shape, np.subtract(corner, (shift, 0, 0)))


def _vase(foot: Point, rng: Generator) -> Shape:
    outline = [(0, 0), (0.5, 0), (0.95, 0.25), (1, 0.5), (0.4, 0.85), (0.5, 1), (0, 1)]
    radius, height = rng.uniform(0.05, 0.08), rng.uniform(0.14, 0.25)
    glaze = Material("wallpaper", pick(rng, ACCENTS), tile=0.6)
    return turned(foot, [(r * radius, z * height) for r, z in outline], glaze, 12)


def _shade(foot: Point, radius: float) -> Shape:
    top = 1.4 * radius
    return turned(foot, [(0, 0), (radius, 0), (0.65 * radius, top), (0, top)], LIGHT)


def _table_lamp(foot: Point, rng: Generator) -> Shape:
    stem = rod(foot, 0.012, 0.28, STEEL)
    return _vase(foot, rng) + stem + _shade(np.add(foot, (0, 0, 0.28)), 0.13)


def _rug(width: float, depth: float, rng: Generator) -> Shape:
    weave = Material("rug", tile=None, variant=int(rng.integers(3)))
    return sheet((-width / 2, 0, 0), (width / 2, depth, 0.004), 2, 1, weave)
