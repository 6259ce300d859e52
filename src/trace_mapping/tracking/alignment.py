"""Direct alignment of a view to a keyframe's points, by brightness and depth together.

Gauss-Newton runs from coarse to fine on two residuals: brightness after a gain and an offset, and
distance from the point's plane over the depth noise. Each has Student weights and a scale that is
estimated as it goes, so blur shifts the weight to depth, and poor depth shifts it to colour.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from trace_core import poses
from trace_core.arrays import Array
from trace_mapping.tracking import residuals, twists
from trace_mapping.tracking.views import View

_ITERATIONS = 4, 5, 8, 12  #: at most, on each level from the finest
_SETTLED = 0.05  #: pixels
#: Radians by which depth may be turned against colour: few cameras take both at one instant.
_SKEW = 0.005
_SKEW_INFORMATION = np.eye(3) / _SKEW**2
_UNKNOWN = np.eye(6) * 1e-2  #: information that keeps every system solvable


class Belief(NamedTuple):
    pose: Array  #: (4, 4) of a view in a keyframe's frame
    covariance: Array  #: (6, 6)

    def then(self, step: "Belief") -> "Belief":
        covariance = twists.carried(self.covariance, step.pose) + step.covariance
        return Belief(self.pose @ step.pose, covariance)

    def inverse(self) -> "Belief":
        back = poses.invert(self.pose)
        return Belief(back, twists.carried(self.covariance, back))


class Fit(NamedTuple):
    belief: Belief
    information: Array  #: (6, 6) what the images alone say
    overlap: float  #: share of the keyframe's points that are in view and not contradicted
    agreement: float  #: share of those with a depth to compare that agree with it
    likeness: float  #: correlation of fine detail; NaN if there is too little texture
    relief: float  #: share of the shared surface that faces away from its main plane
    gap: float  #: root mean square difference of the agreeing depths, over how noise grows
    wary: int = 0  #: if its near points were left out as moving, for how many frames to expect that

    @property
    def holds(self) -> bool:
        """Whether it can be believed of two views that are expected to overlap."""
        alike = not self.likeness < 0.45 or (self.agreement > 0.9 and self.relief > 0.1)
        return self.overlap > 0.15 and self.agreement > 0.7 and alike

    @property
    def convinces(self) -> bool:
        """Whether it can be believed of any two views."""
        alike = self.relief > 0.2 if math.isnan(self.likeness) else self.likeness > 0.65
        return self.overlap > 0.25 and self.agreement > 0.85 and alike

    @property
    def merit(self) -> float:
        return self.agreement + (0.5 if math.isnan(self.likeness) else self.likeness)


def align(
    points: list[Array],
    view: View,
    start: Array,
    prior: Belief | None = None,
    min_constraint: float = 0.005,
    color: bool = True,
) -> Fit:
    """Find the view's pose in the frame of a keyframe's `points`, from the (4, 4) pose `start`.

    Directions that less than `min_constraint` of the surface resists are left to colour and to
    the `prior`: there, depth says only what the noise in its normals says.
    """
    pose, skew, count = twists.tidied(start), np.zeros(6), min(len(points), len(view.levels))
    expected = np.linalg.inv(prior.covariance) if prior else np.zeros((6, 6))
    unit = np.repeat([1, 1 / view.depth], 3)  # makes all six unknowns lengths
    for number in reversed(range(count)):
        image, lens = view.levels[number]
        for _ in range(_ITERATIONS[number + len(_ITERATIONS) - count if number else 0]):
            to_color, to_depth = _motions(pose, skew)
            shade = residuals.shade(points[number], image, lens, to_color) if color else 0
            shape, metric = residuals.shape(points[number], image, lens, to_depth)
            shape = _resisted(shape, metric, min_constraint)

            # The skew is eliminated from the system, and found again from the pose's step.
            own = shape[3:].copy()
            own[:, 6] -= skew[3:] / _SKEW**2
            skewing = _solve(own[:, 3:6] + _SKEW_INFORMATION, own)
            system = shade + shape - shape[:, 3:6] @ skewing
            information, pull = system[:, :6], system[:, 6]
            total = information + _UNKNOWN
            if prior:
                back = twists.between(pose, prior.pose)
                held = expected / (1 + back @ expected @ back / 25)
                total, pull = total + held, pull + held @ back
            step = _solve(total, pull)
            turn = skewing[:, 6] - skewing[:, :6] @ step
            pose, skew[3:] = pose @ twists.to_motion(step), skew[3:] + turn
            moved = math.hypot(*(step / unit).tolist()) / view.depth + math.hypot(*turn.tolist())
            if moved * lens[0] < _SETTLED:
                break
        if number == min(1, count - 1):
            found = residuals.compare(points[number], image, lens, *_motions(pose, skew))
    seen, agreeing, compared, likeness, gap, facing = found
    relief = 1 - np.linalg.eigvalsh(facing)[2] / max(np.trace(facing), 1e-9) if facing.any() else 0
    agreement = agreeing / compared if compared >= residuals.FEWEST else float(likeness > 0.7)
    covariance = np.linalg.inv((total + total.T) / 2)
    return Fit(Belief(pose, covariance), information, seen, agreement, likeness, float(relief), gap)


def _motions(pose: Array, skew: Array) -> tuple[Array, Array]:
    """(4, 4) from the keyframe into the view's colour, and into its depth."""
    back = poses.invert(pose)
    return back, twists.to_motion(-skew) @ back


def _resisted(system: Array, metric: Array, share: float) -> Array:
    """(6, 7) normal equations, without the motions that all but `share` of a surface slides along.

    The (6, 6) `metric` says how far a twist moves its points.
    """
    strength = system[0, 0] + system[1, 1] + system[2, 2]
    if not strength:
        return system
    metric = metric * strength
    shares, axes, _ = lapack.dsygv(system[:, :6], metric)
    kept = np.maximum(1 - share / np.maximum(shares, 1e-12), 0)
    return np.asarray(metric @ (axes * kept) @ (axes.T @ system))


def _solve(matrix: Array, right: Array) -> Array:
    """NumPy's checks would take five times as long as solving a system this small."""
    return np.asarray(lapack.dgesv(matrix, right)[2])


def visible(points: list[Array], view: View, pose: Array) -> float:
    """The share of a keyframe's points that fall into a view at a (4, 4) pose in its frame."""
    image, lens = view.levels[-1]
    return share_in_view(points[-1][:, :3], poses.invert(pose), lens, image.shape[1::-1])


def share_in_view(points: Array, motion: Array, lens: Array, size: tuple[int, ...]) -> float:
    """Of (N, 3) points after a (4, 4) motion, for (4,) fx, fy, cx, cy and a width and a height."""
    x, y, z = poses.transform(motion, points).T
    u, v = x * lens[0] + lens[2] * z, y * lens[1] + lens[3] * z
    inside = (u > 0) & (u < size[0] * z) & (v > 0) & (v < size[1] * z)
    return np.count_nonzero(inside) / max(len(z), 1)
