"""All keyframes with their pose graph: finding the ones that a view shows, and closing loops."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from trace_core import poses
from trace_core.arrays import Array, State, nest, unnest
from trace_mapping.tracking import twists
from trace_mapping.tracking.alignment import Belief, Fit, align, visible
from trace_mapping.tracking.graph import PoseGraph, Routes
from trace_mapping.tracking.places import PlaceIndex, match_pose
from trace_mapping.tracking.views import GIST, Corners, Keyframe, View

_NEARBY = 16  #: keyframes whose overlap with a view is worked out
_OVERLAP = 0.35
_VOTES, _SIMILAR = 8, 0.7  #: of corners, and the correlation of gists, for a keyframe to be tried
_PLAUSIBLE = 5.0  #: standard deviations of drift that a closure may undo
_SURE = 0.06  #: metres of drift within which a repeating pattern cannot mislead
_WINDOW = 20  #: keyframes that are optimised when no loop was closed
_NOTICEABLE = 0.01  #: metres or radians
_GROWTH = 1.2  #: all are optimised whenever the edges have grown by this factor


class Link(NamedTuple):
    """A view's verified alignment to a keyframe."""

    keyframe: int
    fit: Fit
    closes: bool  #: a loop: it moves the view noticeably, against a keyframe that is not recent
    slight: bool  #: it moves the view so little that one step of optimising will do


