"""The report of one run. It shows whatever the run folder holds."""

from pathlib import Path
from typing import Any

import numpy as np

from trace_core.arrays import Array
from trace_core.mesh import Mesh
from trace_eval.report import changes, maps, recording
from trace_eval.report.charts import Chart, Series
from trace_eval.report.page import MEASURES, Pair, Plot, Section, render_page
from trace_eval.viewer import renderer
from trace_eval.viewer.embedding import Content, embed
from trace_io.files import write_file
from trace_io.origin import describe, local_origin, shift
from trace_io.splat_file import read_thinned
from trace_io.text import read_poses
from trace_mission.keyframe_thumbnails import keyframe_thumbnails
from trace_mission.run_folder import Metrics, RunFolder

_ACCOUNTS = {"move": "Moving", "map": "Mapping", "plan": "Planning"}
_MOST_SPLATS = 3_000_000  # in a page, which a browser must hold several times over
TIME = "Mission time (s)"

Horizons = list[dict[str, Any]]


def write_run_report(path: Path) -> None:
    folder = RunFolder(path)
    write_file(folder.report, render_run_report(folder, folder.read_metrics()))


def render_run_report(folder: RunFolder, metrics: Metrics) -> bytes:
    """The page. `metrics` is empty for a map that was saved without any."""
    history = folder.read_history() if folder.history.is_file() else {}
    evaluation = folder.read_evaluation() if folder.evaluation.is_file() else {}
    recorded = "source" in metrics
    measures = recording.MEASURES if recorded else MEASURES
    tiles = [
        (shown, metrics[key]) for key, shown in measures.items() if metrics.get(key) is not None
    ]
    viewer, plans = _map(folder, evaluation, recorded)
    charts = _progress(history.get("horizons", []))
    return render_page(
        *_heading(folder, metrics),
        tiles,
        viewer,
        _changes(folder, metrics),
        _views(evaluation, metrics),
        *([recording.describe(metrics, evaluation)] if recorded else []),
        plans,
        Section("Progress", plots=[Plot.of(chart) for chart in charts if chart.series]),
    )


def _heading(folder: RunFolder, metrics: Metrics) -> tuple[str, str]:
    """The page's title, and a line on how the run was made and how it ended."""
    if not metrics:
        return folder.path.resolve().name, ""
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


def _map(
    folder: RunFolder, evaluation: dict[str, Array], recorded: bool
) -> tuple[Section, Section]:
    """The viewer, and the plots of the map. Both draw in single precision, about a local origin."""
    moved = folder.trajectory.is_file() and folder.trajectory.stat().st_size > 0
    track = read_poses(folder.trajectory)[1] if moved else np.empty((0, 4, 4))
    mesh, up = maps.read_preview(folder.mesh), folder.read_up()
    surfels, harmonics, share = None, None, 1.0
    if folder.splats.is_file():
        (surfels, harmonics), share = read_thinned(folder.splats, _MOST_SPLATS)
    surfels = surfels if surfels and len(surfels.centres) else None
    origin = local_origin(surfels.centres if surfels and not moved else track[:, :3, 3])
    inward = shift(-origin)
    track, mesh = inward @ track, mesh and mesh.transformed(inward)

    plots, viewer = [], Section("")
    if surfels and (installed := renderer.load()):
        keyframes = [each._replace(pose=inward @ each.pose) for each in keyframe_thumbnails(folder)]
        surfels = surfels._replace(centres=(surfels.centres - origin).astype(np.float32))
        content = Content(surfels, harmonics, mesh, track, keyframes, up, recorded)
        note = f"This shows {share:.0%} of the splats, widened. {folder.splats.name} has them all."
        viewer = Section(
            "",
            note if share < 1 else "",
            viewer=embed(content, folder.read_settings().surfels, installed),
        )
    elif mesh is not None or moved:
        note = "A coarse copy of mesh.ply. Drag to turn it; the legend shows and hides its parts."
        note += f" {renderer.MISSING}" if surfels else ""
        plots.append(Plot("In 3D", maps.perspective(mesh, track[:, :3, 3], up), note, large=True))
    plots += _floor_plan(evaluation, origin, mesh, track[:, :3, 3], up)
    note = f"Positions are relative to x y z = {describe(origin)}." if origin.any() else ""
    return viewer, Section("Map and path", note, plots=plots)


def _floor_plan(
    evaluation: dict[str, Array], origin: Array, mesh: Mesh | None, track: Array, up: Array
) -> list[Plot]:
    seen, unseen = (evaluation.get(name, np.empty((0, 3))) - origin for name in ("seen", "unseen"))
    note = "True surface that the mesh does and does not cover, from floor to ceiling."
    if not len(seen) + len(unseen):
        if mesh is None:
            return []
        seen, note = mesh.vertices, "The mapped surface. There is no truth to show what is missing."
    return [Plot("From above", maps.floor_plan(seen, unseen, track, up), note, large=True)]


def _changes(folder: RunFolder, metrics: Metrics) -> Section:
    if not folder.changes.is_file():
        return Section("")
    return changes.describe(folder.read_changes(), metrics, folder.read_up())


def _views(evaluation: dict[str, Array], metrics: Metrics) -> Section:
    title, truth = ("Held-out frames", "Photo") if "source" in metrics else ("Test views", "Truth")
    if not len(evaluation.get("shown", ())):
        return Section(title)
    scores = evaluation["psnr"]
    ranks = ("Worst", "Median", "Best") if len(evaluation["shown"]) == 3 else ("Median",)
    views = zip(ranks, *(evaluation[name] for name in ("shown", "truth", "render")), strict=True)
    pairs = [Pair(f"{rank}: {scores[i]:.1f} dB", a, b, truth) for rank, i, a, b in views]
    note = f"Of {len(scores)} views that the map was not trained on, by PSNR."
    if "psnr_aligned" in metrics:
        note += " They are aligned: each render's pose and exposure were fitted to its photo."
    return Section(title, note, pairs=pairs[::-1])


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
    even = lines(("Ergodic metric", [h.get("ergodic_metric") for h in horizons]))
    size = lines(("Surfels", [h["surfels"] for h in horizons]))
    return [
        Chart("Quality, on a few test views", TIME, MEASURES["psnr"].heading, quality),
        Chart("How unevenly the keyframes have dwelt", TIME, "Ergodic metric", even),
        Chart("Cost terms of each plan", TIME, "Cost", lines(*costs)),
        Chart("Where the time went", TIME, "Seconds so far", lines(*spent), "areas"),
        Chart("Size of the map", TIME, "Surfels", size),
    ]
