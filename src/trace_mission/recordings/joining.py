"""Bringing a run's recordings into one world: the first one's, or an earlier run's."""

from collections.abc import Iterable
from dataclasses import replace

from trace_core.camera import Frame
from trace_core.progress import counted
from trace_mapping.joining.placing import place
from trace_mapping.joining.views import Format, PosedView, Views
from trace_mapping.revisit.locating import NotFound
from trace_mapping.sensing.frontend import Frontend
from trace_mapping.surfel_map import SurfelMap
from trace_mission.recordings.fusing import evenly
from trace_mission.recordings.part import Part
from trace_mission.settings import Settings

_MOST_VIEWS, _MOST_EARLIER_VIEWS = 300, 700  #: keyframes of a recording, and of an earlier run


def join_parts(parts: list[Part], earlier: SurfelMap | None, settings: Settings) -> None:
    """Give each settled part its `join`. Without an `earlier` map, the first one needs none.

    Raises:
        NotFound: unless all could be placed.
    """
    waiting = parts[:] if earlier else parts[1:]
    if not waiting:
        return
    cameras = [part.color_camera for part in parts]
    cameras += earlier.cameras() if earlier else []
    common, clean = Format.common(cameras), Frontend(settings.tracking).clean

    def views_of(part: Part) -> Views:
        chosen, estimate = evenly(part.estimate.keyframes, _MOST_VIEWS), part.estimate
        frames = part.recording.frames(chosen.__contains__)
        # Stamps may repeat or go back, so each carries its index as its time.
        placed = (replace(estimate.place(i, clean(frame)), time=i) for i, frame in frames)
        return _views(placed, len(chosen), common)

    if earlier:
        some = evenly(range(len(earlier.keyframe_poses())), _MOST_EARLIER_VIEWS)
        known = _views(map(earlier.keyframe, sorted(some)), len(some), common)
    else:
        known = views_of(parts[0])
    views = {part: views_of(part) for part in waiting}

    # One that fails is tried again when another has been placed, which may bridge the gap.
    doubts: dict[Part, NotFound] = {}
    while len(doubts) < len(waiting):
        part = waiting.pop(0)
        try:
            join = place(known, views[part])
        except NotFound as doubt:
            doubts[part] = doubt
            waiting.append(part)
        else:
            doubts.clear()
            part.move(join)
            known = Views([*known, *join.carry(views[part])])
    if doubts:
        placed = [str(part.path) for part in parts if part not in doubts]
        where = " and ".join(filter(None, [settings.mission.from_run, *placed]))
        causes = (f"{part.path} was not found in {where}: {why}." for part, why in doubts.items())
        raise NotFound(f"{' '.join(causes)} Recordings must show some of the same things.")


def _views(frames: Iterable[Frame], count: int, common: Format) -> Views:
    made = (PosedView.of(common.apply(each)) for each in counted(frames, "reading views", count))
    return Views([view for view in made if view])
