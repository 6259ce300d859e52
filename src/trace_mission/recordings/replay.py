"""The work of mapping recordings: track every frame, join them, seed from keyframes, train."""

import math
import threading
from collections.abc import Iterator
from itertools import groupby, islice
from typing import Any

import numpy as np

from trace_core.arrays import State, nest_parts, restore_parts
from trace_core.camera import Frame
from trace_core.progress import counted
from trace_mapping.coarsening import coarsened, coarsening
from trace_mapping.pipeline import MappingPipeline
from trace_mapping.revisit.locating import NotFound
from trace_mapping.surfel_map import SurfelMap
from trace_mission.clock import Clock, working_time
from trace_mission.record import Growth, Record
from trace_mission.recordings.joining import join_parts
from trace_mission.recordings.part import Part
from trace_mission.recordings.parts import Recordings
from trace_mission.recordings.schedule import Schedule
from trace_mission.settings import Settings

#: The work in one step, after which a checkpoint can be written.
_FRAMES_PER_STEP, _KEYFRAMES_PER_STEP, _ADAM_STEPS = 100, 8, 40
#: Tracking always finishes, and counts against the budget up to this share of it.
_TRACKING_SHARE = 0.5
#: Seeding may take this share of the rest. Keyframes are thinned evenly to fit.
_SEEDING_SHARE = 0.7
#: Depth holes are seeded in this many passes over the keyframes, until this share of the budget.
_HOLE_PASSES, _HOLES_SHARE = 8, 0.8
_AGREEING = 1.5  #: pixels by which corners miss each other even at exact poses


