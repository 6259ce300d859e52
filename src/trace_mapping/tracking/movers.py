"""Telling when something that moves in the view has dragged a fit along.

Robust weights do not catch it. A near person says a hundred times more about the camera's position
than the wall behind them, and a small turn hides the error from that wall, so no pixel is an
outlier. But what moves stands in front of what does not, so the background is aligned by itself.

A real sensor's distant depth is biased, and often puts the camera 5 cm elsewhere in a still scene.
So the background wins only if odometry is on its side, or if its depth then fits far better.
"""

from typing import NamedTuple

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_mapping.tracking import residuals, twists
from trace_mapping.tracking.alignment import Belief, Fit, align
from trace_mapping.tracking.views import View

_DRAG, _ODD = 0.012, 1.5  #: metres and standard deviations by which a fit surprises
_NEAR = 0.5, 0.8  #: shares of the points, nearest first, that are left out in turn
_CLEAR = 3.0  #: standard deviations by which the background contradicts a dragged fit
#: Times less error in the background's depth: to show a drag; without odometry, that it goes on.
_BETTER, _STILL_BETTER = 1.6, 1.03
_WARY = 12  #: frames for which a drag that the images have shown is expected to go on
_SPARSE = 0.4  #: with depth in less of the view, the background may be out of range


class Suspicion(NamedTuple):
    """What a frame's fits are held against."""

    expected: Belief  #: its pose in the keyframe's frame
    given: bool  #: that rests on given poses, and not only on the velocity
    wary: bool  #: a recent frame's fit was dragged
    min_constraint: float

    def cleared(self, points: list[Array], view: View, fit: Fit, lasting: bool) -> Fit:
        """`fit` itself unless it was dragged. Else the background's, or failing that odometry's.

        `fit` holds, against a keyframe's `points`. A new keyframe would rest on a `lasting` one.
        """
        expected, found = self.expected, fit.belief.pose
        # Without given poses, a steady drag is no surprise.
        if not (self._is_odd(found) or self.wary or (lasting and not self.given)):
            return fit
        depths = points[:2][-1][:, 2]  # of the level by which a fit holds, so there are some
        for cut in np.quantile(depths, _NEAR if self.given or self.wary else _NEAR[:1]):
            far = [level[level[:, 2] > cut] for level in points]
            fit = self._background(far, view, found) or fit
            # One that is still far from the odometry may have kept a part of what moves.
            if fit.wary and not (self.given and self._is_odd(fit.belief.pose)):
                break
        alone = self.given and not fit.wary and view.measured < _SPARSE
        if alone and self._is_odd(found) and _sigmas(expected, found) > _CLEAR:
            return fit._replace(belief=expected, information=np.zeros((6, 6)), wary=1)
        return fit

    def _is_odd(self, pose: Array) -> bool:
        return _apart(self.expected.pose, pose) > _DRAG and _sigmas(self.expected, pose) > _ODD

    def _background(self, far: list[Array], view: View, found: Array) -> Fit | None:
        """The fit to the `far` points, if it shows that the (4, 4) pose `found` was dragged."""
        expected = self.expected
        fit = align(
            far, view, expected.pose if self.given else found, expected, self.min_constraint
        )
        if not (fit.holds and _sigmas(fit.belief, found) > _CLEAR):
            return None
        gain = _gain(far, view, found, fit)
        if gain > _BETTER:
            return fit._replace(wary=_WARY)
        if self.given:
            wins = _apart(expected.pose, fit.belief.pose) < _apart(expected.pose, found) / 2
        else:
            wins = self.wary and gain > _STILL_BETTER
        return fit._replace(wary=1) if wins else None


def _gain(points: list[Array], view: View, found: Array, second: Fit) -> float:
    """How many times less the points' depth errs in a `second` fit than at a (4, 4) pose."""
    if not (second.agreement > 0.9 and second.overlap > 0.4):
        return 0.0
    before, after = (
        residuals.compare(points[0], *view.levels[0], motion, motion)[4]
        for motion in (poses.invert(found), poses.invert(second.belief.pose))
    )
    return float(before / after) if after else 0.0


def _apart(first: Array, second: Array) -> float:
    """Metres between two (4, 4) poses."""
    return float(np.linalg.norm(first[:3, 3] - second[:3, 3]))


def _sigmas(belief: Belief, pose: Array) -> float:
    return twists.sigmas(twists.between(belief.pose, pose), belief.covariance)
