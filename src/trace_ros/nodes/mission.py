"""The `mission` node: horizons, the budget, the services and the run folder."""

import threading
import time
from contextlib import suppress

import numpy as np
from nav_msgs.msg import Path
from std_msgs.msg import Float32

from trace_core.errors import InputError, MissionFault, TraceError
from trace_io.mesh_file import write_mesh
from trace_mission import progress, results, rules
from trace_mission.homing import home_metrics
from trace_mission.loop import Loop
from trace_mission.run_folder import Metrics, RunFolder
from trace_ros import requests, topics
from trace_ros.launching.description import Launch
from trace_ros.node import BEAT, TraceNode
from trace_ros.operating.homecoming import Homecoming
from trace_ros.operating.markers import OrderMarkers
from trace_ros.operating.picks import Picks
from trace_ros.operating.services import Services
from trace_ros.operating.speed import SpeedLimits
from trace_ros.preflight import Finding
from trace_ros.protocol import Identity
from trace_ros.stages import PLANNER, SPLATS, VOXELS, CarriedStages, NodeStages, ReplayStages
from trace_ros.supervisor import Supervisor
from trace_ros.wire import messages

_END_OF_RECORDING = "end of recording"
_MAX_SHOWN_POSES = 500
_CHECK_PERIOD = 0.5
_AUTOSTART_SECONDS = 20.0  #: for which an automatic start waits for the check to pass


