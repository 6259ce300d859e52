"""The mesh of a run's recordings, fused from their frames. It does not depend on the surfels."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from trace_core.mesh import Mesh
from trace_mapping.memory import release_freed
from trace_mapping.meshing import mesh_from_depth
from trace_mapping.sensing.frontend import Frontend
from trace_mapping.surfel_map import SurfelMap
from trace_mission.recordings.parts import Recordings
from trace_mission.settings import Settings


def fuse_recordings(
    recordings: Recordings, settings: Settings, surfels: SurfelMap | None = None
) -> Mesh:
    """The surface that the frames with a pose measured, leaving out those that are held out.

    The keyframes that `surfels` has of earlier visits are fused too, but for what has changed.
    """
    release_freed()
    most, keyframes = settings.surfels.mesh_frames, set(recordings.keyframes)
    others = [i for i in recordings.poses if i not in keyframes and not recordings.holds_out(i)]
    chosen = evenly(recordings.keyframes, most)
    earlier = len(surfels.cameras(earlier=True)) if surfels else 0
    chosen |= evenly(others, max(most - len(chosen) - earlier, 0))
    clean = Frontend(settings.tracking).clean
    frames = (
        recordings.place(i, clean(frame)) for i, frame in recordings.frames(chosen.__contains__)
    )
    photos = surfels.keyframes(earlier=True) if surfels else ()
    return mesh_from_depth(chain(photos, frames), earlier + len(chosen), settings.surfels)


def evenly(indices: Sequence[int], most: int) -> set[int]:
    places = np.linspace(0, len(indices) - 1, min(most, len(indices)))
    return {indices[round(place)] for place in places}
