"""The files of one run. They are written atomically, in the user's coordinates."""

from __future__ import annotations

import fcntl
import json
import logging
import os
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from trace_core import poses
from trace_core.arrays import Array, State, unnest
from trace_core.errors import InputError
from trace_core.mesh import Mesh
from trace_core.robot import Robot
from trace_core.states import corrected
from trace_core.survey import Survey
from trace_io.checkpoint import Checkpoint, check_format
from trace_io.destination import check_writable
from trace_io.files import atomic, write_file
from trace_io.mesh_file import write_mesh
from trace_io.origin import local_origin, shift
from trace_io.splat_file import write_pieces
from trace_io.text import read_poses, read_text, write_poses
from trace_io.thumbnails import write_thumbnails
from trace_io.upright import levelled, z_up
from trace_mission import resuming
from trace_mission.config import load_settings, to_yaml
from trace_mission.record import Record
from trace_mission.settings import Settings

if TYPE_CHECKING:
    from trace_mapping.surfel_map import SurfelMap

FORMAT = 1
#: Of a run far from the origin: `splats.ply` is relative to `origin`, and `states.csv` is not.
FAR_FORMAT = 2
Metrics = dict[str, Any]

_MAX_ARRAY_BYTES = 2**30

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
        self.thumbnails = self.path / "thumbnails.npz"
        self.changes = self.path / "changes.npz"
        self.report = self.path / "report.html"
        self.recording = self.path / "view.rrd"
        self.checkpoints = self.path / "checkpoint"
        self._outputs = [path for path in vars(self).values() if path != self.path]
        self.checkpoint = Checkpoint(self.checkpoints)
        self._settings: Settings | None = None
        self._facts: Metrics = {}  # what this object has learnt that belongs in `metrics.json`

    def check(self, settings: Settings, resume: bool = False) -> None:
        """Refuse a folder in which this run would overwrite another. Nothing is written."""
        earlier = settings.mission.from_run
        if earlier and Path(os.path.realpath(self.path)).is_relative_to(os.path.realpath(earlier)):
            raise InputError(
                f"cannot write to {self.path}: --from only reads {earlier}. Choose an output "
                "folder outside it."
            )
        check_writable(self.path)
        held = [path.name for path in self._outputs if os.path.lexists(path)]
        if held and not (resume and self.config.is_file()):
            advice = ", or add --resume to carry that run on" if self.config.is_file() else ""
            raise InputError(
                f"{self.path} already holds a run ({', '.join(held[:3])}). "
                f"Choose another output folder{advice}."
            )
        if held:
            results = self._results()
            resuming.check_settings(self.path, self.read_settings(), settings, results)
            if not self.checkpoint.exists():
                resuming.check_checkpoint(self.path, None, results)

    def bind(self, fingerprint: str | None) -> None:
        """Tie the folder to its input, so that neither resuming nor scoring takes an edited one."""
        if fingerprint:
            self._facts["input_sha256"] = fingerprint
            self.checkpoint.labels["input_sha256"] = np.array(fingerprint)

    def check_input(self, earlier: Mapping[str, Any]) -> None:
        """Refuse a checkpoint or metrics that were made of another input than the bound one."""
        found, bound = earlier.get("input_sha256"), self._facts.get("input_sha256")
        if found is not None and bound and str(found) != bound:
            raise InputError(
                f"{self.path} holds a run that is not of this recording or scene: its files have "
                "changed since. Put the original back, or start a run in another folder."
            )

    @contextmanager
    def claim(self, settings: Settings, resume: bool = False) -> Iterator[None]:
        """Create the folder, keep other runs out of it, and write `config.yaml`.

        Results that it already holds are put back at the end, if the new ones are poorer.
        """
        self.check(settings, resume)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot create {self.path}: {error.strerror}") from error
        with self.locked():
            self.check(settings, resume)
            write_file(self.config, to_yaml(settings).encode())
            self._settings = settings
            kept = self.config, self.recording, self.checkpoints
            files = [path for path in self._outputs if path not in kept]
            guard = resuming.keeping_the_better(files, self.checkpoints / "earlier-results")
            with guard if resume and self.checkpoint.exists() else nullcontext():
                yield

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs and commands from writing to the folder."""
        try:
            lock = os.open(self.path, os.O_RDONLY)
        except OSError as error:
            raise InputError(f"cannot open {self.path}: {error.strerror}") from error
        try:
            self._lock(lock)
            yield
        finally:
            os.close(lock)

    def saved_state(self) -> State | None:
        """The checkpoint to resume from; None if there is neither that nor a result to lose."""
        state = self.checkpoint.load()
        resuming.check_checkpoint(self.path, state, self._results())
        self.check_input(state or {})
        if state is None:
            _log.warning("%s holds no whole checkpoint, so the run starts afresh.", self.path)
        return state

    def save_map(
        self, surfel_map: SurfelMap, to_user: Array, make_mesh: Callable[[], Mesh] | None = None
    ) -> Mesh:
        """Write splats, mesh and thumbnails, moved by the (4, 4) `to_user`.

        The mesh is the map's own, unless `make_mesh` is given. It is returned, not moved.
        """
        origin = local_origin(to_user[:3, 3])
        local = shift(-origin) @ to_user
        write_pieces(
            self.splats, lambda: (each.transformed(local) for each in surfel_map.pieces()), origin
        )
        self.evaluation.unlink(missing_ok=True)  # It was of the map that a resumed run replaces.
        mesh = (make_mesh or surfel_map.mesh)()
        if not len(mesh.triangles):
            cause = (
                "too little surface was seen" if len(surfel_map) else "no keyframe had valid depth"
            )
            _log.warning("%s is empty: %s.", self.mesh, cause)
        write_mesh(self.mesh, mesh, to_user)
        frames = (replace(frame, pose=to_user @ frame.pose) for frame in surfel_map.keyframes())
        write_thumbnails(self.thumbnails, frames, len(surfel_map.keyframe_poses()))
        if survey := surfel_map.survey():
            _write_arrays(self.changes, survey.transformed(to_user)._asdict())
        return mesh

    def save_record(
        self, record: Record, robot: Robot | None, to_user: Array, up: Array | None = None
    ) -> None:
        """Write the track and the history. `up` is a (3,) inner direction, by default z."""
        times, origin, is_inner = np.array(record.times), local_origin(to_user[:3, 3]), True
        cameras = np.reshape(record.poses, (-1, 4, 4))
        write_poses(self.trajectory, times, to_user @ cameras)
        if robot and robot.states_of(cameras) is None:
            inner = np.reshape(record.states, (-1, len(robot.state_names)))
            states = moved_states(robot, inner, state_motion(to_user))
            rows, is_inner = np.column_stack([times, states]), np.array_equal(states, inner)
            header = ",".join(("time", *robot.state_names))
            with atomic(self.states) as partial:
                np.savetxt(partial, rows, "%.6f", ",", header=header, comments="")
        upward = to_user[:3, :3] @ ((0, 0, 1) if up is None else up)
        _write_json(self.history, {"up": upward.tolist(), "horizons": record.history()})
        if origin.any() or not is_inner:
            self._facts |= {"format": FAR_FORMAT, "origin": origin.tolist()}
        if self._settings:
            largest = max((horizon.surfels for horizon in record.horizons), default=0)
            self._facts["surfel_cap_reached"] = bool(self._settings.surfels.is_full(largest))

    def save_evaluation(self, **arrays: Any) -> None:
        _write_arrays(self.evaluation, arrays)

    def save_metrics(self, metrics: Metrics) -> None:
        found = {"changes": self.read_changes().figures()} if self.changes.is_file() else {}
        _write_json(self.metrics, metrics | self._facts | found)

    def read_metrics(self) -> Metrics:
        """The content of `metrics.json`. A newer format is bad input."""
        if not self.metrics.is_file():
            raise InputError(f"{self.path} is not a finished run: it has no {self.metrics.name}")
        metrics = _read_json(self.metrics)
        check_format(metrics.get("format"), FAR_FORMAT, self.metrics)
        if metrics.get("format") not in (FORMAT, FAR_FORMAT):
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

    def placement(self, state: State) -> Array:
        """The (4, 4) motion from a checkpoint's inner frame to the user's. The track is in both."""
        to_user = read_poses(self.trajectory)[1][0] @ poses.invert(state["record.poses"][0])
        return np.where(np.abs(to_user - to_user.round()) < 1e-5, to_user.round(), to_user)

    def saved_surfels(self, state: State) -> State:
        """The surfel map's part of a checkpoint. A launch's is with the node that held the map."""
        if "stages.nodes" not in state:
            return unnest("stages.surfels", state)
        slot = "a" if str(state["stages.nodes"]) == "a" else "b"
        return Checkpoint(self.checkpoints / f"splat_mapper-{slot}").load() or {}

    def read_mesh(self) -> Mesh:
        """The content of `mesh.ply`. An empty one is bad input."""
        from trace_io.scenes.reading import read_parts  # Every node would wait for its trimesh.

        if not self.mesh.is_file():
            raise InputError(f"{self.path} has no {self.mesh.name}")
        part, *_ = read_parts(self.mesh)
        colors = np.rint(255 * np.broadcast_to(part.tint, part.vertices.shape)).astype(np.uint8)
        return Mesh(part.vertices, part.triangles, colors)

    def read_up(self) -> Array:
        """The (3,) unit direction that is up. A recording's is a guess, which its mesh corrects."""
        stated = self.read_history().get("up") if self.history.is_file() else None
        try:
            up = np.array((0, 0, 1) if stated is None else stated, np.float64).reshape(3)
        except (TypeError, ValueError):
            up = np.zeros(3)
        if not 0.5 < np.linalg.norm(up) < 2:
            raise InputError(f"{self.history}: up must be a direction, such as [0, 0, 1]")
        up /= np.linalg.norm(up)
        if self.metrics.is_file() and "layout" in self.read_metrics():
            with suppress(InputError):
                return levelled(up, self.read_mesh())
        return up

    def read_evaluation(self) -> dict[str, Array]:
        return _read_arrays(self.evaluation)

    def read_changes(self) -> Survey:
        arrays = _read_arrays(self.changes)
        try:
            return Survey(float(arrays.pop("spacing")), **arrays)
        except (KeyError, TypeError) as error:
            raise InputError(f"{self.changes} is not a list of changes: {error}") from error

    def _results(self) -> Metrics | None:
        """The metrics of the results here: empty for a map without any, None if there is no map."""
        if self.metrics.is_file():
            metrics = self.read_metrics()
            return None if metrics.get("surfels") == 0 else metrics
        return {} if self.splats.exists() or self.mesh.exists() else None

    def _lock(self, descriptor: int) -> None:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise InputError(f"another run is writing to {self.path}") from error
        except OSError:
            pass  # Some network file systems have no locks; `check` still guards finished runs.


def state_motion(to_user: Array) -> Array:
    """(4, 4) from the inner frame into that of `states.csv`: the user's, but z stays up."""
    return np.asarray(z_up(to_user[:3, 2]) @ to_user)


def moved_states(robot: Robot, states: Array, motion: Array) -> Array:
    """(N, D) states after a (4, 4) motion of their world."""
    return np.reshape([corrected(robot, state, motion) for state in states], states.shape)


def _write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with atomic(path) as partial:
        np.savez_compressed(partial, **arrays)


def _read_arrays(path: Path) -> dict[str, Array]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            if sum(entry.file_size for entry in archive.zip.infolist()) > _MAX_ARRAY_BYTES:
                raise ValueError("it unpacks to over 1 GiB")
            return dict(archive)
    except (OSError, ValueError, EOFError, MemoryError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot read {path}: {error}") from error


def _write_json(path: Path, content: dict[str, Any]) -> None:
    """Strict JSON: what is not a finite number was not measured, and becomes null."""
    plain = json.loads(json.dumps(content, default=np.generic.item), parse_constant=lambda _: None)
    write_file(path, json.dumps(plain, indent=2).encode() + b"\n")


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} does not hold a JSON object")
    return content
