"""An arm's cell, and the placing of an object in it. Positions are in the arm's base frame."""

from collections.abc import Sequence

import numpy as np

from trace_core import poses
from trace_core.errors import InputError
from trace_core.grid import Box
from trace_core.staging import Cell
from trace_io.scenes.model import Part, join
from trace_sim_bridge.layouts.materials import OAK, PAINT, WALLS, Material
from trace_sim_bridge.layouts.shapes import bake, box, sheet, turned


def furnish(cell: Cell) -> list[Part]:
    """The table, the wall and, last, the column around the arm's base."""
    (_, south, _), (east, north, top) = cell.box.lower, cell.box.upper
    wall, table, radius = cell.wall, cell.table, cell.column_radius
    shape = box((wall, south, table - 0.025), (east, north, table), OAK._replace(tile=0.7))
    paper = Material("wallpaper", WALLS[2], tile=0.8)
    shape += sheet((wall, south, table), (wall, north, top), 0, 1, paper)
    arc = np.linspace(0, np.pi / 2, 6)
    dome = zip(radius * np.cos(arc), cell.column_height + radius * np.sin(arc), strict=True)
    if radius:
        shape += turned((0, 0, 0), [(radius, table), *dome], PAINT, 24)
    return bake(shape, scale=0.02)


def place(parts: Sequence[Part], name: str, cell: Cell) -> list[Part]:
    """Stand an object, with z up, on the table in the middle of the box that is to hold it."""
    bounds = Box.around(join(parts)[0])
    holder = cell.holder
    room = holder.upper - (*holder.lower[:2], cell.table)
    if (bounds.extent > room).any():
        size, limit = (" x ".join(f"{side:.3g}" for side in box) for box in (bounds.extent, room))
        millimetres = bounds.extent.max() > 10 and (bounds.extent / 1000 <= room).all()
        advice = (
            "Is it in millimetres? Export it in metres"
            if millimetres
            else f"For an arm the scene is one object; check --up, or move {cell.holder_settings}"
        )
        raise InputError(f"{name} measures {size} m; the object's box holds {limit} m. {advice}")
    shift = (holder.lower + holder.upper - bounds.lower - bounds.upper) / 2
    shift[2] = cell.table - bounds.lower[2]
    return [part.moved(poses.compose(np.eye(3), shift)) for part in parts]