class Atlas:
    def __init__(self, min_constraint: float) -> None:
        self.graph = PoseGraph()
        self.keyframes: list[Keyframe] = []
        self.depths = np.empty(0)  #: (K,) each keyframe's median, in metres
        self._index, self._gists = PlaceIndex(), np.empty((0, GIST), np.float32)
        self._min_constraint = min_constraint
        self._optimised = 0  # edges at the last full optimisation

    def add(self, view: View, pose: Array, level: Array | None) -> int:
        self.keyframes.append(view.keyframe())
        self._index.add(view.corners)
        self._gists = np.concatenate([self._gists, view.gist[None]])
        self.depths = np.append(self.depths, view.depth)
        return self.graph.add(pose, level)

    def search(self, view: View, home: int, belief: Belief, lost: bool) -> list[Link]:
        """The keyframes that a view shows, which is believed to be here in the frame of `home`.

        Looking alike is not enough, since rooms do: the drift that a link implies must be possible
        along the chain of edges between the two. If two places pass even so, neither is taken.
        """
        routes, pose = Routes(self.graph, home), self.graph.poses[home] @ belief.pose
        recent = np.argsort(routes.lengths, kind="stable")[: _WINDOW // 3]
        links: list[Link] = []
        places = []
        for number, start in self._candidates(view, home, pose, routes, links, lost):
            fit = align(self.keyframes[number].points, view, start, None, self._min_constraint)
            if not fit.holds:
                continue
            drift = routes.covariance(number, pose) + belief.covariance
            found = self.graph.poses[number] @ fit.belief.pose
            change = twists.between(pose, found)
            allowed = drift + fit.belief.covariance + twists.spread(_NOTICEABLE, _NOTICEABLE)
            unsure = np.trace(drift[:3, :3]) > 3 * _SURE**2
            expected = not unsure and twists.sizes(change).max() < _SURE and fit.agreement > 0.85
            if not (expected or fit.convinces) or (unsure and fit.relief < 0.08):
                continue
            if twists.sigmas(change, allowed) > _PLAUSIBLE:
                continue
            apart = self.graph.islands[number] != self.graph.islands[home]
            moves = twists.sizes(change).max()
            closes = apart or (moves > _NOTICEABLE and number not in recent)
            links.append(Link(number, fit, bool(closes), bool(moves < _SURE and not apart)))
            if unsure:
                places.append((self.graph.islands[number], found[:3, 3], number))
        rivals = {
            number
            for island, position, number in places
            for other, elsewhere, _ in places
            if island == other and np.linalg.norm(position - elsewhere) > 1.0
        }
        return [link for link in links if link.keyframe not in rivals]

    def settle(self, home: int, links: list[Link]) -> bool:
        """Optimise after `links` became edges. Returns whether all keyframes took part."""
        graph = self.graph
        whole = any(link.closes for link in links) or len(graph.ends) > _GROWTH * self._optimised
        slight = all(link.slight for link in links)
        if whole:
            graph.optimise(None, len(links), iterations=1 if slight else 5)
            self._optimised = len(graph.ends)
        elif links:
            near = np.argsort(Routes(graph, home).lengths, kind="stable")[:_WINDOW]
            graph.optimise(near, len(links), iterations=1 if slight else 2)
        return whole

    def state_dict(self) -> State:
        state = nest("graph", self.graph.state_dict())
        state |= {
            "depths": self.depths,
            "gists": self._gists,
            "optimised": np.array(self._optimised),
        }
        if self.keyframes:
            sets = [points for keyframe in self.keyframes for points in keyframe.points]
            corners = [keyframe.corners for keyframe in self.keyframes]
            rays, depths, descriptors = map(np.concatenate, zip(*corners, strict=True))
            state |= {
                "points": np.concatenate(sets),
                "point_counts": np.array([len(points) for points in sets]),
                "level_counts": np.array([len(keyframe.points) for keyframe in self.keyframes]),
                "corner_rays": rays,
                "corner_depths": depths,
                "corner_descriptors": descriptors,
                "corner_counts": np.array([len(each.depths) for each in corners]),
            }
        return state

    def restore(self, state: State) -> None:
        self.graph.restore(unnest("graph", state))
        self.depths, self._optimised = state["depths"], int(state["optimised"])
        self.keyframes, self._index, self._gists = [], PlaceIndex(), state["gists"]
        if len(self.depths):
            sets = iter(np.split(state["points"], np.cumsum(state["point_counts"])[:-1]))
            cuts = np.cumsum(state["corner_counts"])[:-1]
            keys = "corner_rays", "corner_depths", "corner_descriptors"
            parts = (np.split(state[key], cuts) for key in keys)
            for levels, *corners in zip(state["level_counts"], *parts, strict=True):
                points = [next(sets) for _ in range(levels)]
                self.keyframes.append(Keyframe(points, Corners(*corners)))
                self._index.add(self.keyframes[-1].corners)

    def _candidates(
        self, view: View, home: int, pose: Array, routes: Routes, links: list[Link], lost: bool
    ) -> Iterator[tuple[int, Array]]:
        """Keyframes to try, each with a (4, 4) start: first by position, then by appearance."""
        at = self.graph.poses
        targets = at[:, :3, 3] + at[:, :3, 2] * self.depths[:, None]
        apart = np.linalg.norm(targets - pose[:3, 3] - pose[:3, 2] * view.depth, axis=1)
        apart = apart / view.depth + np.linalg.norm(at[:, :3, 2] - pose[:3, 2], axis=1)
        overlaps = {}
        for number in np.argsort(apart, kind="stable")[:_NEARBY].tolist():
            if number != home and apart[number] < 2:
                start = poses.invert(at[number]) @ pose
                overlaps[number] = visible(self.keyframes[number].points, view, start)
        near = [number for number, overlap in overlaps.items() if overlap > _OVERLAP]
        # Those that look most nearly the same way, and those whose link would say the most.
        remote = sorted(near[2:], key=lambda number: -routes.lengths[number] * overlaps[number])
        for number in near[:2] + remote[:2]:
            yield number, poses.invert(at[number]) @ pose

        # Keyframes that are tied to the view closely already have nothing to add.
        reach = max([routes.lengths[link.keyframe] for link in links], default=0)
        untied = (routes.lengths > 2 * reach) | (lost and not links)
        votes = self._index.votes(view.corners) * untied
        for number in np.argsort(-votes, kind="stable")[: 4 if lost else 2].tolist():
            if votes[number] < _VOTES or any(link.keyframe == number for link in links):
                continue
            keyframe, start = self.keyframes[number], poses.invert(at[number]) @ pose
            drift = np.trace(routes.covariance(number, pose)[:3, :3])
            if links and not lost and drift < 3 * (_SURE / 2) ** 2:
                # Matching corners is dear, and could only find what the graph knows already.
                if visible(keyframe.points, view, start) > _OVERLAP:
                    yield number, start
            elif (matched := match_pose(keyframe.corners, view.corners)) is not None:
                yield number, matched
        if lost or self.graph.islands[home] or not len(view.corners.depths) > 4 * _VOTES:
            similar = self._gists @ view.gist * untied
            similar[[link.keyframe for link in links]] = 0
            similar[self.graph.islands == self.graph.islands[home]] *= 1 if lost else 0.8
            for number in np.argsort(-similar, kind="stable")[:2].tolist():
                if similar[number] > _SIMILAR:
                    yield number, np.eye(4)
