"""Goals along a tour of the regions that are left: the long-range part of the ergodic cost."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from trace_core.arrays import Array, State, nest, unnest
from trace_core.occupancy import UNKNOWN
from trace_core.snapshot import MapSnapshot
from trace_planner.motion import MotionModel
from trace_planner.roadmaps.base import Reachable, Roadmap
from trace_planner.settings import TraceSettings
from trace_planner.trace.information_model import InformationModel
from trace_planner.trace.regions import Regions
from trace_planner.trace.terms import fading
from trace_planner.trace.tour import plan_tour
from trace_planner.trace.viewpoints import GoalCandidates, Probed, ViewpointSampler

#: The most stops of a tour, and the regions beyond the search that are probed again for each.
_STOPS, _REVIEWED = 64, 24
#: Near views show little each, so the ergodic cost needs so many times the setting's targets.
_MORE_TARGETS = 4
#: A stop of the last tour counts as this much better, so that chance does not drop it.
_LOYALTY = 1.5
#: Goals lie in the stops within this many horizons along the tour, each of which takes some.
_HEAD, _STAY = 1.2, 0.25
#: The robot has been through a door if its camera came within these metres of the place beyond.
_PASSED = 0.6
#: Metres of travel that a square metre of unseen floor takes to scan.
_METRES_PER_AREA = 1.5
#: Between these ratios of the time needed to the time left, the best gain nearby takes over from
#: the tour's order. Until then a goal off the tour has this share of its gain, as a last resort.
_HASTE, _ASIDE = (0.8, 1.5), 0.01


class Tour(NamedTuple):
    """L regions in order."""

    regions: Array
    arrivals: Array  #: seconds of travel along the tour
    away: Array  #: seconds of travel straight from the robot
    first: Array  #: the hub by which that way sets out


class TourSampler(ViewpointSampler):
    """Remembers each region's best place and its gain, and takes goals from the tour's head."""

    def __init__(
        self,
        settings: TraceSettings,
        motion: MotionModel,
        roadmap: Roadmap,
        information: InformationModel,
    ) -> None:
        super().__init__(settings, motion, roadmap, information)
        self._targets *= _MORE_TARGETS
        self._regions = Regions(roadmap)
        self._best, self._gains = np.zeros((0, len(motion.pace))), np.zeros(0)
        self._tour, self._walked = np.zeros(0, int), np.zeros((0, 3))

    @property
    def done(self) -> bool:
        """Whether no region is worth a visit, not even one that the robot is cut off from."""
        return bool(len(self._gains) and self._gains.max() < self._settings.done_gain)

    def candidates(
        self, snapshot: MapSnapshot, reachable: Reachable, rng: np.random.Generator
    ) -> GoalCandidates | None:
        if self._motion.robot.planar:
            self._walked = np.unique(np.vstack([self._walked, snapshot.track.round(1)]), axis=0)
        owners, hubs = self._regions.update(reachable)
        probed = self._probe(snapshot, reachable, rng, self._best_nodes(reachable))
        self._note(snapshot, reachable, probed, owners[probed.nodes], rng)
        goals = self._goals(snapshot, reachable, probed, owners[probed.nodes], hubs)
        if goals is None:
            return None
        nodes, gains, haste = goals
        return self._towards(reachable, probed, nodes, gains, rng)._replace(haste=haste)

    def state_dict(self) -> State:
        own = {"best": self._best, "gains": self._gains, "tour": self._tour, "walked": self._walked}
        return super().state_dict() | own | nest("regions", self._regions.state_dict())

    def restore(self, state: State) -> None:
        super().restore(state)
        if "tour" in state:  # Older checkpoints have none.
            self._best, self._gains = state["best"], state["gains"]
            self._tour, self._walked = state["tour"], state["walked"]
            self._regions.restore(unnest("regions", state))

    def _entrances(self, reachable: Reachable) -> Array:
        """Only those of doors that the robot has not been through."""
        nodes = super()._entrances(reachable)
        cameras = self._motion.robot.place(reachable.states[nodes]).position
        return nodes[KDTree(self._walked).query(cameras)[0] > _PASSED]

    def _best_nodes(self, reachable: Reachable) -> Array:
        """The nodes in reach that are still some region's best place."""
        key = np.sqrt(np.arange(2, 2 + len(self._motion.pace))) * self._motion.pace
        keys = [
            np.einsum("ij,j", states, key).round(6) for states in (reachable.states, self._best)
        ]
        return np.flatnonzero(np.isin(*keys) & np.isfinite(reachable.seconds))

    def _note(
        self,
        snapshot: MapSnapshot,
        reachable: Reachable,
        probed: Probed,
        regions: Array,
        rng: np.random.Generator,
    ) -> None:
        """Take each region's best from the (S,) probed places in `regions`, or probe it again."""
        best = np.vstack([self._best, self._regions.hubs[len(self._best) :]])
        gains = np.pad(self._gains, (0, len(best) - len(self._gains)), constant_values=np.inf)
        order = np.argsort(probed.gains, kind="stable")
        order = order[regions[order] >= 0]
        best[regions[order]] = reachable.states[probed.nodes[order]]
        gains[regions[order]] = probed.gains[order]
        others = np.setdiff1d(np.arange(len(best)), regions)
        # New regions and the tour's next stops come first.
        urgency = rng.random(len(others)) + np.isin(others, self._tour[: _REVIEWED // 2])
        others = others[np.argsort(-urgency - np.isinf(gains[others]))[:_REVIEWED]]
        if len(others):
            gains[others] = self._look(snapshot, best[others], self._sight(best[others], rng))[1]
        self._best, self._gains = best, np.nan_to_num(gains, posinf=0.0)

    def _goals(
        self,
        snapshot: MapSnapshot,
        reachable: Reachable,
        probed: Probed,
        regions: Array,
        hubs: Array,
    ) -> tuple[Array, Array, float] | None:
        """The nodes that may be goals, their gains and `_haste`. None if none is worth a visit.

        They are the places probed in `regions`, and the `hubs` on the way to the other regions.
        """
        settings, horizon = self._settings, self._settings.horizon_seconds
        entries = np.where(hubs >= 0, reachable.seconds[hubs], np.inf)
        while (tour := self._plan_tour(entries)) is not None:
            far = ~np.isin(tour.regions, regions)
            # Once the robot is at a hub, the search should get to the next.
            stuck = far & (entries[tour.first] <= settings.step_seconds)
            if not stuck[0]:
                break
            self._regions.cut(tour.first[0], hubs >= 0)
            self._gains[tour.regions[0]] *= tour.first[0] != tour.regions[0]
            entries[tour.first[0]] = np.inf  # Each round closes one, so that they come to an end.
        else:
            return None
        haste, far = self._haste(snapshot, tour), far & ~stuck
        stays = _STAY * horizon * np.arange(len(tour.regions))
        head = tour.regions[tour.arrivals + stays <= max(_HEAD * horizon, tour.arrivals[0])]
        beyond = (tour.away - entries[tour.first])[far]
        nodes = np.append(probed.nodes, hubs[tour.first[far]])
        distant = self._gains[tour.regions[far]] * fading(beyond / horizon) ** haste
        order = np.where(
            np.isin(np.append(regions, tour.regions[far]), head), 1, max(haste, _ASIDE)
        )
        seconds = np.append(reachable.seconds[probed.nodes], tour.away[far])
        in_time = np.clip((snapshot.seconds_left - seconds) / (2 * horizon), _ASIDE, 1)
        return nodes, np.append(probed.gains, distant) * order * in_time, haste

    def _haste(self, snapshot: MapSnapshot, tour: Tour) -> float:
        """From 0 if there is time for the tour and for the unseen floor, to 1 if far too little."""
        if not self._settings.tour or self._motion.robot.fixed_base:
            return 1.0
        unseen = (
            np.count_nonzero((snapshot.voxels == UNKNOWN).all(2)) * snapshot.grid.cell[:2].prod()
        )
        stays = _STAY * self._settings.horizon_seconds * len(tour.regions)
        needed = tour.arrivals[-1] + stays + _METRES_PER_AREA * unseen * self._motion.pace[0]
        return float(np.interp(needed / max(snapshot.seconds_left, 1e-3), _HASTE, (0, 1)))

    def _plan_tour(self, entries: Array) -> Tour | None:
        """Through the regions that are left, for a robot (R,) `entries` seconds from the hubs."""
        settings = self._settings
        away = self._regions.seconds_from(entries)
        gains = self._gains * np.isfinite(away)
        least = max(settings.tour_share * gains.max(initial=0), settings.done_gain, 1e-9)
        loyalty = np.where(np.isin(np.arange(len(gains)), self._tour), _LOYALTY, 1)
        left = np.flatnonzero(gains * loyalty >= least)
        left = left[np.argsort(away[left], kind="stable")[:_STOPS]]
        if not len(left):
            return None
        seconds, first = self._regions.ways(entries, left)
        stops = {region: stop for stop, region in enumerate(left, 1)}
        earlier = [stops[region] for region in self._tour if region in stops]
        order = np.array(plan_tour(seconds, gains[left], earlier))
        self._tour = left[order - 1]
        arrivals = np.cumsum(seconds[np.append(0, order[:-1]), order])
        return Tour(self._tour, arrivals, seconds[0, order], first[order - 1])
