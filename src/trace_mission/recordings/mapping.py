"""One recording, from its files to its run folder."""

import hashlib
import logging
from contextlib import suppress
from pathlib import Path

import numpy as np

from trace_core.arrays import Array
from trace_core.camera import Camera
from trace_core.errors import InputError, MissionFault, TraceError
from trace_mapping.sensing.registration import Registration, estimate_registration
from trace_mapping.warm_up import warm_up
from trace_mission import rules
from trace_mission.progress import Reporter
from trace_mission.recordings import survey
from trace_mission.recordings.holdout import PosedFrames, score_holdout
from trace_mission.recordings.reader import Recording, open_recording
from trace_mission.recordings.replay import Replay, is_held_out
from trace_mission.results import conclude, summary
from trace_mission.run_folder import Metrics, RunFolder
from trace_mission.runtime import interrupts
from trace_mission.settings import Settings

FINISHED = "end of recording"

_log = logging.getLogger(__name__)


def map_recording(
    source: str | Path,
    out: str | Path,
    settings: Settings,
    *,
    resume: bool = False,
    progress: Reporter = lambda share, text: None,
) -> Metrics:
    """Map a recorded folder or bag, write the run folder `out` and return its metrics.

    Ctrl-C and SIGTERM end the work early. The map is saved, but not scored.

    Raises:
        InputError: before anything is written.
        MissionFault: after saving what there is.
    """
    folder = RunFolder(out)
    folder.check(settings, resume)
    progress(0.0, "reading the recording")
    recording = open_recording(Path(source), settings.recording, settings.camera)
    given = recording.poses()
    camera, registration = _look_over(recording, given, settings)
    replay = Replay(recording, settings, registration)
    identity = np.array(hashlib.sha256(np.array(list(given.values())).round(4)).hexdigest())
    if resume:
        _resume(replay, folder, identity)
    progress(0.0, "loading kernels; the first run compiles them")
    warm_up()

    with folder.claim(settings, resume):
        with interrupts(replay.interrupt):
            fault = None
            try:
                _run(replay, folder, identity, settings.mission.checkpoint_interval, progress)
            except Exception as error:  # Whatever went wrong, the map so far is worth keeping.
                fault = error
            progress(1.0, "saving")
            metrics = _describe(replay, recording, fault, camera) | {"source": str(source)}
            folder.save_record(replay.record, None, np.eye(4), _upward(list(given.values())))
            folder.save_map(replay.surfels, np.eye(4))
            folder.save_metrics(metrics)
        held_out = _held_out(replay, given, settings.recording.holdout)
        if held_out and not (fault or replay.interrupt.is_set()):
            with suppress(KeyboardInterrupt):
                progress(1.0, "scoring")
                frames = PosedFrames(recording, held_out, replay.registration)
                metrics |= score_holdout(folder, frames, settings.evaluation.lpips)
        metrics["seconds"]["wall"] = replay.clock.wall
        metrics = conclude(folder, metrics)
    if losses := recording.describe_losses():
        _log.warning("Used %d frames. Left out: %s.", len(replay.scout.indices), losses)
    if isinstance(fault, TraceError):
        raise MissionFault(f"{fault} The map so far is saved in {folder.path}.") from fault
    if fault:
        raise fault
    return metrics


def _look_over(
    recording: Recording, given: dict[int, Array], settings: Settings
) -> tuple[Camera, Registration]:
    """Refuse what cannot be mapped; find the depth camera and, relative to it, the colour one."""
    options, sensor = settings.recording, settings.camera
    mapped = {i: pose for i, pose in given.items() if not is_held_out(i, options.holdout)}
    pairs = survey.sample_pairs(recording, mapped)
    if options.check and (warning := survey.check(pairs)):
        _log.warning("The recording looks inconsistent: %s.", warning)
    frame = None
    for _, frame in recording.frames(mapped.__contains__):
        if np.any((frame.depth > sensor.near) & (frame.depth < sensor.far)):
            registration = (
                estimate_registration(pairs) if options.register_color else Registration()
            )
            return frame.camera, registration
    if frame:
        raise InputError(
            f"no frame has depth between camera.near and camera.far, {sensor.near} to "
            f"{sensor.far} m: is --depth-scale right?"
        )
    cause = recording.describe_losses() or "it has none that is not held out"
    raise InputError(f"no frame of this {recording.layout} recording can be mapped: {cause}")


def _resume(replay: Replay, folder: RunFolder, identity: Array) -> None:
    state = folder.checkpoint.load()
    if state is None:
        _log.warning("%s holds no whole checkpoint, so mapping starts afresh.", folder.path)
    elif not np.array_equal(state.get("source", ()), identity):
        raise InputError(f"{folder.path} holds a run that is not of this recording")
    else:
        replay.restore(state)


def _run(
    replay: Replay, folder: RunFolder, identity: Array, interval: float | None, progress: Reporter
) -> None:
    """Take the replay's steps, with a checkpoint before the last one is `interval` seconds old."""
    clock = replay.clock
    saved = stepped = clock.now
    for step in replay.run():
        progress(*step)
        if interval and 2 * clock.now - stepped - saved > interval:
            folder.checkpoint.save(replay.state() | {"source": identity})
            saved = clock.now
        stepped = clock.now
    if interval:
        folder.checkpoint.save(replay.state() | {"source": identity})


def _describe(
    replay: Replay, recording: Recording, fault: Exception | None, depth_camera: Camera
) -> Metrics:
    reason = rules.BUDGET if replay.seconds_left <= 0 else FINISHED
    if fault or replay.interrupt.is_set():
        reason = f"{rules.FAULT}: {fault}" if fault else rules.INTERRUPTED
    camera = replay.registration.camera(depth_camera)
    return summary(replay.record, replay.clock, reason, replay.surfels.backend) | {
        "layout": recording.layout,
        "frames": len(replay.scout.indices),
        "keyframes": replay.keyframes,
        "skipped": recording.losses(),
        "poses": replay.course.verdict,
        "color_camera": {
            "size": [camera.width, camera.height],
            "intrinsics": [camera.fx, camera.fy, camera.cx, camera.cy],
            "position": replay.registration.mounting()[:3, 3].tolist(),
        },
    }


def _held_out(replay: Replay, given: dict[int, Array], every: int) -> dict[int, Array]:
    """The held-out frames' poses: as given, unless the map has left those as drifting."""
    course = replay.course
    poses = course.poses if course.verdict == "corrected" else given
    return {index: poses[index] for index in course.poses if is_held_out(index, every)}


def _upward(cameras: list[Array]) -> Array:
    """A guess at the world's up: the cameras' mean, or the axis within 40 degrees of it."""
    mean = -np.mean(cameras, axis=0)[:3, 1] + (0, 0, 1e-6)
    mean /= np.linalg.norm(mean)
    axis = np.sign(mean) * (np.abs(mean) > np.cos(np.radians(40)))
    return axis if axis.any() else mean
