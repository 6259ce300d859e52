"""When a run may be resumed, and how the results that it already has are kept from harm."""

import json
import logging
import math
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from trace_core.arrays import State
from trace_core.errors import InputError
from trace_mission import rules
from trace_mission.config import flatten
from trace_mission.settings import Settings

MESH_SETTINGS = "surfels.mesh_"  #: how their names start
#: A resumed run may differ from the original only in settings whose names start like these.
_MAY_CHANGE = (
    *("mission.budget", "mission.horizons", "mission.checkpoint_interval"),
    *("driver.", "evaluation.", "export.", "ros.", "surfels.resident_surfels", MESH_SETTINGS),
)
#: The stop reasons of results that were saved before their run had ended by itself.
_CUT_SHORT = rules.FAULT, rules.INTERRUPTED, "running"
_SAME_TIME = 1e-3  # seconds

_log = logging.getLogger(__name__)


def check_settings(
    path: Path, earlier: Settings, settings: Settings, results: dict[str, Any] | None
) -> None:
    """Refuse settings that make it another run, or a shorter one than its `results` are of."""
    before, now = (flatten(both.model_dump()) for both in (earlier, settings))
    for name, value in now.items():
        raised = name == "surfels.max_surfels" and value > before[name]
        if value != before[name] and not (raised or name.startswith(_MAY_CHANGE)):
            raise InputError(
                f"{path} holds another run: its {name} is {before[name]}, not {value}. "
                "Resume with the original settings, or choose another output folder."
            )
    results = results or {}
    for name, done in (("budget", _seconds(results)), ("horizons", results.get("horizons", 0))):
        limit, original = (both[f"mission.{name}"] or math.inf for both in (now, before))
        if limit < min(original, done):
            raise InputError(
                f"{path} holds a run that is already past --{name} {limit:g}, at {done:.4g}. "
                "Give more, or choose another output folder."
            )


def check_checkpoint(path: Path, state: State | None, results: dict[str, Any] | None) -> None:
    """Refuse to go back to the start, or behind the end of a finished run, over `results`.

    A run that was cut short is normally ahead of its checkpoint, and may go on from there.
    """
    if results is None:
        return
    if state is None:
        problem = "its checkpoint is missing or damaged"
    elif results and not _was_cut_short(results) and is_behind(state, results):
        problem = "its checkpoint is older than they are"
    else:
        return
    raise InputError(
        f"{path} holds results, but {problem}, so resuming would lose them. Put back the "
        "checkpoint that belongs to them, or start again in another output folder."
    )


@contextmanager
def keeping_the_better(files: list[Path], spare: Path) -> Iterator[None]:
    """Hold on to a run folder's `files` in `spare`, and put them back if poorer ones follow."""
    _settle(files, spare)  # A killed run leaves that undone.
    partial = spare.with_suffix(".partial")
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir()
    for file in filter(Path.is_file, files):
        duplicate(file, partial / file.name)
    partial.rename(spare)
    try:
        yield
    finally:
        _settle(files, spare)


def _settle(files: list[Path], spare: Path) -> None:
    """Leave the better results in place, and remove `spare`. It can be repeated after a kill."""
    if not spare.is_dir():
        return
    folder = files[0].parent
    if _is_poorer(folder, spare):
        # The files that `_is_poorer` reads go last.
        for file in sorted(files, key=lambda f: (f.name == "metrics.json", f.name == "splats.ply")):
            file.unlink(missing_ok=True)
            if (spare / file.name).is_file():
                duplicate(spare / file.name, file)
        _log.warning("This run added nothing to the results in %s, so they are kept.", folder)
    shutil.rmtree(spare.rename(spare.with_suffix(".partial")))


def _is_poorer(folder: Path, earlier: Path) -> bool:
    """Whether results were cut short before the earlier ones' end, or only lost scores."""
    new, old = _metrics(folder), _metrics(earlier)
    if not new:
        return bool(old)
    if not old:  # A map that was saved without its metrics.
        return _was_cut_short(new) and _size(folder / "splats.ply") < _size(earlier / "splats.ply")
    if abs(_seconds(new) - _seconds(old)) < _SAME_TIME:
        return _scored_views(new) < _scored_views(old)
    return _was_cut_short(new) and _seconds(new) < _seconds(old)


def is_behind(state: State, results: dict[str, Any]) -> bool:
    """Whether a checkpoint's `state` is older than the `results`."""
    accounts = "plan", "map", "move", "owed_map"
    saved = sum(float(state.get(f"clock.{account}", 0)) for account in accounts)
    return saved < _seconds(results) - _SAME_TIME


def _was_cut_short(results: dict[str, Any]) -> bool:
    return str(results.get("stop_reason")).startswith(_CUT_SHORT)


def _seconds(results: dict[str, Any]) -> float:
    return float(results.get("seconds", {}).get("mission", 0))


def _scored_views(results: dict[str, Any]) -> int:
    return int(results.get("test_views") or results.get("views") or 0)


def _metrics(folder: Path) -> dict[str, Any]:
    path = folder / "metrics.json"
    return json.loads(path.read_bytes()) if path.is_file() else {}


def _size(file: Path) -> int:
    return file.stat().st_size if file.is_file() else 0


def duplicate(source: Path, target: Path) -> None:
    """A hard link costs no space, and is safe because results are replaced, never rewritten."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)
