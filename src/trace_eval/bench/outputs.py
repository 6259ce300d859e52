"""The files that sum up a sweep: CSV, Markdown, plots and the report."""

import csv
import io
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from trace_eval.bench import plots, tables
from trace_eval.bench.protocols import Job, Protocol
from trace_eval.bench.results import Result, Results
from trace_eval.report.page import Measure, Plot, Section, Table, write_page
from trace_io.files import write_file


def write_outputs(out: Path, protocol: Protocol, jobs: list[Job]) -> int:
    """Sum up the runs that `out` holds. Returns how many of them failed."""
    results = Results(Result.read(job, out) for job in jobs)
    write_file(out / "runs.csv", _csv(tables.run_rows(results)))
    write_file(out / "summary.csv", _csv(tables.summary_rows(results)))
    write_file(out / "quality.csv", _csv(tables.quality_rows(results)))

    charts, readable = plots.charts(results, out), tables.readable(results, protocol)
    (out / "plots").mkdir(exist_ok=True)
    for name, chart in charts.items():
        plots.write_image(chart, out / "plots" / f"{name}.svg")
    title, summary = f"Protocol {protocol.name}", _describe(protocol, jobs)
    images = [f"![{_text(chart.title)}](plots/{name}.svg)" for name, chart in charts.items()]
    parts = [f"# {title}", _text(summary), *map(_markdown, readable), "## Plots", *images]
    write_file(out / "summary.md", "\n\n".join(parts).encode(errors="replace") + b"\n")

    failed = sum(result.failed for result in results.all)
    counts = {
        "Scenes": len(results.scenes),
        "Planners": len(results.planners),
        "Seeds": protocol.seeds,
        "Runs finished": sum(result.status == "done" for result in results.all),
        "Runs failed": failed,
    }
    write_page(
        out / "report.html",
        title,
        summary,
        [(Measure(label), count) for label, count in counts.items()],
        Section("Tables", tables=readable),
        Section(
            "Plots",
            "Bars and bands are one standard deviation to either side.",
            plots=[Plot.of(chart) for chart in charts.values()],
        ),
    )
    return failed


def _describe(protocol: Protocol, jobs: list[Job]) -> str:
    """The settings as they were run, since flags may have changed the protocol's."""
    settings = jobs[0].settings
    mission, camera = settings.mission, settings.camera
    budgets = {job.scene: job.settings.mission.budget for job in jobs}
    limits = [f"{scene} {seconds:g} s" for scene, seconds in budgets.items() if seconds]
    limits += [f"{mission.horizons} horizons"] * bool(mission.horizons)
    return (
        f"Robot {mission.robot}, {mission.preset} preset, {mission.clock} clock,"
        f" gate {'on' if settings.gate.enabled else 'off'},"
        f" {camera.width} × {camera.height} pixels, {settings.evaluation.views} test views."
        f" Limits: {', '.join(limits) or 'none'}. {protocol.note}"
    ).strip()


def _csv(rows: Iterable[tables.Row]) -> bytes:
    file = io.StringIO()
    writer = csv.writer(file)
    for index, row in enumerate(rows):
        if not index:
            writer.writerow(row)
        writer.writerow(map(_field, row.values()))
    return file.getvalue().encode(errors="replace")


def _field(value: Any) -> Any:
    """A value that no spreadsheet takes for a formula, whichever separator it splits at."""
    if isinstance(value, str):
        return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])", r"\1'", value)
    return None if isinstance(value, float) and math.isnan(value) else value


def _markdown(table: Table) -> str:
    rule = ["---"] * table.names + ["---:"] * (len(table.columns) - table.names)
    head, *body = ([_text(cell) for cell in row] for row in (table.columns, *table.rows))
    lines = "\n".join(f"| {' | '.join(row)} |" for row in (head, rule, *body))
    return f"## {_text(table.title)}\n\n{_text(table.note)}\n\n{lines}"


def _text(text: str) -> str:
    """Text that Markdown shows as it is, on one line."""
    plain = re.sub(r"[\\`*_\[\]|#~$!]", r"\\\g<0>", " ".join(text.split()))
    return plain.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
