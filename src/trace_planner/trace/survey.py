"""Where the information is: goals anywhere in reach, and targets for the coming horizon."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from trace_core.arrays import Array
from trace_planner.roadmaps.base import Reach, Roadmap
from trace_planner.trace.demand import Targets

#: Places that are probed within a horizon's travel, and beyond it.
_NEAR_SITES, _FAR_SITES = 160, 160
#: Goals are at least this many horizons of travel apart.
_GOAL_SPACING = 0.3
#: The last goal counts as this much better, so that chance does not turn the robot back and forth.
_COMMITMENT = 1.25


class Sites(NamedTuple):
    """Nodes of the roadmap from which rays are cast."""

    nodes: Array  #: (N,)
    near: Array  #: (N,) bool, within a horizon's travel
    favour: Array  #: (N,) factors on their gains


def choose_sites(
    roadmap: Roadmap, reach: Reach, goal: Array, horizon: float, rng: np.random.Generator
) -> Sites:
    """Random nodes near and far, and the one nearest to the last `goal`, (1, D) or (0, D)."""
    seconds = reach.seconds
    reachable = np.flatnonzero(np.isfinite(seconds))
    within = seconds[reachable] <= 1.2 * horizon
    pools = (reachable[within], _NEAR_SITES), (reachable[~within], _FAR_SITES)
    drawn = [rng.choice(pool, min(count, len(pool)), replace=False) for pool, count in pools]
    kept = [reachable[roadmap.seconds_between(reach.states[reachable], g).argmin()] for g in goal]
    nodes = np.concatenate([*drawn, np.array(kept, int)])
    favour = np.where(np.isin(nodes, kept), _COMMITMENT, 1.0)
    return Sites(nodes, seconds[nodes] <= 1.2 * horizon, favour)


def choose_goals(
    roadmap: Roadmap, states: Array, scores: Array, count: int, horizon: float
) -> Array:
    """(count,) indices of the best (N, D) states, best first and spread out as far as may be."""
    scores, chosen = scores.copy(), []
    for _ in range(count):
        chosen.append(int(scores.argmax()))
        scores[roadmap.seconds_between(states, states[chosen[-1]]) < _GOAL_SPACING * horizon] *= 0.1
    return np.array(chosen)


def resample(targets: Targets, count: int, rng: np.random.Generator) -> Targets:
    """`count` of the (N,) targets, drawn by worth. Their worths add up to the mean of all."""
    total = np.cumsum(targets.worth)
    drawn = np.searchsorted(total, (np.arange(count) + rng.random()) / count * total[-1])
    return targets.take(drawn)._replace(worth=np.full(count, total[-1] / len(total) / count))