class MissionNode(TraceNode):
    """Runs the loop over the other nodes. `interrupt` is set by a signal or by /trace/stop."""

    def __init__(self, launch: Launch, interrupt: threading.Event, identity: Identity) -> None:
        super().__init__("mission", launch.settings.ros, identity)
        self._launch, self._interrupt = launch, interrupt
        self._folder = RunFolder(launch.out)
        self._supervisor = Supervisor(self, launch.workers, interrupt)
        kind = {"replay": ReplayStages, "live": CarriedStages}.get(launch.mode, NodeStages)
        self._stages = kind(self, self._supervisor, launch, self._hold)
        self._checks_first = launch.hardware and self.ros.check
        self._findings = [Finding("check", "it has not finished")] * self._checks_first
        self._travelled = self.create_publisher(Path, topics.TRAVELLED, topics.LATEST)
        self._mapped = self.create_publisher(Float32, topics.MAPPED, topics.LATEST)
        self._controls = Services(self, self._supervisor, launch, interrupt, self._refusal)
        self._controls.started = launch.autostart and not self._checks_first
        if PLANNER in launch.workers:
            orders = self._stages.orders
            SpeedLimits(self, launch.robot)
            Homecoming(self, orders, launch.settings.mission)
            OrderMarkers(self, orders, launch, Picks(self, orders))
        self._enter("starting")

    def serve(self) -> None:
        """Run one mission. A fault is raised after what there is has been saved."""
        launch, folder = self._launch, self._folder
        mission = launch.settings.mission
        self._stages.checkpoints.own = folder.checkpoint
        loop = Loop(
            mission,
            self._stages,
            self._stages.checkpoints,
            self._interrupt,
            [self._observe],
            is_full=launch.settings.surfels.is_full,
            orders=self._stages.orders if PLANNER in launch.workers else None,
        )
        try:
            folder.check(launch.settings, launch.resume)
            self._supervisor.wait_until_ready()  # A scene that cannot be read is named only once.
            if launch.mode == "sim":
                from trace_sim_bridge.sources import fingerprint

                folder.bind(fingerprint(mission.scene))
            if launch.resume and (state := folder.saved_state()):
                loop.restore(state)
            self._await_start()
            self._stages.open()
            if self._stages.seeks_place:
                self._find_place()
            with folder.claim(launch.settings, launch.resume):
                self._supervisor.begun = True
                self._run(loop)
        except KeyboardInterrupt:
            self.get_logger().info("stopped before the mission began; nothing was written")
        except TraceError as error:
            self.complain("fault", str(error), fatal=True)
            raise
        finally:
            self._supervisor.dismiss()

    def _await_start(self) -> None:
        began, automatic, services = time.monotonic(), self._launch.autostart, self._controls
        period = _CHECK_PERIOD if self._checks_first else BEAT
        if not automatic:
            self._enter("ready")
            self.get_logger().info("ready: call /trace/start")
        while not self.wait(lambda: services.started, period):
            self._supervisor.check()
            if self._checks_first:
                waited = time.monotonic() - began
                self._check_robot(aloud=waited > self.ros.silence)
                services.started |= automatic and not self._refusal()
                if automatic and not services.started and waited > _AUTOSTART_SECONDS:
                    raise InputError(self._refusal())
        self._supervisor.check()

    def _check_robot(self, aloud: bool) -> None:
        """Ask camera and robot what speaks against a start. What does is named, if `aloud`."""
        request = requests.Check(self._launch.settings.driver.frame_timeout)
        roles = VOXELS, self._launch.executor_role
        found = [each for role in roles for each in self._supervisor.ask(role, request)]
        texts = {each.topic: f"{each.topic}: {each.text}" for each in found if aloud}
        for topic in {each.topic for each in self._findings} | texts.keys():
            self.complain(f"check of {topic}", texts.get(topic))
        self._findings = found
        self.figures["check"] = "failed" if self._refusal() else "passed"

    def _refusal(self) -> str | None:
        """The failures of the check before the start, if it has any."""
        failures = ". ".join(f"{each.topic}: {each.text}" for each in self._findings if each.fails)
        return f"the check before the start fails. {failures}" if failures else None

    def _find_place(self) -> None:
        """The folder is not yet claimed, so a mission that is not found leaves nothing behind."""
        self._set_off()
        self.figures["progress"] = text = "looking for the camera in the earlier map"
        self.get_logger().info(text)
        self._stages.find_place()
        self.get_logger().info("found the camera in the earlier map")

    def _set_off(self) -> None:
        self._enter("running")
        for finding in self._findings:
            self.complain(f"check of {finding.topic}", None)

    def _run(self, loop: Loop) -> None:
        self._set_off()
        fault: Exception | None = None
        try:
            reason = loop.run()
            self._stages.checkpoints.commit()
            self._supervisor.check()
        except Exception as error:  # Whatever went wrong, the map so far is worth keeping.
            fault, reason = error, f"{rules.FAULT}: {error}"
            self.complain("fault", str(error), fatal=True)
        if self._launch.mode == "replay" and reason == rules.NOTHING_REACHABLE:
            reason = _END_OF_RECORDING
        self._supervisor.end()
        self._enter("saving")
        self._stages.close()
        metrics, unsaved = self._write(reason, last=True)
        self._supervisor.dismiss()
        if self._launch.mode == "sim":
            metrics |= self._score(not (fault or unsaved or self._interrupt.is_set()))
        metrics["seconds"]["wall"] = self._stages.clock.wall
        results.conclude(self._folder, metrics)
        saved = unsaved or f"The map is saved in {self._folder.path}."
        if isinstance(fault, TraceError):
            raise type(fault)(f"{str(fault).rstrip('.')}. {saved}") from fault
        if fault or unsaved:
            raise fault or MissionFault(saved)
        self.get_logger().info(f"The mission has ended: {reason}. {saved}")

    def _write(self, reason: str, last: bool) -> tuple[Metrics, str | None]:
        """Write map, track and figures. Returns the figures, and why there is no map if none."""
        stages, folder = self._stages, self._folder
        with suppress(MissionFault):  # The map matters more than a checkpoint.
            stages.checkpoints.commit()
        totals = self._supervisor.call(SPLATS, requests.Save(last))
        backend = (totals or stages.surfels.totals).backend
        metrics = results.summary(stages.record, stages.clock, reason, backend)
        if totals:
            metrics |= {"surfels": totals.surfels, "training_views": totals.training_views}
        metrics |= home_metrics(self._launch.settings.mission, stages, stages.orders)
        if stages.tracking.report:
            metrics["tracking"] = stages.tracking.report
        if self._launch.simulator and self._launch.settings.sim.person:
            metrics |= self._supervisor.call("sim_bridge", requests.Contacts()) or {}
        if stages.arrival:
            metrics["from"] = stages.arrival.figures
        up = stages.arrival.up if stages.arrival else None
        folder.save_record(stages.record, stages.robot, stages.to_user, up)
        folder.save_metrics(metrics)
        unsaved = None
        if not totals:
            cause = self._supervisor.fault_of(SPLATS)
            unsaved = f"No map was saved ({SPLATS}: {cause}); resume:=true takes up the checkpoint."
        while self._controls.saves:
            self._controls.saves.pop().set_result(unsaved)
        return metrics, unsaved

    def _score(self, whole: bool) -> Metrics:
        """Add what needs the true scene, which no other node but the simulator has seen."""
        from trace_mission.scoring import opened_world, score_saved

        settings, folder = self._launch.settings, self._folder
        self._enter("scoring")
        if self._stages.site.generated:
            with opened_world(settings, self._stages.robot) as world:
                write_mesh(folder.scene, world.scene.mesh().transformed(self._stages.to_user))
        return score_saved(folder, settings) if whole else {"scene": settings.mission.scene}

    def _observe(self) -> None:
        """After each horizon: show the progress, and save or pause if that was asked for."""
        record = self._stages.record
        _, text = progress.describe(self._launch.settings.mission, record)
        self.figures["progress"] = text
        if (mapped := record.horizons[-1].mapped) is not None:
            self.figures["mapped"] = round(mapped, 3)
            self._mapped.publish(Float32(data=mapped))
        self.get_logger().info(text, throttle_duration_sec=2.0)
        if self._travelled.get_subscription_count():
            shown = record.poses[:: len(record.poses) // _MAX_SHOWN_POSES + 1] + record.poses[-1:]
            self._travelled.publish(messages.path_message(messages.header(0), np.array(shown)))
        if self._controls.saves:
            self._write("running", last=False)
        self._stages.wait_out_pause()

    def _hold(self) -> bool:
        """Wait while the mission is paused, and save when asked to. False if it has not been."""
        services, supervisor = self._controls, self._supervisor
        with self.locked():
            was_paused, services.was_paused = services.was_paused, False
        while services.paused and not supervisor.halting:
            was_paused = True
            if services.saves:
                self._write("running", last=False)
            self.wait(lambda: services.saves or not services.paused, BEAT)
        supervisor.check()
        return was_paused

    def _enter(self, phase: str) -> None:
        self.figures["phase"] = phase
        self.announce(phase=phase)
