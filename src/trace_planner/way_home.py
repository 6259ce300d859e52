"""The way back to the start: over known-free space, and else the way that the robot came."""

import itertools

import numpy as np
from scipy.spatial import KDTree

from trace_core import poses
from trace_core.arrays import Array
from trace_core.keep_out import KeepOut
from trace_core.occupancy import OccupancyGrid
from trace_core.robot import Robot
from trace_core.trajectory import Plan
from trace_planner.baselines.viewpoints.walking import leg, merged_turns
from trace_planner.motion import MAX_PITCH, motion_of
from trace_planner.roadmaps.base import margins, passes

#: Where the roadmap ends, so many states of the trail are retraced before it is searched again,
#: up to so many times.
_RETRACED, _SEARCHES = 24, 8
#: So many states of the trail are tried as goals, each from so many nodes within these seconds.
_GOALS, _LINKS, _LINK_SECONDS = 48, 8, 0.5
#: Seconds of motion between the checks along a link.
_CHECK_SECONDS = 0.04
#: A shortcut has as much margin as the stretch that it replaces, within these metres.
_LEAST_ROOM, _AMPLE_ROOM = 0.005, 0.1
#: A ground robot does not turn towards a place that is nearer than this many metres.
_SHUFFLE = 0.08
#: Radians for each second of flight by which a flying camera pans, to go on mapping.
_PAN = 0.7


def way_home(
    robot: Robot,
    space: OccupancyGrid,
    keep_out: KeepOut | None,
    state: Array,
    trail: Array,
    snags: Array,
) -> Plan:
    """The whole way from a (D,) state to the first of the (N, D) states of the `trail`.

    It avoids the (M, D) `snags`, where the gate has refused it before. What is retraced may no
    longer be free: the gate decides.
    """
    space = keep_out.blocking(robot, space) if keep_out else space
    return Plan(_Pathfinder(robot, space, snags).find(state, trail))


class _Pathfinder:
    def __init__(self, robot: Robot, space: OccupancyGrid, snags: Array) -> None:
        self._robot, self._space = robot, space
        self._field = robot.distance_field(space, space.grid.box)
        self._roadmap = motion_of(robot).roadmap()
        for snag in snags:
            self._roadmap.avoid(snag)

    def find(self, state: Array, trail: Array) -> Array:
        """(K, D) waypoints."""
        robot, pace = self._robot, self._roadmap.pace
        path, trail = state[None], np.where(pace > 0, trail, state)
        for _ in range(_SEARCHES):
            route, reached = self._join(path[-1], trail)
            left = max(reached - _RETRACED, 0)
            path, trail = np.vstack([path, route[1:], trail[left:reached][::-1]]), trail[:left]
            if not left:
                break
        path = np.vstack([path, trail[::-1]])
        path[:, robot.periodic] = np.unwrap(path[:, robot.periodic], axis=0)
        path = self._straightened(path)
        if robot.blind_speed is not None:
            return _facing_ahead(path)
        if robot.motion == "flying":
            seconds = np.linalg.norm(np.diff(path, axis=0) * pace, axis=1)
            path[1:, robot.periodic] += _PAN * np.cumsum(seconds)[:, None]
        return path

    def _join(self, state: Array, trail: Array) -> tuple[Array, int]:
        """A (P, D) route to the earliest state of the trail that has one, and that state's index.

        Without any, the route stays at `state` and the index is the trail's length.
        """
        roadmap = self._roadmap
        indices = np.unique(np.linspace(0, len(trail) - 1, _GOALS).astype(int))
        if self._robot.motion == "joints":
            # An arm's own trail holds more states that are known to be safe than its roadmap.
            for index in indices:
                if self._clear(state[None], trail[index][None])[0]:
                    return np.stack([state, trail[index]]), int(index)
            return state[None], len(trail)

        reachable = roadmap.search(self._space, self._field, state, np.random.default_rng(0))
        connected = np.flatnonzero(np.isfinite(reachable.seconds))
        tree = KDTree(self._embedded(reachable.states[connected]), balanced_tree=False)
        gaps, near = tree.query(self._embedded(trail[indices]), _LINKS)
        for index, gap, found in zip(indices, gaps, near, strict=True):
            nodes = connected[found[gap < _LINK_SECONDS]]
            nodes = nodes[self._clear(reachable.states[nodes], trail[index][None])]
            if len(nodes):
                return np.vstack([reachable.route(nodes[0]), trail[index]]), int(index)
        return state[None], len(trail)

    def _embedded(self, states: Array) -> Array:
        """Points whose distances are about the seconds between nearby (N, D) states."""
        pace, turns = self._roadmap.pace, list(self._robot.periodic)
        angles = states[:, turns]
        circles = [pace[turns] * np.cos(angles), pace[turns] * np.sin(angles)]
        return np.hstack([np.delete(states * pace, turns, axis=1), *circles])

    def _clear(self, starts: Array, ends: Array) -> Array:
        """(N,) bool: whether the gate would pass the straight line between (N, D) states."""
        if not len(starts):
            return np.zeros(0, bool)
        count = int(self._roadmap.seconds_between(ends, starts).max() / _CHECK_SECONDS) + 2
        shares = np.linspace(0, 1, count)[:, None]
        lines = starts[:, None] + shares * self._roadmap.offsets(ends, starts)[:, None]
        return np.asarray(passes(margins(self._robot, self._field, lines)).all(1))

    def _straightened(self, path: Array) -> Array:
        """A (P, D) path, with straight legs in place of as many of its states as they can skip."""
        room, kept = margins(self._robot, self._field, path), [0]
        while (first := kept[-1]) < len(path) - 1:
            good, bad = first + 1, len(path)
            # The leg doubles until it fails, and is then bisected to within a quarter.
            while bad - good > (1 if bad == len(path) else max((good - first) // 4, 1)):
                last = min(2 * good - first, bad - 1) if bad == len(path) else (good + bad) // 2
                needed = np.clip(room[first : last + 1].min(), _LEAST_ROOM, _AMPLE_ROOM)
                states = self._robot.trajectory(Plan(self._leg(path[first], path[last]))).states
                if margins(self._robot, self._field, states).min() >= needed - 1e-6:
                    good = last
                else:
                    bad = last
            kept.append(good)
        legs = [
            self._leg(path[first], path[last]) if last > first + 1 else path[[last]]
            for first, last in itertools.pairwise(kept)
        ]
        waypoints = np.vstack([path[0], *legs])
        return merged_turns(waypoints) if self._robot.motion == "unicycle" else waypoints

    def _leg(self, first: Array, last: Array) -> Array:
        if self._robot.motion != "unicycle":
            return np.stack([first, last])
        if np.hypot(*(last - first)[:2]) > _SHUFFLE:
            return leg(first, last)
        return np.stack([first, first + self._roadmap.offsets(last, first)])


def _facing_ahead(path: Array) -> Array:
    """A flying camera's (K, 5) waypoints, with a turn towards each leg before it."""
    yaw, pitch = poses.yaw_pitch(np.diff(path[:, :3], axis=0))
    aims = np.column_stack([yaw, pitch.clip(-MAX_PITCH, MAX_PITCH)]).repeat(2, axis=0)
    path = np.vstack([path[0], np.hstack([path[:, :3].repeat(2, axis=0)[1:-1], aims])])
    path[:, 3] = np.unwrap(path[:, 3])
    return path
