"""Following the floor outwards from the camera, along each bearing of a fan.

Arrays are (B, R): B bearings, and R bins of distance ahead. Heights are metres above the plane on
which the robot stands at the camera's foot, measured along gravity. `low` and `high` hold each
bin's lowest point and the top of what stands on that; an empty bin's `low` is infinite.
"""

from typing import NamedTuple

import numpy as np

from trace_core.arrays import Array
from trace_core.jit import kernel
from trace_core.terrain import BUMP

BIN = 0.05  #: metres ahead
#: What a frame shows of a bin, or what the map remembers: nothing, floor, a drop, an obstacle.
UNSEEN, FLOOR, DROP, BLOCKED = 0, 1, 2, 3
TILT = 0.04  #: radians by which a frame's pitch and roll may be wrong

_LEVEL = 0.07  #: a bearing whose usual slope is under this is level, in a frame that is tilted
_TILT_LEFT = 0.015  #: radians of that tilt that remain once it is taken out
_STRIPE = 3  #: bearings to either side that outvote one
_FRINGE = 3  #: bins over which noise spreads a wall
_WINDOW = 0.45  #: metres over which small steps must not add up to more than a ramp
_TREND = 0.3  #: metres of floor whose slope is carried across a hole in the depth
_OF_SIGHT = 0.8  #: a way down is believed only up to this share of the line of sight's slope
_EVEN = 0.025  #: metres within which two heights are taken for one surface
_RUN = 0.4  #: metres that floor must go on for, unless it begins just where it is expected
_BLIND = 1.2  #: metres from the feet over which the floor may have risen or fallen unseen
_KERB = 0.1  #: metres: the foot of anything lower could be mistaken for a threshold


class Fan(NamedTuple):
    """One frame's points, by bearing and distance."""

    low: Array
    high: Array
    known: Array  #: (B, R) uint8: what the map remembers
    sides: Array  #: (B,) metres to the left for each metre ahead
    rates: Array  #: (B,) rise of the plane under the robot's feet for each metre ahead
    eye: float  #: the camera's height
    step: float  #: the highest that is floor
    slope: float  #: the steepest that is floor


class _Ray(NamedTuple):
    """One bearing of a fan, levelled."""

    low: Array
    high: Array
    pace: float  #: metres along it from one bin to the next
    tilt: float  #: radians by which it may still be wrong


@kernel
def follow(fan: Fan) -> tuple[Array, Array]:
    """The floor's (B, R) heights, NaN where it was not measured, and what each bin shows."""
    heights, shown = np.full(fan.low.shape, np.nan), np.zeros(fan.low.shape, np.uint8)
    pitch, ahead = _pitch(fan), (np.arange(fan.low.shape[1]) + 0.5) * BIN
    for b in range(len(heights)):
        usual = _usual_slope(fan.low[b], fan.high[b])
        behind_something = beyond_edge = False  # that this frame shows; that the map remembers
        tilt, doubt = (usual, _TILT_LEFT) if abs(usual) < _LEVEL else (0.0, TILT)
        low, high = fan.low[b] - tilt * ahead, fan.high[b] - tilt * ahead
        ray = _Ray(low, high, BIN * np.hypot(1, fan.sides[b]), doubt)
        for k in range(len(ahead) - 1):
            beyond_edge |= fan.known[b, k] > FLOOR
            if fan.low[b, k] == np.inf:
                continue
            if fan.high[b, k] - fan.low[b, k] > fan.step:
                behind_something = True
                continue
            run = _run_needed(fan, b, k, pitch, behind_something, beyond_edge)
            if run < np.inf:
                if _grow(fan, ray, k, heights[b], shown[b]) >= run:
                    break
                heights[b], shown[b] = np.nan, UNSEEN
        _mark_trenches(low, heights[b], shown[b])
        heights[b] += tilt * ahead
    _outvote(fan, heights, shown)
    return heights, shown


