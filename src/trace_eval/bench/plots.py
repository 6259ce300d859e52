"""A sweep's charts, and their form as image files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from trace_eval.bench.protocols import file_name
from trace_eval.bench.results import COMPARED, Result, Results, Spread
from trace_eval.bench.tables import ALL_SCENES
from trace_eval.report.charts import Chart, Series, color_of
from trace_eval.report.page import MEASURES
from trace_eval.report.run import TIME
from trace_io.files import atomic
from trace_mission.robots import make_robot
from trace_mission.run_folder import RunFolder

_CURVE_POINTS = 40


def charts(results: Results, out: Path) -> dict[str, Chart]:
    """Every chart that has something to show, by the stem of its file."""
    named = {"psnr-differences": _differences(results)}
    for scene in results.scenes:
        named[f"quality-{file_name(scene)}"] = _quality(results, scene)
        named[f"heading-{file_name(scene)}"] = _headings(results, scene, out)
    named |= {key: _figure_by_scene(results, key) for key in COMPARED}
    return {
        name: chart
        for name, chart in named.items()
        if any(np.isfinite(series.y).any() for series in chart.series)
    }


@rc_context({"text.parse_math": False, "svg.fonttype": "none", "svg.hashsalt": "trace-recon"})
def write_image(chart: Chart, path: Path) -> None:
    """Draw a chart of lines or points as an SVG file."""
    figure = Figure((8, 3.6))
    axes = figure.add_subplot(title=_printable(chart.title), xlabel=chart.x_label)
    axes.set_ylabel(chart.y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#e8ecf0")
    handles: list[Any] = []
    for index, series in enumerate(chart.series):
        color = color_of(series)
        if chart.kind == "points":
            places = np.arange(len(series.x))
            axes.set_xticks(places, map(_printable, series.x))
            axes.set_xlim(-0.5, len(places) - 0.5)
            beside = places + 0.7 * ((index + 0.5) / len(chart.series) - 0.5)
            handles.append(axes.errorbar(beside, series.y, series.spread, fmt="o", color=color))
            continue
        handles += axes.plot(series.x, series.y, color=color)
        if series.spread is not None:
            low, high = np.subtract(series.y, series.spread), np.add(series.y, series.spread)
            axes.fill_between(series.x, low, high, color=color, alpha=0.15, linewidth=0)
    names = [_printable(series.name) for series in chart.series]
    axes.legend(handles, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    with atomic(path) as partial:
        figure.savefig(partial, bbox_inches="tight", metadata={"Date": None})


def _figure_by_scene(results: Results, key: str) -> Chart:
    series = [
        _points(results, planner, key, [results.spread(key, planner, s) for s in results.scopes])
        for planner in results.planners
    ]
    return Chart(MEASURES[key].label, "", MEASURES[key].heading, series, "points")


def _differences(results: Results) -> Chart:
    reference, *others = results.planners
    series = []
    for planner in others:
        changes = [results.differences("psnr", planner, reference, s) for s in results.scopes]
        series.append(_points(results, planner, "psnr", list(map(Spread.of, changes))))
    return Chart(f"PSNR minus that of {reference}", "", "Paired difference (dB)", series, "points")


def _points(results: Results, planner: str, key: str, spreads: list[Spread]) -> Series:
    means, deviations, _ = np.transpose(spreads) * MEASURES[key].scale
    scenes = [scene or ALL_SCENES for scene in results.scopes]
    return Series(
        planner, scenes, means, results.planners.index(planner), np.nan_to_num(deviations)
    )


def _quality(results: Results, scene: str) -> Chart:
    """Each seed's curve is held at its last value if the mission ended early."""
    series = []
    for color, planner in enumerate(results.planners):
        if curves := list(_probes(results.runs(planner, scene))):
            first, last = max(c[0, 0] for c in curves), max(c[0, -1] for c in curves)
            times = np.linspace(first, last, _CURVE_POINTS)
            values = np.array([np.interp(times, *curve) for curve in curves])
            spread = values.std(0, ddof=1) if len(curves) > 1 else None
            series.append(Series(planner, times, values.mean(0), color, spread))
    return Chart(f"Quality against time: {scene}", TIME, "PSNR on a few test views (dB)", series)


def _probes(runs: list[Result]) -> Iterator[np.ndarray]:
    """For each run that has any, (2, N) mission times and PSNR."""
    for run in runs:
        if points := [(h["time"], h["psnr"]) for h in run.horizons if h["psnr"] is not None]:
            yield np.transpose(points)


def _headings(results: Results, scene: str, out: Path) -> Chart:
    """A ground robot's yaw with the first seed. It is unwrapped: every jump is a real turn."""
    series = []
    for color, planner in enumerate(results.planners):
        job, status, *_ = results.runs(planner, scene)[0]
        if status == "done" and make_robot(job.settings).planar:
            states = np.loadtxt(
                RunFolder(job.folder(out)).states, delimiter=",", skiprows=1, ndmin=2
            )
            series.append(Series(planner, states[:, 0], np.degrees(np.unwrap(states[:, 3])), color))
    return Chart(f"Heading against time: {scene}, seed 0", TIME, "Heading (°)", series)


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text)
