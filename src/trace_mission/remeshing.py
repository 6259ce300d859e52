"""Making a finished run's mesh again, with other settings."""

import logging
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml

from trace_core.arrays import State, unnest
from trace_core.errors import InputError
from trace_core.mesh import Mesh
from trace_io.files import unused_name, write_file
from trace_io.mesh_file import write_mesh
from trace_io.origin import shift
from trace_mapping.memory import check_remeshing
from trace_mapping.settings import SurfelSettings
from trace_mapping.surfel_map import SurfelMap
from trace_mission import resuming
from trace_mission.config import Layer, flatten, read_yaml
from trace_mission.recordings.fusing import fuse_recordings
from trace_mission.recordings.mapping import reopen, sources_of
from trace_mission.rendering import load_map
from trace_mission.results import conclude
from trace_mission.run_folder import Metrics, RunFolder
from trace_mission.runtime import interrupts
from trace_mission.scoring import rescore
from trace_mission.settings import Settings

_MESH_SCORES = "completion", "accuracy_m", "chamfer_m"

_log = logging.getLogger(__name__)


def remesh(path: Path, settings: Settings, sources: Sequence[Path] = ()) -> Mesh:
    """Replace a run's mesh, and its scores, settings and report with it. Returns the new mesh.

    `sources` are where the run's recordings are now. Nothing is replaced until all is ready.
    """
    folder = RunFolder(path)
    metrics = folder.read_metrics()
    changes = _changes(folder, settings)
    if sources and "layout" not in metrics:
        raise InputError(f"--source is for a run of `trace-recon map`, which {path} is not")
    with folder.locked():
        if folder.mesh.is_file():
            before = folder.read_settings().surfels.mesh_voxel
            check_remeshing(folder.mesh.stat().st_size, before, settings.surfels.mesh_voxel)
        mesh, whole = _make(folder, metrics, settings, sources)
        if not len(mesh.triangles):
            raise InputError(f"these settings give an empty mesh, so {path} is left as it was")
        with TemporaryDirectory(prefix=".mesh-", dir=path) as scratch:
            staged = RunFolder(Path(scratch) / path.resolve().name)  # The report shows its name.
            staged.path.mkdir()
            for file in filter(Path.is_file, path.iterdir()):
                resuming.duplicate(file, staged.path / file.name)
            write_mesh(staged.mesh, mesh)
            _note(staged, changes)
            _score(staged, metrics, settings)
            with interrupts():
                if not whole and folder.mesh.is_file():
                    kept = folder.mesh.rename(unused_name(path / "mesh-earlier.ply"))
                    _log.warning("The earlier mesh had more frames, and is kept as %s.", kept)
                for file in staged.path.iterdir():
                    file.replace(path / file.name)
    return mesh


def _changes(folder: RunFolder, settings: Settings) -> Layer:
    """The mesh's settings that differ from the run's. Those that shaped the map cannot."""
    before, now = (flatten(each.model_dump()) for each in (folder.read_settings(), settings))
    changes = {name: value for name, value in now.items() if value != before[name]}
    changes.pop("surfels.resident_surfels", None)  # It shapes nothing, and `map` sets its own.
    for name in changes:
        if not name.startswith(resuming.MESH_SETTINGS):
            allowed = ", ".join(each for each in now if each.startswith(resuming.MESH_SETTINGS))
            raise InputError(f"{name} is not a setting of the mesh. Those are {allowed}.")
    return changes


def _make(
    folder: RunFolder, metrics: Metrics, settings: Settings, sources: Sequence[Path]
) -> tuple[Mesh, bool]:
    """The mesh in the user's coordinates, and whether all that the run saw was at hand."""
    surfels = settings.surfels
    if metrics.get("coarsening", 1) > 1:  # Such surfels stand too far off the surface.
        surfels = surfels.model_copy(update={"mesh_from_depth": True})
    if not (surfels.mesh_from_depth or surfels.method == "paper"):
        saved = load_map(folder.path, settings)
        return saved.mesh().transformed(shift(saved.origin)), True
    state = folder.checkpoint.load()
    if not state:
        raise InputError(
            f"{folder.checkpoints} holds no whole checkpoint, which has the poses and keyframes "
            "that this mesh is fused from"
        )
    whole = not resuming.is_behind(state, metrics)
    if surfels.mesh_from_depth and "layout" in metrics:
        stated = sources_of(metrics)
        if sources and len(sources) != max(len(stated), 1):
            raise InputError(
                f"give --source once for each of the run's recordings, in their order: "
                f"{', '.join(map(str, stated))}"
            )
        missing = [str(each) for each in stated if not each.exists()]
        if sources or (stated and not missing):
            recordings = reopen(sources or stated, folder, state, settings)
            extended = _saved_map(state, surfels) if settings.mission.from_run else None
            del state
            mesh = fuse_recordings(recordings, settings, extended)
            return mesh.transformed(recordings.to_user), True
        where = " or ".join(missing) or "hand"
        _log.warning("The recording is not at %s (see --source). Fusing its keyframes.", where)
        whole = False
    surfel_map, to_user = _saved_map(state, surfels), folder.placement(state)
    del state
    return surfel_map.mesh().transformed(to_user), whole


def _saved_map(state: State, settings: SurfelSettings) -> SurfelMap:
    surfel_map = SurfelMap(settings)
    surfel_map.restore(unnest("stages.surfels", state))
    return surfel_map


def _note(folder: RunFolder, changes: Layer) -> None:
    """Put changed settings of the group `surfels` in `config.yaml`, and leave the rest as it is."""
    if changes:
        stored = dict(read_yaml(folder.config))
        changed = {name.removeprefix("surfels."): value for name, value in changes.items()}
        stored["surfels"] = stored.get("surfels", {}) | changed
        text = yaml.safe_dump(stored, sort_keys=False, allow_unicode=True)
        write_file(folder.config, text.encode())


def _score(folder: RunFolder, metrics: Metrics, settings: Settings) -> None:
    """Renew metrics and report. Scores of the old mesh become null if the scene is not at hand."""
    if all(metrics.get(name) is None for name in _MESH_SCORES):
        conclude(folder, metrics)
        return
    views = max(metrics.get("test_views", 0), settings.evaluation.views)
    evaluation = settings.evaluation.model_copy(update={"views": views})
    try:
        rescore(folder.path, settings.model_copy(update={"evaluation": evaluation}))
    except InputError as error:
        _log.warning("The new mesh is not scored: %s", error)
        earlier = folder.metrics.read_bytes()
        write_file(unused_name(folder.path / "metrics-earlier.json"), earlier)
        if folder.evaluation.is_file():
            arrays = folder.read_evaluation()
            folder.save_evaluation(**{k: v for k, v in arrays.items() if not k.endswith("seen")})
        conclude(folder, metrics | dict.fromkeys(_MESH_SCORES))
