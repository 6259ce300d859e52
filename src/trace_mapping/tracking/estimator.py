"""Online RGB-D SLAM: a pose for each frame, with or without given poses."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from trace_core import poses
from trace_core.arrays import Array, State, nest, unnest
from trace_core.camera import Frame
from trace_mapping.tracking import twists
from trace_mapping.tracking.alignment import Belief, Fit, align
from trace_mapping.tracking.atlas import Atlas
from trace_mapping.tracking.graph import GIVEN, GUESSED, SEEN
from trace_mapping.tracking.movers import Suspicion
from trace_mapping.tracking.places import match_pose
from trace_mapping.tracking.prior import MotionPrior
from trace_mapping.tracking.views import Keyframe, View

#: A keyframe serves while this share of it is in view, from within this share of its depth.
_OVERLAP, _DISTANCE = 0.7, 0.2
_CLEAR, _POOR = 1.6, 1.3  #: merits: of a fit that needs no second opinion, and of a doubtful one
_JUMP = np.array([0.1, 0.08])  #: metres and radians by which a given step is then off, at least
#: Given poses stand while they miss most recent edges by less than this many standard deviations,
#: and no clear fit by this many.
_DRIFTING, _SLIPPED = 3.0, 8.0
_NEGLIGIBLE = 0.002  #: radians, or shares of the depth
_ARM_SLIP = 0.03  #: metres by which a fit may differ from the step that an arm's joints made
_HERE = Belief(np.eye(4), np.zeros((6, 6)))
#: A loss may be a cut in the stream, across which the camera moved.
_CUT = Belief(np.eye(4), twists.spread(0.4, 1.0))

Status = Literal["tracked", "predicted", "lost"]


class Estimate(NamedTuple):
    """What is known of a frame when it arrives. `Estimator.place` gives its pose in the map."""

    #: Aligned to a keyframe; carried on by the given poses alone; or not to be mapped.
    status: Status
    pose: Array  #: (4, 4) in the continuous frame, which drifts but never jumps
    keyframe: int  #: the keyframe that it moves with; -1 before there is one
    relative: Array  #: (4, 4) its pose in that keyframe's frame
    given: Array | None  #: (4, 4) the pose that came with it
    jumped: bool = False  #: the given poses jumped at this frame, and were not followed
    measured: bool = False  #: `relative` rests on the images, even if the keyframe itself is lost


class Estimator:
    """Tracks frames against keyframes, and keeps those consistent in a pose graph.

    The map's frame and the continuous one both begin at the first frame's pose. With `planar` the
    given poses' height and tilt, as a walking robot knows them, are taken not to drift. With a
    `fixed_base` none of it drifts or jumps, so given poses stand until `distrust` is called.
    """

    def __init__(
        self, min_constraint: float = 0.005, planar: bool = False, fixed_base: bool = False
    ) -> None:
        self.atlas = Atlas(min_constraint)
        self.revision = 0  #: rises whenever keyframes beyond the most recent may have moved
        self.closures = self.jumps = 0
        self.trusts_given = True  #: nothing has yet spoken against the given poses
        self._min_constraint, self._planar, self._fixed = min_constraint, planar, fixed_base
        self._prior = MotionPrior()
        self._given_at = np.empty((0, 4, 4))  # each keyframe's given pose
        # The last frame: its keyframe, where it is in that, and how that is known.
        self._home, self._belief, self._kind = -1, _HERE, SEEN
        self._view: View | None = None  # unless it is a keyframe, or unfit to be one
        self._pose, self._time = np.eye(4), 0.0
        self._given: Array | None = None
        self._wary = 0  # frames for which something is taken to move in the view

    @property
    def keyframe_poses(self) -> Array:
        """(K, 4, 4) in the map's frame."""
        return self._given_at if self.trusts_given else self.atlas.graph.poses

    @property
    def keyframes_placed(self) -> Array:
        """(K,) bool: false for those made since a loss, until a closure ties them to the map."""
        return np.asarray(self.atlas.graph.islands == 0)

    def place(self, estimate: Estimate) -> Array:
        """A frame's (4, 4) pose in the map as it is now. It means nothing if the frame is lost."""
        if self.trusts_given and estimate.given is not None:
            return estimate.given
        if estimate.keyframe < 0:
            return estimate.pose
        return np.asarray(self.atlas.graph.poses[estimate.keyframe] @ estimate.relative)

    def track(self, frame: Frame, posed: bool = True) -> Estimate:
        """Take the next frame. Unless it is `posed`, its pose only says where the map begins."""
        view, given = View.of(frame), frame.pose if posed else None
        self.trusts_given &= posed
        if self._home < 0:
            return self._begin(view, frame, posed)
        seconds, stated = frame.time - self._time, self._stated_step(given)
        step, fit = self._follow(self._home, self._belief, view, seconds, stated)
        if not (fit and fit.merit > _POOR) and self._view:
            # The last frame is nearer than the keyframe, and may serve better.
            _, second = self._follow(self._view.keyframe(), _HERE, view, seconds, stated)
            if second and (fit is None or second.merit > fit.merit + 0.1):
                self._anchor(self._view, self._given, reuse=False)
                fit = second

        self._wary = max(self._wary - 1, fit.wary if fit else 0)
        jumped, before = False, self._belief
        if fit:
            self._belief, found = fit.belief, poses.invert(before.pose) @ fit.belief.pose
            if self._kind != GUESSED:  # what a loss hid is made up for in the map's frame only
                jumped = stated is not None and _is_jump(step, found)
                if stated is not None and not jumped:
                    self._prior.judge(stated, found, fit)
                step = Belief(found, step.covariance)
            self._kind = SEEN
        else:
            step = step if stated is None else self._prior.follow(stated, checked=False)
            self._belief = before.then(step)
            if stated is None and self._kind != GUESSED:
                self._belief = self._belief.then(_CUT)
            self._kind = max(self._kind, GUESSED if stated is None else GIVEN)
        # A step that takes back a drag is not the camera's motion.
        moved = stated if self._wary and stated is not None and not jumped else step.pose
        self._prior.moved(None if self._kind == GUESSED else moved, seconds)
        self.jumps += jumped
        if self._judges_given and (jumped or (fit and self._slipped(frame.pose, fit))):
            self.distrust()
        self._pose = frame.pose if self.trusts_given else self._pose @ twists.tidied(step.pose)
        self._time, self._given, self._view = frame.time, given, view if view.usable else None
        if view.usable and not (fit and self._serves(self._home, fit)):
            self._anchor(view, given)
        return self._estimate(self._belief.pose, self._pose, given, self._kind, jumped)

    def locate(self, frame: Frame, posed: bool = True) -> Estimate:
        """As `track`, for a frame that must leave no trace."""
        given = frame.pose if posed else None
        if self._home < 0:
            return Estimate("predicted" if posed else "lost", frame.pose, -1, np.eye(4), given)
        seconds, stated = frame.time - self._time, self._stated_step(given)
        step, fit = self._follow(self._home, self._belief, View.of(frame), seconds, stated)
        relative = fit.belief.pose if fit else self._belief.pose @ step.pose
        kind = SEEN if fit else max(self._kind, GUESSED if stated is None else GIVEN)
        pose = self._pose @ poses.invert(self._belief.pose) @ relative
        return self._estimate(relative, pose, given, kind)

    def finish(self) -> None:
        """Optimise all keyframes to the end. Tracking may go on afterwards."""
        self.atlas.graph.optimise(iterations=15)
        self.revision += not self.trusts_given

    def remount(self, change: Array) -> None:
        """From now on given poses are `pose @ change`, (4, 4). The map turns to suit the first."""
        graph = self.atlas.graph
        self._given = None if self._given is None else self._given @ change
        if len(graph.poses):
            first = self._given_at[0]
            graph.poses = first @ change @ poses.invert(first) @ graph.poses
            self._given_at, graph.levels = self._given_at @ change, graph.levels @ change
            self.distrust()
            self.finish()

    def distrust(self) -> None:
        """From now on frames are placed by their images, the earlier ones too."""
        self.revision += self.trusts_given
        self.trusts_given = False

    def state_dict(self) -> State:
        counts = self.revision, self.closures, self.jumps, self.trusts_given, self._home, self._kind
        state = {
            "counts": np.array(counts, int),
            "given_at": self._given_at,
            "relative": self._belief.pose,
            "covariance": self._belief.covariance,
            "pose": self._pose,
            "time": np.array(self._time),
            "wary": np.array(self._wary),
        }
        if self._given is not None:
            state["given"] = self._given
        if view := self._view:
            state |= {"gray": view.gray, "inverse": view.inverse, "lens": view.lens}
        state |= nest("prior", self._prior.state_dict())
        return state | nest("atlas", self.atlas.state_dict())

    def restore(self, state: State) -> None:
        counts = state["counts"].tolist()
        self.revision, self.closures, self.jumps, trusts, self._home, self._kind = counts
        self.trusts_given, self._given_at = bool(trusts), state["given_at"]
        self._belief = Belief(state["relative"], state["covariance"])
        self._pose, self._time = state["pose"], float(state["time"])
        self._given, self._wary = state.get("given"), int(state.get("wary", 0))
        self._view = None
        if "gray" in state:
            self._view = View(state["gray"], state["inverse"], state["lens"])
        self._prior.restore(unnest("prior", state))
        self.atlas.restore(unnest("atlas", state))

    @property
    def _judges_given(self) -> bool:
        return self.trusts_given and not self._fixed

    def _begin(self, view: View, frame: Frame, posed: bool) -> Estimate:
        self._pose, self._time, self._given = frame.pose, frame.time, frame.pose if posed else None
        if not view.usable:
            return self.locate(frame, posed)
        self._home = self._add(view, frame.pose, self._given)
        return self._estimate(np.eye(4), self._pose, self._given, SEEN)

    def _estimate(
        self, relative: Array, pose: Array, given: Array | None, kind: int, jumped: bool = False
    ) -> Estimate:
        status: Status = "tracked" if kind == SEEN else "predicted"
        if kind == GUESSED or self.atlas.graph.islands[self._home]:
            status = "lost"
        return Estimate(status, pose, self._home, relative, given, jumped, kind != GUESSED)

    def _stated_step(self, given: Array | None) -> Array | None:
        return None if given is None or self._given is None else poses.invert(self._given) @ given

    def _follow(
        self, target: int | Keyframe, last: Belief, view: View, seconds: float, stated: Array | None
    ) -> tuple[Belief, Fit | None]:
        """The expected step from `last`, and the best fit to a keyframe if any is believable."""
        keyframe = self.atlas.keyframes[target] if isinstance(target, int) else target
        lost = self._kind == GUESSED and last is not _HERE
        coasting = self._prior.coast(seconds, lost)
        step = coasting if stated is None else self._prior.follow(stated)
        sudden = _is_jump(coasting, step.pose, 0)
        likely = last.then(step if stated is None else self._prior.mistimed(step, seconds))
        suspicion = Suspicion(likely, stated is not None, self._wary > 0, self._min_constraint)

        def jumps(fit: Fit) -> bool:
            """Whether a sudden change in the given poses accounts for a fit far from them."""
            off = twists.sizes(twists.between(likely.pose, fit.belief.pose))
            most = np.maximum(2 * twists.sizes(twists.between(coasting.pose, step.pose)), _JUMP)
            return sudden and bool((off > _JUMP).any() and (off < most).all())

        def starts() -> Iterator[tuple[Array, Belief]]:
            expected, free = last.then(step), last.then(coasting)
            yield expected.pose, expected
            yield (last.pose if stated is None else free.pose), free
            if (matched := match_pose(keyframe.corners, view.corners)) is not None:
                yield matched, free

        best: Fit | None = None
        for tried, (start, prior) in enumerate(starts()):
            fit = align(keyframe.points, view, start, prior, self._min_constraint)
            if fit.holds and not (lost or jumps(fit) or self._fixed):
                lasting = not self._serves(self._home, fit)
                fit = suspicion.cleared(keyframe.points, view, fit, lasting)
            # It takes more to overrule given poses, or to end a loss, than to carry on.
            bold = lost or (stated is not None and _is_jump(last.then(step), fit.belief.pose))
            possible = twists.sigmas(twists.between(prior.pose, fit.belief.pose), prior.covariance)
            believed = fit.convinces and possible < 8 if bold else fit.holds
            # Given poses that go on smoothly have not jumped: something moves in the view.
            believed &= not bold or lost or jumps(fit)
            if self._fixed and stated is not None:  # A table's pattern may repeat.
                slip = twists.between(last.pose @ stated, fit.belief.pose)
                believed &= bool(twists.sizes(slip)[0] < _ARM_SLIP)
            if believed and (best is None or fit.merit > best.merit + 0.05):
                best = fit
            if best and best.merit > _CLEAR and (tried or not sudden):
                break
            if best and np.isnan(best.likeness) and best.agreement > 0.95:
                break
        return step, best

    def _serves(self, keyframe: int, fit: Fit, margin: float = 0.0) -> bool:
        distance = np.linalg.norm(fit.belief.pose[:3, 3]) / self.atlas.depths[keyframe]
        return bool(fit.overlap > _OVERLAP + margin and distance < _DISTANCE - margin)

    def _anchor(self, view: View, given: Array | None, reuse: bool = True) -> None:
        """Tie the last frame to the keyframes that it shows, and make one of it unless one serves.

        So the number of keyframes follows the place, and not the time spent there.
        """
        graph, home, belief = self.atlas.graph, self._home, self._belief
        lost = self._kind == GUESSED
        # What moves may be in the other keyframes too, and would drag the links to them.
        links = [] if self._wary else self.atlas.search(view, home, belief, lost)
        if lost and reuse and not links:
            return  # It becomes a keyframe only if the next frame can be aligned to it.
        serving = [link for link in links if reuse and self._serves(link.keyframe, link.fit, 0.05)]
        chosen = max(serving, key=lambda link: link.fit.overlap, default=None)
        if chosen:
            self._home, self._belief = chosen.keyframe, chosen.fit.belief
            links.remove(chosen)
            back = self._belief.inverse()
        else:
            self._home = self._add(view, graph.poses[home] @ belief.pose, given)
            self._belief, self._view, back = _HERE, None, _HERE
        if self._home != home:
            graph.connect(home, self._home, belief.then(back), self._kind)
        for link in links:
            if link.keyframe != self._home:
                graph.connect(link.keyframe, self._home, link.fit.belief.then(back))
        links += [chosen] if chosen else []
        self._kind = SEEN if links or lost else self._kind
        self.closures += any(link.closes for link in links)
        self.revision += self.atlas.settle(self._home, links) and not self.trusts_given
        if self._judges_given and self._contradicted():
            self.distrust()

    def _add(self, view: View, pose: Array, given: Array | None) -> int:
        self._given_at = np.concatenate([self._given_at, [pose if given is None else given]])
        return self.atlas.add(view, pose, given if self._planar else None)

    def _slipped(self, given: Array, fit: Fit) -> bool:
        """Whether a frame's given pose is far from where a clear fit puts it."""
        off = twists.between(self._given_at[self._home] @ fit.belief.pose, given)
        allowed = twists.spread(_NEGLIGIBLE * self.atlas.depths[self._home], _NEGLIGIBLE)
        clear = fit.agreement > 0.9 and not fit.likeness < 0.8
        return clear and twists.sigmas(off, fit.belief.covariance + allowed) > _SLIPPED

    def _contradicted(self) -> bool:
        """Whether the given poses miss the recent edges by more than those can be off."""
        graph = self.atlas.graph
        edges = np.flatnonzero(graph.kinds == SEEN)[-30:]
        if len(edges) < 3:
            return False
        errors = graph.errors(self._given_at, edges)
        scaled = np.linalg.solve(graph.covariances[edges], errors[..., None])[..., 0]
        return bool(np.median((errors * scaled).sum(1)) > _DRIFTING**2)


def _is_jump(expected: Belief, found: Array, sigmas: float = 5.0) -> bool:
    off = twists.between(expected.pose, found)
    far = (twists.sizes(off) > _JUMP).any()
    return bool(far and twists.sigmas(off, expected.covariance) > sigmas)
