"""Planners by name: the built-in ones, and those that other packages register.

A package registers a planner under the entry-point group `trace_recon.planners`. The entry point
is a callable like `make_planner`: (settings, robot, camera, seed) -> Planner.
"""

from __future__ import annotations

from importlib.metadata import entry_points
from typing import TYPE_CHECKING, Any

from trace_core.errors import InputError
from trace_planner.baselines.settings import NAMES as _BASELINES
from trace_planner.settings import PlannerSettings

if TYPE_CHECKING:
    from trace_core.camera import Camera
    from trace_core.robot import Robot
    from trace_core.snapshot import Planner

ENTRY_POINTS = "trace_recon.planners"

#: The published planner and its ablations, each with the settings that it overrides.
_PAPER_FAMILY: dict[str, dict[str, float]] = {
    "trace-paper": {},
    "kernel-es": {"depletion": 0.0},
    "kernel-es-nogaze": {"depletion": 0.0, "gaze_weight": 0.0},
}


class _PlugIn:
    """A registered planner, whose documented name for `state_dict` is `state`."""

    def __init__(self, planner: Any) -> None:
        self._planner = planner

    def __getattr__(self, name: str) -> Any:
        return getattr(self._planner, "state" if name == "state_dict" else name)


def planner_names() -> list[str]:
    """Every name that `make_planner` accepts. A registered name cannot replace a built-in one."""
    built_in = ["trace", "coverage", *_PAPER_FAMILY, *_BASELINES]
    return built_in + sorted(entry_points(group=ENTRY_POINTS).names - set(built_in))


def make_planner(settings: PlannerSettings, robot: Robot, camera: Camera, seed: int) -> Planner:
    """The planner called `settings.name`. Only its own libraries are imported."""
    planner = _build(settings, robot, camera, seed)
    if settings.start_up:
        from trace_planner.start_up import WithStartUp

        return WithStartUp(planner, robot)
    return planner


def _build(settings: PlannerSettings, robot: Robot, camera: Camera, seed: int) -> Planner:
    name = settings.name
    if name in ("trace", "coverage"):
        from trace_planner.trace.planner import CoveragePlanner, TracePlanner

        return (TracePlanner if name == "trace" else CoveragePlanner)(
            settings.trace, robot, camera, seed
        )
    if name == "calibration":  # It explores nothing, and so is not among the names.
        from trace_planner.calibration import CalibrationPlanner

        return CalibrationPlanner(robot, camera, seed)
    if name in _PAPER_FAMILY:
        from trace_planner.paper.planner import PaperPlanner

        return PaperPlanner(settings.paper.model_copy(update=_PAPER_FAMILY[name]), robot, seed)
    if name in _BASELINES:
        from trace_planner.baselines import catalogue

        return catalogue.build(name, settings.baselines, robot, camera, seed)
    for entry in entry_points(group=ENTRY_POINTS, name=name):
        try:
            factory = entry.load()
        except (ImportError, AttributeError) as error:
            raise InputError(
                f"planner {name!r} is registered as {entry.value}, which cannot be loaded: {error}"
            ) from error
        return _PlugIn(factory(settings, robot, camera, seed))
    raise InputError(f"unknown planner {name!r}; choose one of {', '.join(planner_names())}")
