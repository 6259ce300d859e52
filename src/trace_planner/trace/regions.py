"""The space in reach as a few hundred regions, so that long ways need no search of the roadmap."""

import numpy as np
from scipy.sparse import csgraph, csr_matrix

from trace_core.arrays import Array, State
from trace_planner.roadmaps.base import Reachable, Roadmap

#: Metres of travel from a region's hub beyond which a node founds another region.
_SPACING = 2.0
#: Rounds of founding in one update. Of two nodes with a wall between, one waits for the next.
_ROUNDS = 3


class Regions:
    """Each region is the part of the roadmap nearest to its hub. Neighbours are linked.

    Only those that the latest search covers are measured again, whatever the size of the rest.

    Attributes:
        hubs: (R, D) states. A region keeps its number for the whole mission.
        links: (R, R) seconds between neighbours' hubs, and 0 between the others.
    """

    def __init__(self, roadmap: Roadmap) -> None:
        self._roadmap = roadmap
        # A place is the same whichever way the robot faces.
        self._pace = roadmap.pace.copy()
        self._pace[list(roadmap.robot.periodic)] = 0
        self._spacing = _SPACING * self._pace.max()
        self.hubs, self.links = np.zeros((0, len(self._pace))), np.zeros((0, 0), np.float32)

    def update(self, reachable: Reachable) -> tuple[Array, Array]:
        """Take in a new search.

        Returns each of its (N,) nodes' region, negative for none, and for each of the (R,) hubs
        the node by which the robot gets there soonest, negative if the search does not.
        """
        graph, places = reachable.routes.graph, reachable.states * self._pace
        covered = self._roadmap.covers(self.hubs, reachable.states[-1])
        nodes = np.full(len(self.hubs), -1)
        seconds, owners = np.full(len(places), np.inf), np.full(len(places), -1)
        fresh, spots = np.flatnonzero(covered), _Spots(places)
        for remaining in range(_ROUNDS, -1, -1):
            sources = np.full(len(places), -1)
            for region in fresh:
                there = spots.at(self.hubs[region] * self._pace, self._spacing / 4)
                if len(there):
                    sources[there], nodes[region] = region, there[reachable.seconds[there].argmin()]
            if (sources >= 0).any():
                limit = np.inf if remaining == _ROUNDS else 2 * self._spacing
                found, _, source = csgraph.dijkstra(
                    graph, True, np.flatnonzero(sources >= 0), True, limit=limit, min_only=True
                )
                first = spots.soonest(found)
                nearer = found[first] < seconds
                seconds[nearer] = found[first[nearer]]
                owners[nearer] = sources[source[first[nearer]]]
            if not remaining:
                break
            fresh = self._found(reachable, seconds, self.hubs[: len(covered)][~covered])
            nodes = np.append(nodes, np.full(len(fresh), -1))
        self._link(reachable, seconds, owners)
        return owners, np.where(np.isfinite(reachable.seconds[nodes]), nodes, -1)

    def seconds_from(self, entries: Array) -> Array:
        """(R,) travel times from the robot, which gets to the hubs directly in (R,) `entries`."""
        return csgraph.dijkstra(self._graph(entries), False, len(self.hubs))[:-1]

    def ways(self, entries: Array, among: Array) -> tuple[Array, Array]:
        """(1 + A, 1 + A) seconds between the robot and the (A,) regions `among`, all in reach.

        Also, for each of those, the hub at which the way to it enters the links.
        """
        count = len(self.hubs)
        stops = np.append(count, among)
        seconds, previous = csgraph.dijkstra(self._graph(entries), False, stops, True)
        first = np.array(among)
        while (onward := previous[0, first] != count).any():
            first[onward] = previous[0, first[onward]]
        return seconds[:, stops], first

    def cut(self, region: int, near: Array) -> None:
        """Drop the links from a region to all that are not `near`, (R,) bool."""
        self.links[region, ~near] = self.links[~near, region] = 0

    def state_dict(self) -> State:
        return {"hubs": self.hubs, "links": self.links.copy()}

    def restore(self, state: State) -> None:
        self.hubs, self.links = state["hubs"], state["links"].copy()

    def _graph(self, entries: Array) -> csr_matrix:
        """The links, with the robot as a last node."""
        links = np.pad(self.links, (0, 1))
        links[-1, :-1] = np.where(np.isfinite(entries), entries + 1e-3, 0)
        return csr_matrix(links)

    def _found(self, reachable: Reachable, seconds: Array, beyond: Array) -> Array:
        """Add hubs at nodes that are many (N,) `seconds` from any. Returns the new regions.

        Hubs `beyond` the search own no node of it, so nodes near them are passed over.
        """
        far = np.flatnonzero((seconds > self._spacing) & np.isfinite(reachable.seconds))
        far = far[np.lexsort((reachable.seconds[far], seconds[far]))]
        far = far[far < len(seconds) - 1]  # The robot's own state is no part of the roadmap.
        places, before = reachable.states * self._pace, len(self.hubs)
        near = np.linalg.norm(beyond * self._pace - places[-1], axis=1) < 7 * self._spacing
        others = list(beyond[near] * self._pace)
        while len(far):
            if not others:
                self.hubs = np.vstack([self.hubs, reachable.states[far[0]]])
                others = [places[far[0]]]
            far = far[np.square(places[far] - others.pop()).sum(1) > (0.9 * self._spacing) ** 2]
        self.links = np.pad(self.links, (0, len(self.hubs) - before))
        return np.arange(before, len(self.hubs))

    def _link(self, reachable: Reachable, seconds: Array, owners: Array) -> None:
        """Link the regions that touch, by (N,) nodes' `seconds` from the hubs of their `owners`."""
        graph = reachable.routes.graph
        ends = graph.indices.reshape(len(owners), -1)
        start, edge = np.nonzero(owners[ends] != owners[:, None])
        end = ends[start, edge]
        through = seconds[start] + graph.data.reshape(ends.shape)[start, edge] + seconds[end]
        touch = np.isfinite(through)
        links = np.full(self.links.shape, np.inf, np.float32)
        np.minimum.at(links, (owners[start[touch]], owners[end[touch]]), through[touch])
        links = np.minimum(links, links.T)
        # Near the search's rim, a link that is not found may lie just outside it.
        inner = self._roadmap.covers(self.hubs, reachable.states[-1], _SPACING)
        self.links[np.ix_(inner, inner)] = 0
        self.links = np.where(np.isfinite(links), links, self.links)


class _Spots:
    """Groups the nodes by their (N, D) places. The last node is the robot's own."""

    def __init__(self, places: Array) -> None:
        self._order = np.lexsort(places[:-1].T[::-1])
        self._places = places[self._order]
        self._groups = np.zeros(len(places), int)
        self._groups[self._order] = np.diff(self._places, axis=0, prepend=np.inf).any(1).cumsum()

    def at(self, place: Array, within: float) -> Array:
        """The nodes that share the place nearest to a (D,) one, if that is `within` this of it."""
        first, last = np.searchsorted(self._places[:, 0], (place[0] - within, place[0] + within))
        gaps = np.square(self._places[first:last] - place).sum(1)
        return self._order[first:last][gaps <= gaps.min(initial=within**2) + 1e-9]

    def soonest(self, seconds: Array) -> Array:
        """(N,) for each node, the one at its place that has the least of (N,) seconds."""
        least, nodes = np.full(len(seconds), np.inf), np.zeros(len(seconds), int)
        np.minimum.at(least, self._groups, seconds)
        best = np.flatnonzero(seconds == least[self._groups])
        nodes[self._groups[best]] = best
        return nodes[self._groups]