class Replay:
    """Maps recordings in steps, between which its `state` is whole."""

    def __init__(self, recordings: Recordings, settings: Settings) -> None:
        self.recordings, self._settings = recordings, settings
        self.clock, self.record = Clock(settings), Record()
        self.surfels = SurfelMap(settings.surfels, settings.mission.seed)
        self.earlier: SurfelMap | None = None  #: a map to extend, until `surfels` has adopted it
        self.refusal: NotFound | None = None  #: why the recordings cannot be joined
        self._pipeline = MappingPipeline(settings.tracking, surfels=self.surfels)
        self.coarsening = 1  #: how many times coarser than the settings say the map is
        self._adaptive = settings.surfels.method == "adaptive"
        self.schedule = Schedule()
        self.interrupt = threading.Event()
        self._tracked_at = math.nan  # the clock's reading when tracking ended
        self._passed = 0  # keyframes that have been seeded from or left out
        self._hole_passes = 0

    def run(self) -> Iterator[tuple[float, str]]:
        """Do the work, yielding the share that is done and a few words after each step."""
        if not self.settled:
            for part in self.recordings.parts[self.recordings.tracked :]:
                yield from self._track(part)
                if self.interrupt.is_set():
                    return
                with self.clock.sensing():
                    part.tracking.finish()
                    part.settle()
                self.recordings.tracked += 1
            self._join()
            self._tracked_at = self.clock.now
            if self._adaptive:
                keyframes = max(self._chosen + self._adopted, 1)
                seconds = (self._settings.mission.budget or math.inf) / keyframes
                self.schedule = Schedule(self._width, seconds)
        self._suit_map_to_poses()
        yield from self._seed()
        yield from self._seed_holes()
        yield from self._train()

    @property
    def settled(self) -> bool:
        """Whether every frame has its pose in the map."""
        return not math.isnan(self._tracked_at)

    @property
    def keyframes(self) -> int:
        """How many keyframes have entered the map."""
        return sum(horizon.keyframes for horizon in self.record.horizons)

    @property
    def _chosen(self) -> int:
        """How many keyframes tracking chose."""
        return sum(len(part.estimate.keyframes) for part in self.recordings.parts)

    @property
    def _adopted(self) -> int:
        """An earlier run's keyframes. New surfels and splits show in them, so they train too."""
        return len(self.surfels.cameras(earlier=True))

    @property
    def _width(self) -> int:
        """Of the widest photos."""
        cameras = [part.camera for part in self.recordings.parts] + self.surfels.cameras(
            earlier=True
        )
        return max(camera.width for camera in cameras)

    @property
    def finished(self) -> bool:
        """Whether every keyframe is in the map and has had its training."""
        all_in = self.keyframes == self._chosen
        return all_in and self.surfels.training_views > self._wanted(self.keyframes) - 1

    @property
    def shrink(self) -> int:
        """How many times smaller than the photos the images of training now are."""
        return max(self.schedule.shrink, math.ceil(self.coarsening / 2))

    @property
    def trained_share(self) -> float:
        """How much of the training that the settings ask for is done."""
        wanted = self._wanted(self._chosen)
        return min(self.surfels.training_views / wanted, 1.0) if wanted else 1.0

    @property
    def seconds_left(self) -> float:
        budget = self._settings.mission.budget or math.inf
        return budget + max(0, self._tracked_at - _TRACKING_SHARE * budget) - self.clock.now

    def shrink_of(self, part: Part, shrink: int) -> int:
        """A smaller camera's images shrink less than the widest ones do."""
        return max(round(shrink * part.camera.width / self._width), 1)

    def state_dict(self) -> State:
        state = {"progress": np.array([self._tracked_at, self._passed, self._hole_passes])}
        return state | self.recordings.state_dict() | nest_parts(self._parts())

    def restore(self, state: State) -> None:
        self._tracked_at, passed, *passes = state["progress"].tolist()
        self._passed, self._hole_passes = int(passed), int(sum(passes))
        restore_parts(self._parts(), state)
        self.recordings.restore(state, self.settled)

    def _parts(self) -> dict[str, Any]:
        """By their keys in a checkpoint. Clock, record and surfels lie where a mission has them."""
        parts = {"clock": self.clock, "record": self.record, "stages.surfels": self.surfels}
        return parts | {"schedule": self.schedule}

    def _track(self, part: Part) -> Iterator[tuple[float, str]]:
        tracking, recording = part.tracking, part.recording
        done = max(tracking.indices, default=-1)
        waiting = sum(index > done for index in recording.poses())
        frames = counted(recording.frames(lambda index: index > done), "tracking", waiting)
        while True:
            with self.clock.sensing():
                index, frame = next(frames, (0, None))
                if frame:
                    tracking.follow(index, frame, recording.holds_out(index))
            ended = frame is None or self.interrupt.is_set()
            if ended or len(tracking.indices) % _FRAMES_PER_STEP == 0:
                tracking.pause()
                count = sum(len(each.tracking.indices) for each in self.recordings.parts)
                yield 0.0, f"tracked {count} frames"
            if ended:
                return

    def _join(self) -> None:
        """Bring all poses into one world, and begin with the earlier map if there is one."""
        if self.earlier or len(self.recordings.parts) > 1:
            with self.clock.sensing():
                try:
                    join_parts(self.recordings.parts, self.earlier, self._settings)
                except NotFound as doubt:
                    self.refusal = doubt
                    raise
                if self.earlier:
                    # Holes are guessed anew, once the new depth has filled what it can.
                    self.surfels.adopt(self.earlier, guessed=False)
                    self.surfels.forget_uses()
                self.earlier = None
        for part, times, _ in self.recordings.stamps():
            for time, pose in zip(times, part.estimate.poses.values(), strict=True):
                self.record.visit(time, pose)

    def _suit_map_to_poses(self) -> None:
        """Leave given poses alone if the views agree, and if they do not, coarsen as asked."""
        settings, parts = self._settings.surfels, self.recordings.parts
        given = all(part.estimate.verdict == "given" and not part.join for part in parts)
        if given and parts[0].reprojection_error < _AGREEING:
            settings = settings.model_copy(update={"align_keyframes": False})
        most = self._settings.recording.max_coarsening if self._adaptive else 1
        self.coarsening = max(
            coarsening(part.estimate.reprojection_error, part.color_camera.fx, most)
            for part in parts
        )
        if self.coarsening > 1:
            settings = coarsened(settings, self.coarsening)
        if settings != self.surfels.settings:
            state = self.surfels.state_dict()
            self.surfels = self._pipeline.surfels = SurfelMap(settings)
            self.surfels.restore(state)

    def _seed(self) -> Iterator[tuple[float, str]]:
        waiting = self.recordings.keyframes
        picked: set[int] = set()
        frames = self.recordings.frames(picked.__contains__)
        while self._passed < len(waiting) and not (self._must_stop() or self.surfels.full):
            stride = self._stride(len(waiting) - self._passed)
            end = min(self._passed + round(stride * _KEYFRAMES_PER_STEP), len(waiting))
            batch = {waiting[int(place)] for place in np.arange(self._passed, end - 0.5, stride)}
            picked |= batch
            with self.clock.training(self.surfels):
                added = self._seed_from(islice(frames, len(batch)))
            self._passed = end
            yield self._close(*added)

    def _seed_from(self, frames: Iterator[tuple[int, Frame]]) -> tuple[int, int]:
        """Returns the keyframes and the new surfels."""
        recordings, most = self.recordings, self.schedule.first_shrink // self.coarsening
        added = []
        for part, own in groupby(frames, lambda each: recordings.find(each[0])[0]):
            added.append(
                self._pipeline.seed(own, recordings.photograph, self.shrink_of(part, most))
            )
        return sum(each[0] for each in added), sum(each[1] for each in added)

    def _seed_holes(self) -> Iterator[tuple[float, str]]:
        """Each pass spans the whole recording, so that those there is time for fill it evenly."""
        while self._hole_passes < _HOLE_PASSES and self._passed == self._chosen:
            if self._must_stop() or (self._hole_passes and self._share() > _HOLES_SHARE):
                return
            some = slice(self._hole_passes, None, _HOLE_PASSES)
            with self.clock.training(self.surfels):
                added = self.surfels.seed_holes(some, self.schedule.first_shrink)
            self._hole_passes += 1
            if added:
                yield self._close(0, added)

    def _stride(self, waiting: int) -> float:
        """Every how many of the waiting keyframes one can be afforded."""
        spent = self.clock.now - self._tracked_at
        affordable = _SEEDING_SHARE * (spent + self.seconds_left) - spent
        needed = waiting * spent / max(self.keyframes, 1)
        return float(np.clip(needed / max(affordable, 1e-6), 1, waiting))

    def _train(self) -> Iterator[tuple[float, str]]:
        surfels, wanted = self.surfels, self._wanted(self.keyframes)
        while surfels.training_views < wanted and not self._must_stop():
            before = surfels.training_views
            self._train_for(min(wanted - before, _ADAM_STEPS / self.shrink**2))
            if surfels.training_views == before:
                return
            if self._adaptive:
                self._follow_schedule(round((surfels.training_views - before) * self.shrink**2))
            yield self._close(0, 0)

    def _train_for(self, views: float) -> None:
        """Train for `views`, or for what is left of the budget."""
        mission, deadline = self._settings.mission, working_time() + self.seconds_left
        if mission.clock == "modelled":
            views, deadline = min(views, self.seconds_left / mission.view_seconds), math.inf

        def stop() -> bool:
            return self.interrupt.is_set() or working_time() > deadline

        pace = self.schedule.pace(self._share()) if self._adaptive else 1.0
        with self.clock.training(self.surfels):
            self.surfels.train(views, stop, self.shrink, pace)

    def _follow_schedule(self, steps: int) -> None:
        schedule, share, keyframes = self.schedule, self._share(), self.keyframes + self._adopted
        schedule.advance(steps, share, keyframes)
        if not self.interrupt.is_set() and schedule.take_refinement(share, keyframes):
            shrink = min(2 * self.shrink, max(schedule.first_shrink, self.shrink))
            with self.clock.training(self.surfels):
                self.surfels.refine(schedule.splits(share), shrink)

    def _wanted(self, keyframes: int) -> float:
        """Training for this many new keyframes, in whole images' worth of pixels."""
        keyframes += self._adopted
        return self._settings.recording.views_per_keyframe * keyframes / math.sqrt(self.coarsening)

    def _share(self) -> float:
        """How much of the training or of the budget is used up, whichever is more."""
        budget = self._settings.mission.budget
        spent = 1 - self.seconds_left / budget if budget else 0.0
        return max(self.trained_share if self.surfels.training_views else 0.0, spent)

    def _must_stop(self) -> bool:
        return self.interrupt.is_set() or (self.keyframes > 0 and self.seconds_left <= 0)

    def _close(self, keyframes: int, new: int) -> tuple[float, str]:
        views = self.surfels.training_views
        self.record.close(
            "plan", self.clock.seconds, Growth(keyframes, new, len(self.surfels), views)
        )
        return self._share(), f"{self.keyframes} keyframes, {len(self.surfels):,} surfels"
