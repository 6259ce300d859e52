"""Shortest paths over grids and other graphs."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_matrix

from trace_core.arrays import Array

#: (26, 3) steps to the cells that share a face, an edge or a corner.
NEIGHBOURS = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if any(step)])


class Routes(NamedTuple):
    """The cheapest way from one node to each of N."""

    cost: Array  #: (N,), infinite where there is no way
    previous: Array  #: (N,) the node before each one; negative at the source and without a way
    graph: csr_matrix  #: (N, N) the edges' costs, with equally many in each row

    @classmethod
    def search(cls, neighbours: Array, costs: Array, source: int | Array) -> Routes:
        """Search a directed graph whose node i has edges to `neighbours[i]`, (N, E).

        `costs` broadcasts to (N, E) and is positive. A negative neighbour is no edge. With several
        sources, each node gets the way from the nearest.
        """
        count, width = neighbours.shape
        # A missing edge becomes a loop, which no path takes: that is quicker than dropping it.
        ends = np.where(neighbours >= 0, neighbours, np.arange(count, dtype=np.int32)[:, None])
        edges = np.broadcast_to(costs, neighbours.shape).ravel()
        graph = csr_matrix((edges, ends.ravel(), np.arange(count + 1) * width), (count, count))
        found = csgraph.dijkstra(graph, True, source, True, min_only=bool(np.ndim(source)))
        return cls(found[0], found[1], graph)

    def path(self, node: int) -> Array:
        """(P,) nodes from the source to a `node` that can be reached."""
        back = []
        while node >= 0:
            back.append(node)
            node = self.previous[node]
        return np.array(back[::-1])


def grid_neighbours(passable: Array, steps: Array) -> tuple[Array, Array]:
    """Number the True cells of an (X, Y, Z) mask and link each by (E, 3) `steps`.

    Returns their (N, 3) indices and (N, E) neighbours, -1 where a step ends on no such cell.
    """
    reach = int(np.abs(steps).max())
    padded = np.pad(passable, reach)
    flat = np.flatnonzero(padded).astype(np.int32)
    numbers = np.full(padded.size, -1, np.int32)
    numbers[flat] = np.arange(len(flat))
    offsets: Array = steps @ padded.strides
    return np.argwhere(passable), numbers.take(flat[:, None] + offsets.astype(np.int32))
