"""The built-in interiors. With a `mover`, their furniture has been moved since."""

from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path

from trace_core.arrays import Array
from trace_core.grid import Box
from trace_io.scenes.model import Part
from trace_sim_bridge.layouts import furniture as f
from trace_sim_bridge.layouts.interior import DOOR_WIDTH, WALL, Door, Piece, furnish, shell
from trace_sim_bridge.layouts.materials import OAK, Material
from trace_sim_bridge.layouts.shapes import Patch, Shape, bake, box, placed, wedge

_HEIGHT = 2.7
_DOOR_TO_CORNER = 0.8  # metres from a door's middle
_THRESHOLD, _LANDING = 0.04, 0.3  # metres high
_SHORT_CUTS = 0.3  # the share of a building's other inner walls that have a door too
_DECOR: list[Piece] = [f.window, f.floor_lamp, f.plant, f.picture, f.picture]
_STUDIO: list[Piece] = [
    *(f.lounge, f.dining_set, f.bookcase, f.window, f.sideboard, f.desk, f.bookcase, f.armchair),
    *(*_DECOR, f.stool, f.stool, f.plant, f.picture),
]
_LIVING: list[Piece] = [f.sofa, f.bookcase, f.sideboard, *_DECOR]
_OTHER_ROOMS: list[list[Piece]] = [
    [f.counter, f.stool, f.stool, f.sideboard, *_DECOR],
    [f.bed, f.wardrobe, f.stool, *_DECOR],
    [f.desk, f.bookcase, f.bookcase, f.armchair, *_DECOR],
    [f.dining_set, f.sideboard, *_DECOR],
    [f.bed, f.desk, f.bookcase, *_DECOR],
]


class Home(NamedTuple):
    """A furnished interior, with its floor at z = 0."""

    parts: list[Part]
    rooms: tuple[Box, ...]  #: the inside of each room
    doors: tuple[Door, ...]
    start_area: Box  #: empty floor in the first room, up to the ceiling


def room(rng: Generator, mover: Generator | None = None) -> Home:
    """One living room of 42 m²."""
    width = rng.uniform(6.6, 7.4)
    return _furnished([Box((0, 0, 0), (width, 42 / width, _HEIGHT))], [], [_STUDIO], rng, mover)


def flat(rng: Generator, mover: Generator | None = None) -> Home:
    """Six rooms on 12 × 8 m. One way leads to each, and to some it is three doors long or more."""
    while True:
        rooms = _floor_plan(rng)
        doors, tree = _doors(rooms, rng)
        if 3 <= shortest_path(tree, directed=False, unweighted=True, indices=0).max() < np.inf:
            break
    chosen = [door for pair, door in doors.items() if tree[pair]]
    uses = [_LIVING, *(_OTHER_ROOMS[k] for k in rng.permutation(5))]
    return _furnished(rooms, chosen, uses, rng, mover)


def building(rng: Generator, mover: Generator | None = None) -> Home:
    """Sixty rooms on 40 × 25 m, with loops and dead ends."""
    rooms = _rooms_between(_walls(25, 6, rng), [_walls(40, 10, rng) for _ in range(6)])
    doors, tree = _doors(rooms, rng)
    chosen = [door for pair, door in doors.items() if tree[pair] or rng.random() < _SHORT_CUTS]
    uses = [_LIVING, *(f.pick(rng, [_LIVING, *_OTHER_ROOMS]) for _ in rooms[1:])]
    return _furnished(rooms, chosen, uses, rng, mover)


def ramp(rng: Generator, mover: Generator | None = None) -> Home:
    """Two rooms with a threshold between them, and a landing in the second.

    A ramp of 7 to 10 degrees and two stairs lead up to it. The rest of its edge is a drop.
    """
    first, second = Box((0, 0, 0), (4, 4.5, _HEIGHT)), Box((4 + WALL, 0, 0), (11.5, 4.5, _HEIGHT))
    door = Door(0, np.array([4 + WALL / 2, rng.uniform(1.2, 3.3), 0]))
    sill = door.zone(WALL / 2, DOOR_WIDTH, top=_THRESHOLD)
    edge, run = 8.5, _LANDING / np.tan(np.radians(rng.uniform(7, 10)))
    tiles = Material("tiles", (0.93, 0.91, 0.86))
    shape = box(sill.lower, sill.upper, OAK) + box((edge, 0, 0), (11.5, 4.5, _LANDING), tiles)
    shape += wedge((edge - run, 0.4, 0), (edge, 2, _LANDING), OAK)
    shape += box((edge - 0.3, 3.3, 0), (edge, 4.5, _LANDING / 2), OAK)
    landing = Box((edge, 0, 0), (11.5, 4.5, _HEIGHT - _LANDING))
    arrival = Box((edge, 0, 0), (edge + 1.5, 4.5, _HEIGHT))
    shape += placed(furnish(landing, [], _LIVING, arrival, rng, mover), (0, 0, _LANDING))
    return _furnished([first, second], [door], [_LIVING, [f.picture, f.picture]], rng, mover, shape)


