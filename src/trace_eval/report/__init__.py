"""report.html: one page that needs no network, for a run or a sweep."""

from pathlib import Path


def write_report(run: Path) -> None:
    """Write a run folder's `report.html` from the other files in it."""
    from trace_eval.report.run import write_run_report

    write_run_report(Path(run))
