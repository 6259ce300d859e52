"""How every kind of run ends: its figures, and the order of saving, scoring and reporting."""

import threading
from collections.abc import Callable
from contextlib import suppress

from trace_core.errors import MissionFault, TraceError
from trace_core.progress import Reporter
from trace_eval.report import write_report
from trace_mission import rules
from trace_mission.clock import Clock
from trace_mission.record import Record
from trace_mission.run_folder import FORMAT, Metrics, RunFolder
from trace_mission.runtime import interrupts

_SCORES = (
    *("psnr", "psnr_median", "ssim", "lpips", "depth_l1_m"),
    *("completion", "accuracy_m", "chamfer_m", "ergodic_metric"),
    *("min_clearance_m", "collisions"),
)


def summary(record: Record, clock: Clock, stop_reason: str, backend: str) -> Metrics:
    """The content of `metrics.json`, with null for every score that needs the truth."""
    horizons = record.horizons
    path, turning = record.travelled()
    planned = sum(horizon.planned_s for horizon in horizons)
    refused = sum(horizon.refused_s for horizon in horizons)
    return {
        "format": FORMAT,
        **dict.fromkeys(_SCORES),
        "path_m": path,
        "turning_rad": turning,
        "refused_share": refused / planned if planned else None,
        "horizons": record.count,
        "surfels": int(horizons[-1].surfels) if horizons else 0,
        "training_views": float(horizons[-1].training_views) if horizons else 0.0,
        "stop_reason": stop_reason,
        "backend": backend,
        "seconds": {"mission": clock.now, **clock.seconds, "wall": clock.wall},
    }


def conclude(folder: RunFolder, metrics: Metrics, report: bool = True) -> Metrics:
    """Write `metrics.json` and the report. Returns the metrics as they stand in the file."""
    folder.save_metrics(metrics)
    if report:
        write_report(folder.path)
    return folder.read_metrics()


def carry_out(
    work: Callable[[], str],
    save: Callable[[str], Metrics],
    score: Callable[[], Metrics],
    *,
    folder: RunFolder,
    clock: Clock,
    interrupt: threading.Event,
    progress: Reporter,
    report: bool = True,
) -> Metrics:
    """Do the `work`, `save` it however it ends, and `score` it if it ended by itself.

    `work` returns its stop reason, and must end soon after Ctrl-C or SIGTERM sets `interrupt`.
    `save` takes that reason and returns the summary. A fault is raised again after saving.
    """
    fault = None
    with interrupts(interrupt):
        try:
            reason = work()
        except Exception as error:  # Whatever went wrong, the map so far is worth keeping.
            fault, reason = error, f"{rules.FAULT}: {str(error) or type(error).__name__}"
        progress(1.0, "saving")
        try:
            metrics = save(reason)
            if report:
                folder.save_metrics(metrics)
        except MissionFault as error:
            if fault:
                raise MissionFault(f"{fault} Saving failed too: {error}") from fault
            raise

    # Everything is saved, so from here on Ctrl-C only skips the scoring.
    if not (fault or interrupt.is_set()):
        with suppress(KeyboardInterrupt):
            progress(1.0, "scoring")
            metrics |= score()
    metrics["seconds"]["wall"] = clock.wall
    if report:
        progress(1.0, "writing the report")
    metrics = conclude(folder, metrics, report)
    if isinstance(fault, TraceError):
        cause = str(fault).rstrip(".")
        raise MissionFault(f"{cause}. The map so far is saved in {folder.path}.") from fault
    if fault:
        raise fault
    return metrics