def _floor_plan(rng: Generator) -> list[Box]:
    """Two rows of three rooms, the largest first."""
    rows = 0, rng.uniform(3.6, 4.4), 8
    columns = [(0, rng.uniform(3.4, 4.4), rng.uniform(7.8, 8.6), 12) for _ in pairwise(rows)]
    return _rooms_between(rows, columns)


def _walls(length: float, rooms: int, rng: Generator) -> list[float]:
    """Where the walls stand that divide a length into rooms of about equal size."""
    inner = np.linspace(0, length, rooms + 1)[1:-1] + rng.uniform(-0.3, 0.3, rooms - 1)
    return [0, *inner, length]


def _rooms_between(rows: Sequence[float], columns: Sequence[Sequence[float]]) -> list[Box]:
    """The rooms between walls at the y of `rows` and each row's x, the largest first."""
    rooms = []
    for (south, north), walls in zip(pairwise(rows), columns, strict=True):
        for west, east in pairwise(walls):
            corners = np.array([[west, south, 0], [east, north, _HEIGHT]])
            rooms.append(Box.around(corners, np.array([-WALL / 2, -WALL / 2, 0])))
    return sorted(rooms, key=lambda each: -each.extent.prod())


def _doors(rooms: list[Box], rng: Generator) -> tuple[dict[tuple[int, int], Door], Array]:
    """A door for each pair of neighbours, and (R, R) bool: the pairs of a random spanning tree."""
    pairs = combinations(range(len(rooms)), 2)
    doors = {(a, b): door for a, b in pairs if (door := _door(rooms[a], rooms[b], rng))}
    lengths = np.zeros((len(rooms), len(rooms)))
    for pair in doors:
        lengths[pair] = rng.uniform(1, 2)
    tree = minimum_spanning_tree(lengths).toarray() > 0
    return doors, tree | tree.T


def _door(a: Box, b: Box, rng: Generator) -> Door | None:
    """A doorway off the middle of the wall that two rooms share, if they share enough of one."""
    lower, upper = np.maximum(a.lower, b.lower), np.minimum(a.upper, b.upper)
    axis = int(np.argmin((upper - lower)[:2]))
    length = (upper - lower)[1 - axis]
    if (upper - lower)[axis] < -1.5 * WALL or length < 2 * _DOOR_TO_CORNER + DOOR_WIDTH:
        return None
    centre = (lower + upper) / 2 * (1, 1, 0)
    offset = rng.uniform(DOOR_WIDTH / 2, length / 2 - _DOOR_TO_CORNER)
    centre[1 - axis] += offset * rng.choice((-1, 1))
    return Door(axis, centre)


def _furnished(
    rooms: list[Box],
    doors: list[Door],
    uses: list[list[Piece]],
    rng: Generator,
    mover: Generator | None,
    fixtures: Sequence[Patch] = (),
) -> Home:
    middle = (rooms[0].lower + rooms[0].upper) / 2
    start_area = Box.around(middle, np.array([0.9, 0.9, _HEIGHT / 2]))
    shape: Shape = [*fixtures, *(patch for door in doors for patch in door.frame())]
    for number, (inside, pieces) in enumerate(zip(rooms, uses, strict=True)):
        around = Box(inside.lower - WALL, inside.upper + WALL)
        own = [door for door in doors if around.contains(door.centre)]
        shape += shell(inside, own, f.counter in pieces, rng)
        shape += furnish(inside, own, pieces, None if number else start_area, rng, mover)
    return Home(bake(shape), tuple(rooms), tuple(doors), start_area)
