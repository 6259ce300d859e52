"""The figures that every kind of run reports."""

from trace_mission.clock import Clock
from trace_mission.record import Record
from trace_mission.report import write_report
from trace_mission.run_folder import FORMAT, Metrics, RunFolder

_SCORES = (
    *("psnr", "psnr_median", "ssim", "lpips", "depth_l1_m"),
    *("completion", "accuracy_m", "chamfer_m", "min_clearance_m", "collisions"),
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
