"""Merging the surfels of plain surfaces: one for each cell, where all around is flat and alike.

A wide surfel tints its neighbours and overhangs edges. So a cell is merged only if surface goes on
beyond it on every side, in its own plane and colour.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from trace_core.arrays import Array
from trace_core.jit import kernel
from trace_core.surfels import Surfels
from trace_mapping import store as rows
from trace_mapping.raster import layout as at
from trace_mapping.settings import SurfelSettings
from trace_mapping.store import SurfelStore, normal_of, read

# Columns of a cell: the means of its surfels' centres, normals, colours and squared colours, by
# their weight; that weight, in m²; their number; and the views that have shown the least seen.
_CENTRE, _NORMAL, _COLOR, _SQUARE, _WEIGHT, _COUNT, _VIEWS, _COLUMNS = 0, 3, 6, 9, 10, 11, 12, 13

_WIDER = 1.5  # a cell's side, in the spacing of the coarsest seeds
_SCALE = 0.65  # a merged surfel's standard deviation, as a share of its cell's side
_OPACITY = 0.95
_LEAST_COUNT, _LEAST_VIEWS = 3, 2
_FLAT = 0.95  # the least length of a cell's mean normal, and cosine between neighbours'
_OFF_PLANE = 0.1  # of a cell's side
_BITS = 20  # for each axis, in a cell's code


def merge_plain(store: SurfelStore, settings: SurfelSettings) -> int:
    """Merge where colour varies by less than `merge_below`. Returns how many fewer are left."""
    side = min(_WIDER * settings.seed_spacing, settings.max_scale / _SCALE)
    held = store.held()
    codes = _codes(read(store.params, held, at.CENTRE, 3), side)
    order = np.argsort(codes, kind="stable")
    held, codes = held[order], codes[order]
    starts = np.flatnonzero(np.diff(codes, prepend=-1, append=-1))
    cells = _describe(store.params, store.auxiliary, held, starts)
    chosen = _plain(codes[starts[:-1]], cells, side, float(settings.merge_below))
    if not chosen.any():
        return 0
    merged, cells = held[np.repeat(chosen, np.diff(starts))], cells[chosen]
    first = held[starts[:-1][chosen]]
    normals = cells[:, _NORMAL:_COLOR] / np.linalg.norm(cells[:, _NORMAL:_COLOR], axis=1)[:, None]
    # It takes over the notes of one of them, and is turned from that one's plane into the mean.
    like = store.surfels(first)
    own = Rotation.from_quat(like.rotations, scalar_first=True)
    turn = Rotation.from_rotvec(np.cross(own.apply([0, 0, 1]), normals))
    surfels = Surfels(
        cells[:, _CENTRE:_NORMAL],
        (turn * own).as_quat(scalar_first=True),
        np.full((len(cells), 2), _SCALE * side),
        np.full(len(cells), _OPACITY),
        cells[:, _COLOR:_SQUARE],
        like.confidences,
    )
    store.replace(merged, surfels, first)
    return len(merged) - len(first)


@kernel
def _codes(centres: Array, side: float) -> Array:
    codes = np.zeros(len(centres), np.int64)
    for i in range(len(centres)):
        for axis in range(3):
            # No border lies on a round number, as floors and walls like to.
            key = np.int64(np.floor(centres[i, axis] / side + 0.37)) + (1 << _BITS - 1)
            codes[i] = codes[i] << _BITS | key & (1 << _BITS) - 1
    return codes


@kernel
def _describe(params: Array, auxiliary: Array, index: Array, starts: Array) -> Array:
    """(C, _COLUMNS), for the cells whose surfels begin at `starts` in `index`."""
    cells = np.zeros((len(starts) - 1, _COLUMNS))
    for number, cell in enumerate(cells):
        cell[_VIEWS] = np.inf
        for surfel in index[starts[number] : starts[number + 1]]:
            g, lane = surfel >> 4, surfel & 15
            area = np.exp(params[g, at.SCALE, lane] + params[g, at.SCALE + 1, lane])
            weight = area / (1 + np.exp(-params[g, at.OPACITY, lane]))
            for k, along in enumerate(normal_of(params, g, lane)):
                color = params[g, at.COLOR + k, lane]
                cell[_CENTRE + k] += weight * params[g, at.CENTRE + k, lane]
                cell[_NORMAL + k] += weight * along
                cell[_COLOR + k] += weight * color
                cell[_SQUARE] += weight * color * color
            cell[_WEIGHT] += weight
            cell[_COUNT] += 1
            cell[_VIEWS] = min(cell[_VIEWS], auxiliary[g, rows.VIEWS, lane])
        cell[:_WEIGHT] /= cell[_WEIGHT]
    return cells


@kernel
def _fits(cell: Array, other: Array, side: float, variation: float) -> bool:
    """Whether the `other` cell, which may be the same, has a cell's plane and colour."""
    facing = height = 0.0
    squared = other[_SQUARE]  # becomes the mean squared distance from the cell's mean colour
    for k in range(3):
        facing += cell[_NORMAL + k] * other[_NORMAL + k]
        height += cell[_NORMAL + k] * (other[_CENTRE + k] - cell[_CENTRE + k])
        squared += cell[_COLOR + k] * (cell[_COLOR + k] - 2 * other[_COLOR + k])
    return facing > _FLAT and abs(height) < _OFF_PLANE * side and squared < 3 * variation**2


@kernel
def _plain(codes: Array, cells: Array, side: float, variation: float) -> Array:
    """(C,) bool, for cells with ascending codes."""
    chosen = np.zeros(len(cells), np.bool_)
    for number, cell in enumerate(cells):
        enough = cell[_COUNT] >= _LEAST_COUNT and cell[_VIEWS] >= _LEAST_VIEWS
        if not (enough and _fits(cell, cell, side, variation)):
            continue
        around, fits = 0, True
        for step in range(9):
            column = codes[number] + ((step // 3 - 1 << _BITS) + step % 3 - 1 << _BITS)
            other = np.searchsorted(codes, column - 1)
            while fits and other < len(codes) and codes[other] <= column + 1:
                fits = _fits(cell, cells[other], side, variation)
                around, other = around + 1, other + 1
        chosen[number] = fits and around >= 9
    return chosen
