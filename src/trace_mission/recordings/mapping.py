"""Recordings of one place, from their files to their run folder."""

import math
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import numpy as np

from trace_core.arrays import Array, State
from trace_core.errors import InputError
from trace_mapping.memory import check_memory
from trace_mapping.revisit.locating import NotFound
from trace_mission import rules
from trace_mission.earlier_run import load_earlier
from trace_mission.progress import Reporter
from trace_mission.recordings import findings
from trace_mission.recordings.fusing import fuse_recordings
from trace_mission.recordings.holdout import score_holdout
from trace_mission.recordings.parts import Recordings
from trace_mission.recordings.replay import Replay
from trace_mission.results import carry_out
from trace_mission.run_folder import Metrics, RunFolder
from trace_mission.settings import Settings

FINISHED = "end of recording"


def map_recording(
    source: str | Path | Sequence[str | Path],
    out: str | Path,
    settings: Settings,
    *,
    resume: bool = False,
    progress: Reporter = lambda share, text: None,
) -> Metrics:
    """Map a recorded folder or bag, or several, write the run folder `out` and return its metrics.

    Ctrl-C and SIGTERM end the work early. The map is saved, but not scored.

    Raises:
        InputError: with nothing left written.
        MissionFault: after saving what there is.
    """
    # It is refined as a whole, so all of it stays in memory.
    in_memory = settings.surfels.model_copy(update={"resident_surfels": None})
    settings, folder = settings.model_copy(update={"surfels": in_memory}), RunFolder(out)
    folder.check(settings, resume)
    progress(0.0, "reading the recording")
    paths = [Path(each) for each in ([source] if isinstance(source, str | Path) else source)]
    recordings = Recordings(paths, settings, partial(progress, 0.0))
    recordings.look_over()
    replay = _prepare(recordings, folder, settings, resume)

    def save(reason: str) -> Metrics:
        if replay.refusal:
            raise replay.refusal
        first = recordings.parts[0]
        tilted = first.recording.posed and not settings.mission.from_run
        up = _upward(list(first.given.values())) if tilted else np.array([0.0, 0, 1])
        folder.save_record(replay.record, None, recordings.to_user, up)
        fuse = partial(fuse_recordings, recordings, settings, replay.surfels)
        # A run that is cut short is meshed from the keyframes in memory, without more reading.
        cut_short = reason.startswith((rules.FAULT, rules.INTERRUPTED))
        from_depth = replay.surfels.settings.mesh_from_depth and not cut_short
        folder.save_map(replay.surfels, recordings.to_user, fuse if from_depth else None)
        return findings.describe(replay, reason, settings)

    def score() -> Metrics:
        held_out = list(filter(recordings.holds_out, recordings.poses))
        lpips = settings.evaluation.lpips
        return score_holdout(folder, recordings, held_out, lpips) if held_out else {}

    with _claim(folder, settings, resume):
        metrics = carry_out(
            partial(_run, replay, folder, settings.mission.checkpoint_interval, progress),
            save,
            score,
            folder=folder,
            clock=replay.clock,
            interrupt=replay.interrupt,
            progress=progress,
        )
    findings.warn(replay, metrics, settings)
    return metrics


def sources_of(metrics: Metrics) -> list[Path]:
    """Where a run's recordings were, in their order."""
    described = metrics.get("recordings", [metrics])
    return [Path(each["source"]) for each in described if "source" in each]


def reopen(
    sources: Sequence[Path], folder: RunFolder, state: State, settings: Settings
) -> Recordings:
    """The recordings that a folder's run mapped, at the poses in its checkpoint's `state`."""
    recordings = Recordings(sources, settings)
    folder.bind(recordings.fingerprint())
    folder.check_input(state)
    if math.isnan(state["progress"][0]):
        raise InputError(f"{folder.path} was stopped before its tracking ended: add --resume")
    recordings.restore(state, settled=True)
    return recordings


def _prepare(recordings: Recordings, folder: RunFolder, settings: Settings, resume: bool) -> Replay:
    """The work from its start or its checkpoint, with the earlier map if it has yet to adopt it."""
    folder.bind(recordings.fingerprint())
    replay, state = Replay(recordings, settings), folder.saved_state() if resume else None
    if state:
        recordings.restore_world(state)
        if not np.array_equal(state.get("source", ()), recordings.labels()["source"]):
            raise InputError(f"{folder.path} holds a run that is not of this recording")
        replay.restore(state)
    keyframes = sum(len(part.given) for part in recordings.parts)
    if settings.mission.from_run and not replay.settled:
        replay.earlier, recordings.to_user = load_earlier(settings)
        keyframes += len(replay.earlier.keyframe_poses())
    folder.checkpoint.labels |= recordings.labels()
    most = {"max_keyframes": min(settings.surfels.max_keyframes, keyframes)}
    largest = max((part.camera for part in recordings.parts), key=lambda c: c.width * c.height)
    check_memory(None, largest, settings.voxels, settings.surfels.model_copy(update=most))
    return replay


@contextmanager
def _claim(folder: RunFolder, settings: Settings, resume: bool) -> Iterator[None]:
    """Recordings are refused only once they are tracked. What a new run wrote until then goes."""
    is_new, existed = not folder.config.exists(), folder.path.exists()
    with folder.claim(settings, resume):
        try:
            yield
        except NotFound:
            if is_new:
                shutil.rmtree(folder.checkpoints, ignore_errors=True)
                folder.config.unlink()
            if not existed:
                with suppress(OSError):
                    folder.path.rmdir()
            raise


def _run(replay: Replay, folder: RunFolder, interval: float | None, progress: Reporter) -> str:
    """Take the replay's steps, with a checkpoint before the last one is `interval` seconds old."""
    clock = replay.clock
    saved = stepped = clock.now
    for step in replay.run():
        progress(*step)
        if interval and 2 * clock.now - stepped - saved > interval:
            folder.checkpoint.save(replay.state_dict())
            saved = clock.now
        stepped = clock.now
    if interval:
        folder.checkpoint.save(replay.state_dict())
    if replay.interrupt.is_set():
        return rules.INTERRUPTED
    if replay.finished:
        return FINISHED
    return rules.SURFEL_CAP if replay.surfels.full else rules.BUDGET


def _upward(cameras: list[Array]) -> Array:
    """A guess at the world's up: the cameras' mean, or the axis within 40 degrees of it."""
    mean = -np.mean(cameras, axis=0)[:3, 1] + (0, 0, 1e-6)
    mean /= np.linalg.norm(mean)
    axis = np.sign(mean) * (np.abs(mean) > np.cos(np.radians(40)))
    return axis if axis.any() else mean
