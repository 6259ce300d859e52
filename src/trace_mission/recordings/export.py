"""A run's keyframes as a data set for other tools."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from trace_core import poses
from trace_core.arrays import unnest
from trace_core.errors import InputError
from trace_core.mesh import Mesh
from trace_io.mesh_file import write_mesh
from trace_io.origin import describe
from trace_io.recordings.nerfstudio import write_nerfstudio
from trace_io.text import read_poses
from trace_mapping.surfel_map import SurfelMap
from trace_mission.run_folder import RunFolder, check_writable

_POINTS = "points.ply"
_MAX_POINTS = 200_000

_log = logging.getLogger(__name__)


def export_run(run: str | Path, out: str | Path, format: str = "nerfstudio") -> int:
    """Write a run's keyframes to the new or empty folder `out`, and return their number.

    Poses are in the frame of the run's `trajectory.txt`, in metres.
    """
    if format != "nerfstudio":
        raise InputError(f"unknown format {format!r}: the only one is nerfstudio")
    folder, out = RunFolder(run), Path(out)
    origin = np.array(folder.read_metrics().get("origin", ()))
    check_writable(out)
    if out.is_dir() and any(out.iterdir()):
        raise InputError(f"{out} is not empty. Choose another output folder.")
    state = folder.checkpoint.load() or {}
    saved = unnest("stages.surfels", state)
    if not saved:
        raise InputError(
            f"{folder.checkpoints} holds no whole checkpoint, where keyframes are kept"
        )
    surfel_map = SurfelMap(folder.read_settings().surfels)
    surfel_map.restore(saved)
    if not len(surfel_map.keyframe_poses()):
        raise InputError(f"{folder.path} has no keyframes")
    # The checkpoint is in the mission's inner frame; the track is known in both.
    to_user = read_poses(folder.trajectory)[1][0] @ poses.invert(state["record.poses"][0])
    to_user = np.where(np.abs(to_user - to_user.round()) < 1e-5, to_user.round(), to_user)

    if origin.any():
        _log.warning(
            "Positions are in the input's coordinates. Subtract %s for a tool that works in "
            "single precision.",
            describe(origin),
        )
    out.mkdir(parents=True, exist_ok=True)
    surfels, step = surfel_map.surfels(), len(surfel_map) // _MAX_POINTS + 1
    colors = np.rint(255 * surfels.colors[::step].clip(0, 1)).astype(np.uint8)
    points = Mesh(surfels.centres[::step], np.empty((0, 3), int), colors)
    write_mesh(out / _POINTS, points.transformed(to_user))
    frames = (replace(frame, pose=to_user @ frame.pose) for frame in surfel_map.keyframes())
    return write_nerfstudio(frames, out, _POINTS)
