"""The order in which to visit the regions that are left."""

import numpy as np

from trace_core.arrays import Array

#: A new order must be this much better than the last, or the robot would turn back and forth.
_BETTER = 0.92
#: What a second of the mean wait for the information costs, where one of the whole tour costs 1.
_WAITING = 0.5


def plan_tour(seconds: Array, gains: Array, earlier: list[int]) -> list[int]:
    """A short open tour from stop 0 through stops 1 to N, which has (N,) `gains` early if it can.

    `seconds` is a finite, symmetric (N + 1, N + 1) matrix, and `earlier` the last order of some
    of the stops. The result is without stop 0.
    """
    # A last stop that is no way from any other lets the tour end anywhere.
    seconds, count = np.pad(seconds, (0, 1)), len(gains)

    def cost(tour: Array) -> float:
        arrivals = np.cumsum(seconds[tour[:-2], tour[1:-1]])
        return float(arrivals[-1] + _WAITING * np.average(arrivals, weights=gains[tour[1:-1] - 1]))

    kept = [0, *earlier, count + 1]
    for stop in sorted(set(range(1, count + 1)) - set(earlier)):
        before, after = kept[:-1], kept[1:]
        detours = seconds[before, stop] + seconds[stop, after] - seconds[before, after]
        kept.insert(int(detours.argmin()) + 1, stop)
    nearest, waiting = [0], list(range(1, count + 1))
    while waiting:
        nearest.append(waiting.pop(int(seconds[nearest[-1], waiting].argmin())))
    old, new = (_untangled(seconds, np.array(tour)) for tour in (kept, [*nearest, count + 1]))
    return list((new if cost(new) < _BETTER * cost(old) else old)[1:-1])


def _untangled(seconds: Array, tour: Array) -> Array:
    """2-opt: reverse stretches between the tour's fixed ends while that shortens it."""
    while True:
        before, after = tour[:-1], tour[1:]
        legs = seconds[before, after]
        saved = (
            legs[:, None] + legs - seconds[np.ix_(before, before)] - seconds[np.ix_(after, after)]
        )
        saved = np.triu(saved, 2)
        first, last = np.unravel_index(saved.argmax(), saved.shape)
        if saved[first, last] < 1e-6:
            return tour
        tour[first + 1 : last + 1] = tour[last:first:-1].copy()
