"""One simulated mission, from its settings to its run folder."""

import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import numpy as np

from trace_core.errors import MissionFault, TraceError
from trace_core.robots.base import Robot
from trace_mapping.memory import check_memory
from trace_mapping.warm_up import warm_up as warm_up_mapping
from trace_mission import rules
from trace_mission.loop import Loop
from trace_mission.progress import Reporter, describe
from trace_mission.results import conclude, summary
from trace_mission.robots import make_robot
from trace_mission.run_folder import Metrics, RunFolder
from trace_mission.runtime import interrupts
from trace_mission.scoring import Scorer, opened_world
from trace_mission.settings import Settings
from trace_mission.simulation import Simulation
from trace_mission.view import LiveView
from trace_planner.warm_up import warm_up as warm_up_planner

#: Called after each horizon, off the clock.
Observer = Callable[[Simulation], None]

#: How many times in a mission the map's quality is measured for the report.
_PROBES = 10

_log = logging.getLogger(__name__)


def run_mission(
    settings: Settings,
    out: str | Path,
    *,
    resume: bool = False,
    robot: Robot | None = None,
    view: bool = False,
    keep_map: bool = True,
    progress: Reporter = lambda share, text: None,
    observers: Sequence[Observer] = (),
) -> Metrics:
    """Explore `settings.mission.scene`, write the run folder `out` and return its metrics.

    Ctrl-C and SIGTERM end the mission early. It is saved, but not scored.

    Args:
        robot: one's own robot, in place of the one that the settings name.
        view: show the mission in Rerun.
        keep_map: False leaves out splats, meshes and report, as sweeps do.

    Raises:
        InputError: before anything is written.
        MissionFault: after saving what there is.
    """
    folder = RunFolder(out)
    folder.check(settings, resume)
    robot = robot or make_robot(settings)
    with ExitStack() as stack:
        world = stack.enter_context(opened_world(settings, robot))
        check_memory(world.box, world.camera, settings.voxels, settings.surfels)
        simulation, scorer = Simulation(settings, world, robot), Scorer(settings, world, robot)
        live = [LiveView(simulation, folder.recording)] if view else []
        watching = [
            _QualityProbe(scorer),
            lambda _: progress(*describe(settings.mission, simulation.record)),
            *live,
            *observers,
        ]
        loop = Loop(
            settings.mission,
            simulation,
            folder.checkpoint,
            simulation.interrupt,
            [partial(observer, simulation) for observer in watching],
        )
        if resume:
            _resume(loop, folder)
        stack.enter_context(folder.claim(settings, resume))
        progress(0.0, "loading kernels; the first run compiles them")
        if settings.mission.clock == "measured":
            warm_up_mapping(settings.surfels.method)
            warm_up_planner()
        for viewer in live:
            stack.enter_context(viewer)
        return _run_and_save(loop, simulation, scorer, folder, keep_map, progress)


def _resume(loop: Loop, folder: RunFolder) -> None:
    if state := folder.checkpoint.load():
        loop.restore(state)
    else:
        _log.warning("%s holds no whole checkpoint, so the mission starts afresh.", folder.path)


def _run_and_save(
    loop: Loop,
    simulation: Simulation,
    scorer: Scorer,
    folder: RunFolder,
    keep_map: bool,
    progress: Reporter,
) -> Metrics:
    record, world, surfels = simulation.record, simulation.world, simulation.surfels
    with interrupts(simulation.interrupt):
        fault = None
        try:
            reason = loop.run()
        except Exception as error:  # Whatever went wrong, the map so far is worth keeping.
            fault, reason = error, f"{rules.FAULT}: {error or type(error).__name__}"
        progress(1.0, "saving")
        metrics = summary(record, simulation.clock, reason, surfels.backend)
        metrics["scene"] = simulation.settings.mission.scene
        try:
            folder.save_record(record, simulation.robot, world.to_user)
            mesh = folder.save_map(surfels, world.to_user) if keep_map else surfels.mesh()
            if keep_map and world.generated:
                world.scene.mesh().transformed(world.to_user).write(folder.scene)
            if keep_map:
                folder.save_metrics(metrics)
        except MissionFault as error:
            raise (MissionFault(f"{fault} Then: {error}") if fault else error) from error

    # Everything is saved, so from here on Ctrl-C only skips the scoring.
    if not (fault or simulation.interrupt.is_set()):
        with suppress(KeyboardInterrupt):
            progress(1.0, "scoring")
            track = np.array(record.times), np.array(record.states)
            metrics |= scorer.score(folder, surfels, mesh, *track)
    metrics["seconds"]["wall"] = simulation.clock.wall
    metrics = conclude(folder, metrics, report=keep_map)
    if isinstance(fault, TraceError):
        raise type(fault)(f"{fault} The map so far is saved in {folder.path}.") from fault
    if fault:
        raise fault
    return metrics


class _QualityProbe:
    """Notes the PSNR on a few test views after each tenth of the mission, and at its end."""

    def __init__(self, scorer: Scorer) -> None:
        self._scorer = scorer
        self._done = -1

    def __call__(self, simulation: Simulation) -> None:
        settings, record, now = simulation.settings, simulation.record, simulation.clock.now
        tenths = int(_PROBES * rules.share_done(settings.mission, now, record.count))
        if settings.evaluation.views and tenths > self._done and not simulation.interrupt.is_set():
            self._done = tenths
            record.horizons[-1].psnr = self._scorer.views.probe(simulation.surfels)
