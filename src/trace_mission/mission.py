"""One simulated mission, from its settings to its run folder."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from trace_core.errors import require
from trace_core.mesh import Mesh
from trace_core.robot import Robot
from trace_io.files import unused_name
from trace_io.mesh_file import write_mesh
from trace_mapping.memory import check_memory
from trace_mapping.warm_up import warm_up as warm_up_mapping
from trace_mission import rules
from trace_mission.homing import home_metrics
from trace_mission.loop import Loop
from trace_mission.progress import Reporter, describe
from trace_mission.results import carry_out, summary
from trace_mission.robots import make_robot
from trace_mission.run_folder import Metrics, RunFolder
from trace_mission.scoring import Scorer, opened_world
from trace_mission.settings import Settings
from trace_mission.simulation import Simulation
from trace_mission.view import LiveView
from trace_planner.warm_up import warm_up as warm_up_planner
from trace_sim_bridge.sources import fingerprint

#: Called after each horizon, off the clock.
Observer = Callable[[Simulation], None]

#: How many times in a mission the map's quality is measured for the report.
_PROBES = 10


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
        InputError: before anything is written; also if the robot is not found in the map of
            `mission.from_run`.
        MissionFault: after saving what there is.
    """
    folder = RunFolder(out)
    folder.check(settings, resume)
    if view:
        require("rerun", "view")
    robot = robot or make_robot(settings)
    with ExitStack() as stack:
        world = stack.enter_context(opened_world(settings, robot))
        check_memory(world.box, world.camera, settings.voxels, settings.surfels)
        simulation, scorer = Simulation(settings, world, robot), Scorer(settings, world, robot)
        live = [LiveView(simulation, unused_name(folder.recording))] if view else []
        watching: list[Observer] = [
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
            is_full=settings.surfels.is_full,
            orders=simulation.orders,
        )
        folder.bind(fingerprint(settings.mission.scene))
        if resume and (state := folder.saved_state()):
            loop.restore(state)
            del state  # It is as large as the map.
        progress(0.0, "loading kernels; the first run compiles them")
        if settings.mission.clock == "measured":
            warm_up_mapping(settings.surfels.method)
            warm_up_planner()
        if settings.mission.from_run:
            progress(0.0, "looking for the robot in the earlier map")
            simulation.find_place()
            scorer.to_user = simulation.world.to_user

        stack.enter_context(folder.claim(settings, resume))
        for viewer in live:
            stack.enter_context(viewer)
        ending = _Ending(simulation, scorer, folder, keep_map)
        return carry_out(
            loop.run,
            ending.save,
            ending.score,
            folder=folder,
            clock=simulation.clock,
            interrupt=simulation.interrupt,
            progress=progress,
            report=keep_map,
        )


class _Ending:
    """Saves and scores a simulation, which is meshed once for both."""

    def __init__(
        self, simulation: Simulation, scorer: Scorer, folder: RunFolder, keep_map: bool
    ) -> None:
        self._simulation, self._scorer = simulation, scorer
        self._folder, self._keep_map = folder, keep_map
        self._mesh: Mesh | None = None

    def save(self, stop_reason: str) -> Metrics:
        simulation, folder, world = self._simulation, self._folder, self._simulation.world
        record, surfels = simulation.record, simulation.surfels
        folder.save_record(record, simulation.robot, world.to_user)
        if self._keep_map:
            self._mesh = folder.save_map(surfels, world.to_user)
            if world.generated:
                write_mesh(folder.scene, world.scene.mesh().transformed(world.to_user))
        metrics = summary(record, simulation.clock, stop_reason, surfels.backend)
        metrics |= home_metrics(simulation.settings.mission, simulation, simulation.orders)
        if tracking := simulation.pipeline.frontend.report():
            metrics["tracking"] = tracking
        if simulation.arrival:
            metrics["from"] = simulation.arrival.figures
        return metrics | simulation.rig.report() | {"scene": simulation.settings.mission.scene}

    def score(self) -> Metrics:
        record, surfels = self._simulation.record, self._simulation.surfels
        track = np.array(record.times), np.array(record.states)
        scores_map = self._simulation.settings.evaluation.views > 0
        mesh = (self._mesh or surfels.mesh()) if scores_map else None
        scores = self._scorer.score(self._folder, surfels, mesh, *track)
        self._mesh = mesh = None  # What follows needs the memory.
        surfels.vacate()
        if ergodic := self._scorer.note_ergodicity(record):
            self._folder.save_record(record, self._simulation.robot, self._scorer.to_user)
        return scores | ergodic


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
            record.horizons[-1].psnr = self._scorer.probe(simulation.surfels)
