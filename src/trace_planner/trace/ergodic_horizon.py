"""One horizon's optimisation against the ergodic cost."""

from functools import partial

import numpy as np
from torch import Tensor

from trace_core.arrays import Array
from trace_core.occupancy import DistanceField
from trace_core.snapshot import MapSnapshot
from trace_planner.motion import MotionModel
from trace_planner.optimiser import Objective, Term, Terms, minimise
from trace_planner.settings import TraceSettings
from trace_planner.trace.dwell import DwellModel
from trace_planner.trace.ergodic import Ergodic
from trace_planner.trace.horizon import Horizon
from trace_planner.trace.terms import Geodesic, fading, roughness, swerve, travel
from trace_planner.trace.viewpoints import GoalCandidates

#: Each stage: radians outside the view at which its edge begins, that edge's width, and Adam's
#: first step in shares of the longest. Sight lines are traced afresh after each.
_STAGES = (0.15, 0.5, 0.15), (0.03, 0.25, 0.1), (0.0, 0.12, 0.05)
#: Radians around a view in which they are traced, as the next stage may turn it.
_AROUND = 0.45
#: The ergodic term's unit is this share of the nearby weight, about what a good horizon gains,
#: plus this share of the best goal's gain, so that small gains nearby do not outweigh a far goal.
_NEARBY_SHARE, _GOAL_SHARE = 0.2, 0.15
#: The weight of changes in velocity: for any robot, and for each second that it takes to brake.
_SMOOTH, _BRAKING = 0.05, 0.1
#: So many times the setting's iterations, as the kernel makes each cheaper.
_MORE_ITERATIONS = 2
#: Progress towards the goal earns back this share of its travel, or a robot would never set out.
_REFUND = 0.5
#: Under this gain little is left unseen. Travel then costs less, as only near views sharpen.
_EXPLORING = 0.25


class ErgodicHorizon(Horizon):
    """Views that the robot has yet to take of the last plan count as dwelt."""

    def __init__(
        self,
        settings: TraceSettings,
        motion: MotionModel,
        model: DwellModel,
        snapshot: MapSnapshot,
        candidates: GoalCandidates,
    ) -> None:
        super().__init__(settings, motion, model, snapshot, candidates)
        targets, directions = candidates.targets, candidates.directions
        dwell = model.dwell(snapshot, targets, directions)
        self._ergodic = Ergodic(model, targets, directions, dwell, self._extent)
        self._ahead = ahead = snapshot.ahead
        if ahead is not None and ahead.keyframes.any():
            poses = motion.robot.camera_poses(ahead.states[ahead.keyframes])
            self._ergodic.commit(poses, self._sight(poses[:, :3, 3], poses[:, :3, 2], 0.0))

    def _search(self, objective: Objective, rng: np.random.Generator) -> Tensor:
        positions = self._motion.robot.place(self._marks[:, 1:]).position
        self._ergodic.visible = self._sight(positions, 0 * positions, np.pi)
        shares = self._first_guess(objective, rng)
        iterations = _MORE_ITERATIONS * self._settings.iterations // len(_STAGES)
        for stage, (margin, width, rate) in enumerate(_STAGES if iterations else (), 1):
            self._ergodic.soften(margin, width)
            shares = minimise(objective, shares, iterations, rate)
            rollout, around = objective.roll_out(shares), _AROUND * (stage < len(_STAGES))
            axes = rollout.axes[:, 1:].numpy()
            self._ergodic.visible = self._sight(rollout.position.numpy(), axes, around)
        return shares

    def _terms(self, field: DistanceField) -> Terms:
        """The ergodic cost and the pull of the tour, each scaled so that its best is about -1."""
        settings, motion = self._settings, self._motion
        targets, _, routes, gains, haste = self._candidates
        step, seconds = settings.step_seconds, settings.horizon_seconds
        left = np.array([route.times[-1] for route in routes]) - seconds
        pull = gains * fading(np.maximum(left, 0) / seconds)
        # However far the best goal is, it pulls as one at the horizon's end would.
        best, spare = float(gains[pull.argmax()]), np.minimum(left, 0)
        tour = Geodesic(pull / pull.max(), self._marks[:, -1], spare, motion.pace, seconds)
        unit = _NEARBY_SHARE * float(targets.weight.sum()) + _GOAL_SHARE * best
        ergodic = partial(self._ergodic, settings.views_per_step, settings.exposure_seconds / step)
        smooth, scale = _SMOOTH + _BRAKING * motion.robot.braking_time, motion.tempo / step
        terms: dict[str, tuple[float, Term]] = {
            "ergodic": (1 / unit, ergodic),
            "tour": (settings.geodesic_weight, tour),
            "roughness": (smooth, partial(roughness, scale)),
        }
        if not motion.pace.all():  # It can look about without travelling.
            exploring = min(float(gains.max()) / _EXPLORING, 1)
            weight = settings.travel_weight * exploring * (1 - haste) / seconds
            terms["travel"] = weight, partial(travel, motion.pace, self._marks[:, -1], _REFUND)
        if self._ahead is not None and len(self._ahead) > 1:
            last = self._ahead.states[-1] - self._ahead.states[-2]
            arrival = last / max(np.linalg.norm(last * scale), 1e-9)
            terms["swerve"] = 3 * smooth / settings.waypoints, partial(swerve, scale, arrival)
        return terms | self._barriers(field)

    def _sight(self, positions: Array, axes: Array, around: float) -> Array:
        """(..., T) sight lines from (..., 3) positions, within `around` radians of the views."""
        origins, targets = positions.reshape(-1, 3).astype(np.float64), self._candidates.targets
        offsets = targets.points - origins[:, None]
        ahead = np.einsum("nti,ni->nt", offsets, axes.reshape(-1, 3))
        widest = min(np.arctan(np.hypot(*self._extent)) + around, np.pi)
        wanted = ahead >= np.cos(widest) * np.sqrt(np.einsum("nti,nti->nt", offsets, offsets))
        visible = self._information.visibility(self._space, origins, targets, wanted)
        return visible.astype(np.float32).reshape(*positions.shape[:-1], -1)
