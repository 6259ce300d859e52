"""The files of one run. They are written atomically, in the user's coordinates."""

from __future__ import annotations

import fcntl
import json
import logging
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from trace_core.arrays import Array, State
from trace_core.errors import InputError
from trace_core.mesh import Mesh
from trace_core.robot import Robot
from trace_io.checkpoint import Checkpoint, check_format
from trace_io.files import atomic
from trace_io.mesh_file import write_mesh
from trace_io.splat_file import write_splats
from trace_io.text import read_text, write_poses
from trace_mission.config import flatten, load_settings, to_yaml
from trace_mission.record import Record
from trace_mission.settings import Settings
from trace_robots.platforms.free.model import FreeCamera

if TYPE_CHECKING:
    from trace_mapping.surfel_map import SurfelMap

FORMAT = 1
Metrics = dict[str, Any]

#: A resumed run may differ from the original only in settings whose names start like these.
_MAY_CHANGE = (
    "mission.budget",
    "mission.horizons",
    "mission.checkpoint_interval",
    "evaluation.",
    "ros.",
)
_MAX_EVALUATION_BYTES = 2**30

_log = logging.getLogger(__name__)


class RunFolder:
    """Names, writes and reads the files in `path`."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.config = self.path / "config.yaml"
        self.splats = self.path / "splats.ply"
        self.mesh = self.path / "mesh.ply"
        self.trajectory = self.path / "trajectory.txt"
        self.states = self.path / "states.csv"
        self.scene = self.path / "scene.ply"
        self.metrics = self.path / "metrics.json"
        self.history = self.path / "history.json"
        self.evaluation = self.path / "evaluation.npz"
        self.report = self.path / "report.html"
        self.recording = self.path / "view.rrd"
        self.checkpoints = self.path / "checkpoint"
        self._outputs = [path for path in vars(self).values() if path != self.path]
        self.checkpoint = Checkpoint(self.checkpoints)

    def check(self, settings: Settings, resume: bool = False) -> None:
        """Refuse a folder in which this run would overwrite another. Nothing is written."""
        check_writable(self.path)
        held = [path.name for path in self._outputs if os.path.lexists(path)]
        if held and not (resume and self.config.is_file()):
            advice = ", or add --resume to carry that run on" if self.config.is_file() else ""
            raise InputError(
                f"{self.path} already holds a run ({', '.join(held[:3])}). "
                f"Choose another output folder{advice}."
            )
        if held:
            self._check_resumable(settings)

    @contextmanager
    def claim(self, settings: Settings, resume: bool = False) -> Iterator[None]:
        """Create the folder, keep other runs out of it, and write `config.yaml`."""
        self.check(settings, resume)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = os.open(self.path, os.O_RDONLY)
        except OSError as error:
            raise InputError(f"cannot create {self.path}: {error.strerror}") from error
        try:
            self._lock(lock)
            self.check(settings, resume)
            _write_text(self.config, to_yaml(settings))
            yield
        finally:
            os.close(lock)

    def saved_state(self) -> State | None:
        """The checkpoint to resume from. If none is whole, it says so."""
        state = self.checkpoint.load()
        if state is None:
            _log.warning("%s holds no whole checkpoint, so the run starts afresh.", self.path)
        return state

    def save_map(self, surfel_map: SurfelMap, to_user: Array) -> Mesh:
        """Write splats and mesh, moved by the (4, 4) `to_user`. Returns the mesh, not moved."""
        write_splats(self.splats, surfel_map.surfels().transformed(to_user))
        self.evaluation.unlink(missing_ok=True)  # It was of the map that a resumed run replaces.
        mesh = surfel_map.mesh()
        if not len(mesh.triangles):
            cause = (
                "the surfels are too sparse" if len(surfel_map) else "no keyframe had valid depth"
            )
            _log.warning("%s is empty: %s.", self.mesh, cause)
        write_mesh(self.mesh, mesh.transformed(to_user))
        return mesh

    def save_record(
        self, record: Record, robot: Robot | None, to_user: Array, up: Array | None = None
    ) -> None:
        """Write the track and the history. `up` is a (3,) inner direction, by default z."""
        times = np.array(record.times)
        write_poses(self.trajectory, times, to_user @ np.reshape(record.poses, (-1, 4, 4)))
        if robot and not isinstance(robot, FreeCamera):
            rows = np.column_stack([times, np.reshape(record.states, (-1, len(robot.state_names)))])
            header = ",".join(("time", *robot.state_names))
            with atomic(self.states) as partial:
                np.savetxt(partial, rows, "%.6f", ",", header=header, comments="")
        upward = to_user[:3, :3] @ ((0, 0, 1) if up is None else up)
        _write_json(self.history, {"up": upward.tolist(), "horizons": record.history()})

    def save_evaluation(self, **arrays: Any) -> None:
        with atomic(self.evaluation) as partial:
            np.savez_compressed(partial, **arrays)

    def save_metrics(self, metrics: Metrics) -> None:
        _write_json(self.metrics, metrics)

    def read_metrics(self) -> Metrics:
        """The content of `metrics.json`. A newer format is bad input."""
        if not self.metrics.is_file():
            raise InputError(f"{self.path} is not a finished run: it has no {self.metrics.name}")
        metrics = _read_json(self.metrics)
        check_format(metrics.get("format"), FORMAT, self.metrics)
        if metrics.get("format") != FORMAT:
            raise InputError(f"{self.metrics} does not state a known format")
        return metrics

    def check_format(self) -> None:
        """Refuse a folder that a later release wrote."""
        if self.metrics.is_file():
            self.read_metrics()

    def earlier_config(self) -> Path | None:
        """The settings of the run that the folder holds, if any. A newer format is bad input."""
        if not self.config.is_file():
            return None
        self.check_format()
        return self.config

    def read_settings(self) -> Settings:
        self.check_format()
        return load_settings(self.config)

    def read_history(self) -> dict[str, Any]:
        return _read_json(self.history)

    def read_evaluation(self) -> dict[str, Array]:
        try:
            with np.load(self.evaluation, allow_pickle=False) as archive:
                if sum(entry.file_size for entry in archive.zip.infolist()) > _MAX_EVALUATION_BYTES:
                    raise ValueError("it unpacks to over 1 GiB")
                return dict(archive)
        except (OSError, ValueError, EOFError, MemoryError, zipfile.BadZipFile) as error:
            raise InputError(f"cannot read {self.evaluation}: {error}") from error

    def _check_resumable(self, settings: Settings) -> None:
        before, now = (flatten(both.model_dump()) for both in (self.read_settings(), settings))
        for name, value in now.items():
            if value != before[name] and not name.startswith(_MAY_CHANGE):
                raise InputError(
                    f"{self.path} holds another run: its {name} is {before[name]}, not {value}. "
                    "Resume with the original settings, or choose another output folder."
                )

    def _lock(self, descriptor: int) -> None:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise InputError(f"another run is writing to {self.path}") from error
        except OSError:
            pass  # Some network file systems have no locks; `check` still guards finished runs.


def check_writable(folder: Path) -> None:
    """Refuse a path at which no folder can be written."""
    nearest = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
    if not nearest.is_dir():
        raise InputError(f"cannot write to {folder}: {nearest} is not a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"cannot write to {folder}: {nearest} is not writable")


def _write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, "utf-8")


def _write_json(path: Path, content: dict[str, Any]) -> None:
    """Strict JSON: what is not a finite number was not measured, and becomes null."""
    plain = json.loads(json.dumps(content, default=np.generic.item), parse_constant=lambda _: None)
    _write_text(path, json.dumps(plain, indent=2) + "\n")


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} does not hold a JSON object")
    return content