@kernel
def _usual_slope(low: Array, high: Array) -> float:
    """The median rise for each metre ahead of the even stretches of one bearing; NaN for none."""
    lag, even = 4, (low < np.inf) & (high - low < _EVEN)
    pairs = np.flatnonzero(even[:-lag] & even[lag:])
    slopes = np.sort(low[pairs + lag] - low[pairs]) / (lag * BIN)
    return float(slopes[len(slopes) // 2]) if len(slopes) > 2 * lag else np.nan


@kernel
def _pitch(fan: Fan) -> float:
    """By how much the nearest floor is tilted against the feet's plane, as most bearings agree."""
    rates = [0.0]
    for b in range(len(fan.low)):
        for k in range(min(int(_BLIND / BIN), fan.low.shape[1])):
            low, ahead = fan.low[b, k], (k + 0.5) * BIN
            if low < np.inf:
                if fan.known[b, k] == FLOOR and fan.high[b, k] - low <= BUMP:
                    rates.append(low / ahead - fan.rates[b])
                break
    rates.sort()
    return min(max(rates[len(rates) // 2], -2 * TILT), 2 * TILT)


@kernel
def _run_needed(
    fan: Fan, b: int, k: int, pitch: float, behind_something: bool, beyond_edge: bool
) -> float:
    """Metres that a surface must go on for, to be the floor if it begins at this bin.

    The camera does not see the floor between there and the feet. So the top of a low platform, or
    the ground beyond a drop, must be told from the floor by its height and by the map.
    """
    ahead = (k + 0.5) * BIN
    off = fan.high[b, k] - fan.rates[b] * ahead
    blind = min(ahead, _BLIND)
    if fan.known[b, k] > FLOOR:
        return np.inf
    if abs(off - pitch * blind) <= _EVEN + TILT * abs(fan.sides[b]) * blind:
        return 0.0
    if beyond_edge and fan.known[b, k] != FLOOR:
        return np.inf
    may_slope = fan.known[b, k] == FLOOR and not behind_something
    limit = fan.step + (fan.slope * (blind + _RUN) if may_slope else TILT * blind)
    return _RUN if abs(off) <= limit else np.inf


@kernel
def _grow(fan: Fan, ray: _Ray, first: int, heights: Array, shown: Array) -> float:
    """Fill in one bearing from the floor at bin `first`. Returns the metres until it first ends."""
    low, high, pace, _ = ray
    heights[first], last, end = high[first], first, -1
    refused, other = False, np.inf  # since the last floor; the height of what was refused
    for k in range(first + 1, len(low)):
        if low[k] == np.inf or _is_fringe(ray, heights[last], last, k):
            continue
        least, most = _limits(fan, ray, heights, last, k, refused)
        if abs(low[k] - other) < _EVEN:  # Another surface stays one, however far it goes on.
            least, most = heights[last] - _EVEN, heights[last] + _EVEN
        # The last points before an edge may be noise, so each waits for the next to confirm it.
        if low[k] >= least and (k - last) * pace <= _TREND:
            shown[last] = FLOOR
        if low[k] < least:
            # From where the ray passed the floor's height. The last floor may end within its bin.
            passed = (k + 0.5) * (fan.eye - heights[last]) / max(fan.eye - low[k], 1e-3)
            shown[max(int(passed) - 1, last) : k + 1] = DROP
        elif k == len(low) - 1:
            break
        elif high[k] <= most:
            heights[k], last, refused, other = high[k], k, False, np.inf
            continue
        else:
            shown[k] = FLOOR if low[k] <= most else BLOCKED
            # The lower part of a kerb's face must not lift the floor.
            if high[k] - heights[last] < _KERB and k - last <= 2 and last > first:
                before = np.nanmin(heights[max(last - 2, first) : last + 1])
                heights[last] = before if heights[last] - before > BUMP else heights[last]
        refused = True
        if shown[k] != FLOOR:
            other, end = low[k], last if end < 0 else end
    return ((last if end < 0 else end) - first) * pace


@kernel
def _is_fringe(ray: _Ray, floor: float, last: int, k: int) -> bool:
    """Whether bin `k`, after a gap in the depth, holds only what noise has put before a wall.

    Such points hang over the `floor`'s height at `last`, and over the wall's foot behind them.
    """
    behind = ray.low[k + 1 : k + 1 + _FRINGE]
    if k - last < 3 or not len(behind) or ray.low[k] < floor + BUMP:
        return False
    is_wall = (ray.high[k + 1 : k + 1 + _FRINGE] > ray.low[k] + _EVEN).any()
    return bool(ray.low[k] > behind.min() + _EVEN or (is_wall and ray.low[k] > behind.min()))


@kernel
def _limits(
    fan: Fan, ray: _Ray, heights: Array, last: int, k: int, refused: bool
) -> tuple[float, float]:
    """The least and the most height at which bin `k` carries on the floor that ends at `last`."""
    pace, gap = ray.pace, (k - last) * ray.pace
    # A drop's shadow, and the ghost points in it, look like a ramp as steep as the line of sight.
    descent = min(fan.slope, _OF_SIGHT * (fan.eye - heights[last]) / ((last + 0.5) * pace))
    least = heights[last] - fan.step - ray.tilt * gap
    most = heights[last] + max(fan.step + ray.tilt * gap, 0 if refused else fan.slope * gap)
    for j in range(max(last - int(_TREND / pace), 0), last - 2):
        if not (refused or np.isnan(heights[j])):
            trend = (heights[last] - heights[j]) / ((last - j) * pace)
            expected = heights[last] + min(max(trend, -descent), fan.slope) * gap
            least, most = min(least, expected - _EVEN), max(most, expected + _EVEN)
            break
    for j in range(max(k - int(_WINDOW / pace), 0), last):
        if not np.isnan(heights[j]):
            run = (k - j) * pace
            step = fan.step + ray.tilt * run
            least = max(least, heights[j] - max(step, descent * run))
            most = min(most, heights[j] + max(step, fan.slope * run))
    return least, most


@kernel
def _mark_trenches(low: Array, heights: Array, shown: Array) -> None:
    """Show a drop where one bearing dips and comes back. That is all that a trench lets be seen."""
    for k in range(len(heights)):
        if np.isnan(heights[k]):
            continue
        before, after = -1, -np.inf
        for j in range(max(k - int(_TREND / BIN), 0), k):
            before = j if heights[j] > low[k] + _EVEN else before
        for j in range(k, min(k + 3, len(heights))):
            after = heights[j] if heights[j] > after else after
        if before >= 0 and k > before + 1 and after > low[k] + _EVEN:
            shown[before : k + 1] = DROP


@kernel
def _outvote(fan: Fan, heights: Array, shown: Array) -> None:
    """Mend the narrow stripes in which noise or a hole led a bearing astray."""
    measured, before = heights.copy(), shown.copy()
    for b in range(1, len(heights) - 1):
        for k in range(heights.shape[1] - 1):
            left = right = np.nan
            drops_left = drops_right = False
            for away in range(_STRIPE, 0, -1):
                one, other = min(b + away, len(heights) - 1), max(b - away, 0)
                left = left if np.isnan(measured[one, k]) else measured[one, k]
                right = right if np.isnan(measured[other, k]) else measured[other, k]
                drops_left |= before[one, k] == DROP
                drops_right |= before[other, k] == DROP
            low, high, between = fan.low[b, k], fan.high[b, k], (left + right) / 2
            if drops_left and drops_right:
                shown[b, k] = DROP
            elif np.isnan(measured[b, k]) and max(abs(low - between), abs(high - between)) < _EVEN:
                heights[b, k], shown[b, k] = high, FLOOR


@kernel
def fill(fan: Fan, heights: Array) -> tuple[Array, Array]:
    """A height for every bin, and (B, R) bool: the bins before or beyond the floor that was seen.

    It goes straight from the feet to the first floor and across long gaps, and is level beyond the
    last. A step's shadow is as low as its foot. A bearing without floor is tilted like the others.
    """
    filled, hidden = heights.copy(), np.ones(heights.shape, np.bool_)
    ahead, tilts, bare = (np.arange(heights.shape[1]) + 0.5) * BIN, [0.0], []
    for b in range(len(heights)):
        seen = np.flatnonzero(~np.isnan(heights[b]))
        if not len(seen):
            bare.append(b)
            continue
        last = seen[0]
        tilts.append(heights[b, last] / ahead[last] - fan.rates[b])
        filled[b, :last] = heights[b, last] * ahead[:last] / ahead[last]
        for k in seen[1:]:
            near, far = heights[b, last], heights[b, k]
            for j in range(last + 1, k):
                straight = near + (far - near) * (j - last) / (k - last)
                filled[b, j] = straight if (k - last) * BIN > _TREND else min(near, far)
                if min(near, far) < fan.low[b, j] < max(near, far):
                    filled[b, j] = fan.low[b, j]
            last = k
        filled[b, last + 1 :], hidden[b, seen[0] : last + 1] = heights[b, last], False
    tilts.sort()
    for b in bare:
        filled[b] = (fan.rates[b] + tilts[len(tilts) // 2]) * np.minimum(ahead, _BLIND)
    return filled, hidden
