"""Checking the stated intrinsics: with wrong ones, no rigid motion makes two views agree."""

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.camera import Frame
from trace_mapping.tracking import twists
from trace_mapping.tracking.alignment import align
from trace_mapping.tracking.views import View

_FEWEST = 5  #: pairs
_PROBE = 0.04  #: focal lengths
#: An error is believed from this size, if undoing it lowers the disagreement by this share. A real
#: sensor's distortion can be traded for a few percent, but that gains less, or only in depth.
_NEGLIGIBLE, _CONVINCING = 0.015, 0.07


def estimate_intrinsics(pairs: list[tuple[Frame, Frame]]) -> Array:
    """(3,) by how many focal lengths the true one is longer, and cx and cy are larger, than stated.

    `pairs` overlap, are roughly posed and have their colour registered. Zeros unless it is clear.
    """
    views = [(_small(a), _small(b), poses.invert(a.pose) @ b.pose) for a, b in pairs]
    error = np.zeros(3)
    stated = [_compare(*pair, error) for pair in views]
    kept = [(a, b, fit[0], fit[1]) for (a, b, _), fit in zip(views, stated, strict=True) if fit]
    if len(kept) < _FEWEST:
        return error

    # It is turning that shows the error.
    weights = np.array([twists.sizes(twists.to_twist(pose))[1] for _, _, pose, _ in kept])
    weights = weights.clip(0.01, 0.3) / weights.clip(0.01, 0.3).mean()

    def costs(guess: Array) -> Array:
        """(P, 2) the logarithm of each pair's disagreement over that with the stated intrinsics."""
        fits = [(_compare(a, b, pose, guess, False), usual) for a, b, pose, usual in kept]
        return weights[:, None] * [np.log(fit[1] / usual) for fit, usual in fits if fit]

    here = np.zeros((len(kept), 2))
    for _ in range(4):
        before = error
        for axis in np.eye(3) * _PROBE:
            less, more = costs(error - axis), costs(error + axis)
            slope, curve = (more - less).mean() / 2, (more + less - 2 * here).mean()
            step = -slope / max(curve, abs(slope) / 2, 1e-9)
            known = bool(error @ axis)
            if abs(step) * _PROBE > (_NEGLIGIBLE / 10 if known else _NEGLIGIBLE):
                trial = costs(error + step * axis)
                if trial.mean() < here.mean() - (0 if known else _CONVINCING / 3):
                    error, here = error + step * axis, trial
        if error is before:
            break
    most = np.mean(weights * (here.sum(1) < 0)) > 0.75
    both = here.mean(0).max() < -_CONVINCING / 2 or here.mean() < -4 * _CONVINCING
    return error.round(4) if most and both and here.mean() < -_CONVINCING else np.zeros(3)


def _small(frame: Frame) -> View:
    return View.of(frame, 160 * 120)


def _compare(
    first: View, second: View, pose: Array, error: Array, picky: bool = True
) -> tuple[Array, Array] | None:
    """The best (4, 4) pose under an `error`, and (2,) how depth and colour then disagree."""
    fx, fy = first.lens[:2]
    lens = first.lens + np.array([fx, fy, fx, fy]) * error[[0, 0, 1, 2]]
    first, second = (View(view.gray, view.inverse, lens) for view in (first, second))
    fit = align(first.points[:2], second, pose)
    if picky and not (fit.overlap > 0.3 and fit.agreement > 0.6):
        return None
    return fit.belief.pose, np.array([fit.gap**2 + 1e-8, 1.01 - np.nan_to_num(fit.likeness)])
