"""One recording, from its files to its run folder."""

import hashlib
import logging
from functools import partial
from pathlib import Path

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.camera import Camera
from trace_core.errors import InputError
from trace_io.origin import local_origin, shift
from trace_io.recordings.reader import Recording, open_recording
from trace_mapping.memory import check_memory
from trace_mapping.sensing.registration import Registration, estimate_registration
from trace_mission import rules
from trace_mission.progress import Reporter
from trace_mission.recordings import survey
from trace_mission.recordings.holdout import score_holdout
from trace_mission.recordings.replay import Replay, is_held_out
from trace_mission.results import carry_out, summary
from trace_mission.run_folder import Metrics, RunFolder
from trace_mission.settings import Settings

FINISHED = "end of recording"
_SHARPER = "For a sharp one, have camera and poses estimated: --set recording.refine=poses."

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
    folder.bind(recording.fingerprint())
    state = folder.saved_state() if resume else None
    track = np.array(list(given.values()))
    # A checkpoint that states no origin has its poses as the recording gives them.
    origin = state.get("origin", np.zeros(3)) if state else local_origin(track[:, :3, 3])
    track[:, :3, 3] -= origin
    recording.origin = origin
    identity = np.array(hashlib.sha256(track.round(4).tobytes()).hexdigest())
    folder.checkpoint.labels |= {"source": identity, "origin": origin}
    check_memory(None, camera, settings.voxels, settings.surfels)
    replay = Replay(recording, camera, *_choose_camera(settings, camera, registration))
    if state:
        if not np.array_equal(state.get("source", ()), identity):
            raise InputError(f"{folder.path} holds a run that is not of this recording")
        replay.restore(state)

    def save(reason: str) -> Metrics:
        folder.save_record(replay.record, None, shift(origin), _upward(list(given.values())))
        folder.save_map(replay.surfels, shift(origin))
        return _describe(replay, recording, reason, camera) | {"source": str(source)}

    def score() -> Metrics:
        estimate, every = replay.estimate, settings.recording.holdout
        held_out = [index for index in estimate.poses if is_held_out(index, every)]
        lpips = settings.evaluation.lpips
        return score_holdout(folder, recording, estimate, held_out, lpips) if held_out else {}

    with folder.claim(settings, resume):
        metrics = carry_out(
            partial(_run, replay, folder, settings.mission.checkpoint_interval, progress),
            save,
            score,
            folder=folder,
            clock=replay.clock,
            interrupt=replay.interrupt,
            progress=progress,
        )
    if metrics.get("psnr_calibrated", 0) > (metrics["psnr"] or 0) + 0.1:
        _log.warning(
            "The recording's stated camera or poses are off. Through the estimated ones "
            "(color_camera in metrics.json), the held-out frames score %.2f dB.",
            metrics["psnr_calibrated"],
        )
    if replay.coarsening > 1:
        _log.warning(
            "The views disagree by %.0f pixels, so the map is soft.%s",
            replay.reprojection_error,
            "" if settings.recording.refine == "poses" else f" {_SHARPER}",
        )
    if losses := recording.describe_losses():
        _log.warning("Used %d frames. Left out: %s.", len(replay.tracking.indices), losses)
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
            trusted = options.refine == "nothing"
            return frame.camera, Registration() if trusted else estimate_registration(pairs)
    if frame:
        raise InputError(
            f"no frame has depth between camera.near and camera.far, {sensor.near} to "
            f"{sensor.far} m: is --depth-scale right?"
        )
    cause = recording.describe_losses() or "it has none that is not held out"
    raise InputError(f"no frame of this {recording.layout} recording can be mapped: {cause}")


def _choose_camera(
    settings: Settings, camera: Camera, found: Registration
) -> tuple[Settings, Registration]:
    """Replace a stated calibration only on request.

    Colour that stays unregistered must not adjust poses either: its corners would blame good ones.
    """
    if settings.recording.refine != "drift" or not any(found):
        return settings, found
    _log.warning(
        "Colour is not registered to depth: its focal length seems to be %.0f px, depth's is "
        "%.0f. To have it registered, add --set recording.refine=color.",
        found.camera(camera).fx,
        camera.fx,
    )
    as_stated = settings.recording.model_copy(update={"refine": "nothing"})
    return settings.model_copy(update={"recording": as_stated}), Registration()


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


def _describe(replay: Replay, recording: Recording, reason: str, depth_camera: Camera) -> Metrics:
    estimate = replay.estimate
    camera = estimate.registration.camera(depth_camera)
    return summary(replay.record, replay.clock, reason, replay.surfels.backend) | {
        "layout": recording.layout,
        "frames": len(replay.tracking.indices),
        "keyframes": replay.keyframes,
        "skipped": recording.losses(),
        "poses": estimate.verdict,
        "misfit_px": replay.reprojection_error or None,
        "coarsening": replay.coarsening,
        "color_camera": {
            "size": [camera.width, camera.height],
            "intrinsics": [camera.fx, camera.fy, camera.cx, camera.cy],
            "mounting": poses.to_tum(estimate.registration.mounting() @ estimate.mounting).tolist(),
        },
    }


def _upward(cameras: list[Array]) -> Array:
    """A guess at the world's up: the cameras' mean, or the axis within 40 degrees of it."""
    mean = -np.mean(cameras, axis=0)[:3, 1] + (0, 0, 1e-6)
    mean /= np.linalg.norm(mean)
    axis = np.sign(mean) * (np.abs(mean) > np.cos(np.radians(40)))
    return axis if axis.any() else mean
