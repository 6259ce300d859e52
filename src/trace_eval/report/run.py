"""The report of one run. It shows whatever the run folder holds."""

from pathlib import Path
from typing import Any

import numpy as np

from trace_core.arrays import Array
from trace_eval.report import maps
from trace_eval.report.charts import Chart, Series
from trace_eval.report.page import MEASURES, Pair, Plot, Section, write_page
from trace_io.origin import describe, local_origin
from trace_io.text import read_poses
from trace_mission.run_folder import Metrics, RunFolder

_ACCOUNTS = {"move": "Moving", "map": "Mapping", "plan": "Planning"}
TIME = "Mission time (s)"

Horizons = list[dict[str, Any]]


def write_run_report(path: Path) -> None:
    folder = RunFolder(path)
    metrics = folder.read_metrics()
    history = folder.read_history() if folder.history.is_file() else {}
    evaluation = folder.read_evaluation() if folder.evaluation.is_file() else {}
    horizons, up = history.get("horizons", []), np.array(history.get("up", (0, 0, 1)), float)
    tiles = [
        (shown, metrics[key]) for key, shown in MEASURES.items() if metrics.get(key) is not None
    ]
    write_page(
        folder.report,
        *_heading(folder, metrics),
        tiles,
        _map(folder, evaluation, up / np.linalg.norm(up)),
        _views(evaluation),
        Section(
            "Progress", plots=[Plot.of(chart) for chart in _progress(horizons) if chart.series]
        ),
    )


def _heading(folder: RunFolder, metrics: Metrics) -> tuple[str, str]:
    """The page's title, and a line on how the run was made and how it ended."""
    settings = folder.read_settings()
    mission, seconds = settings.mission, metrics["seconds"]
    ending = (
        f"Stopped after {seconds['mission']:.1f} s on the {mission.clock} clock"
        f" ({metrics['stop_reason']}). Back end: {metrics['backend']}."
    )
    if metrics.get("surfel_cap_reached"):
        cap = settings.surfels.max_surfels
        ending += f" The map reached its cap of {cap:,} surfels: what came later is missing."
    if "scene" not in metrics:
        return Path(metrics.get("source") or folder.path.resolve()).name, ending
    return Path(mission.scene).name, (
        f"Planner {settings.planner.name}, robot {mission.robot}, {mission.preset} preset,"
        f" seed {mission.seed}. {ending}"
    )


def _map(folder: RunFolder, evaluation: dict[str, Array], up: Array) -> Section:
    moved = folder.trajectory.is_file() and folder.trajectory.stat().st_size > 0
    track = read_poses(folder.trajectory)[1][:, :3, 3] if moved else np.empty((0, 3))
    mesh = maps.read_preview(folder.mesh)
    # Plotly draws in single precision.
    origin, plots = local_origin(track), []
    track, mesh = track - origin, mesh and mesh._replace(vertices=mesh.vertices - origin)
    if mesh is not None or moved:
        note = "A coarse copy of mesh.ply. Drag to turn it; the legend shows and hides its parts."
        plots.append(Plot("In 3D", maps.perspective(mesh, track, up), note, large=True))
    seen, unseen = (evaluation.get(name, np.empty((0, 3))) - origin for name in ("seen", "unseen"))
    note = "True surface that the mesh does and does not cover, from floor to ceiling."
    if not len(seen) + len(unseen) and mesh is not None:
        seen, note = mesh.vertices, "The mapped surface. There is no truth to show what is missing."
    if len(seen) + len(unseen):
        plots.append(Plot("From above", maps.floor_plan(seen, unseen, track, up), note, large=True))
    note = f"Positions are relative to x y z = {describe(origin)}." if origin.any() else ""
    return Section("Map and path", note, plots=plots)


def _views(evaluation: dict[str, Array]) -> Section:
    if not len(evaluation.get("shown", ())):
        return Section("Test views")
    scores = evaluation["psnr"]
    views = zip(
        ("Worst", "Median", "Best"),
        *(evaluation[name] for name in ("shown", "truth", "render")),
        strict=True,
    )
    pairs = [Pair(f"{rank}: {scores[index]:.1f} dB", *images) for rank, index, *images in views]
    note = f"Of {len(scores)} views that the map was not trained on, by PSNR."
    return Section("Test views", note, pairs=pairs[::-1])


def _progress(horizons: Horizons) -> list[Chart]:
    def lines(*named: tuple[str, list[float | None]]) -> list[Series]:
        """Series of one value a horizon, without the gaps."""
        points = [
            (name, [(h["time"], v) for h, v in zip(horizons, values, strict=True) if v is not None])
            for name, values in named
        ]
        return [
            Series(name, [t for t, _ in known], [v for _, v in known], color)
            for color, (name, known) in enumerate(points)
            if known
        ]

    terms = dict.fromkeys(term for horizon in horizons for term in horizon["costs"])
    costs = [(term, [h["costs"].get(term) for h in horizons]) for term in terms]
    spent = [(name, [h["seconds"].get(key) for h in horizons]) for key, name in _ACCOUNTS.items()]
    spent = [(f"{name} {values[-1]:.1f} s", values) for name, values in spent if any(values)]
    quality = lines(("PSNR", [h["psnr"] for h in horizons]))
    size = lines(("Surfels", [h["surfels"] for h in horizons]))
    return [
        Chart("Quality, on a few test views", TIME, MEASURES["psnr"].heading, quality),
        Chart("Cost terms of each plan", TIME, "Cost", lines(*costs)),
        Chart("Where the time went", TIME, "Seconds so far", lines(*spent), "areas"),
        Chart("Size of the map", TIME, "Surfels", size),
    ]
