"""A sweep's tables: rounded ones for people, and exact rows for CSV files."""

from collections.abc import Iterator
from typing import Any

from trace_eval.bench.protocols import Protocol
from trace_eval.bench.results import COMPARED, Result, Results, Spread
from trace_eval.report.page import MEASURES, Table
from trace_mission.robots import make_robot

ALL_SCENES = "All scenes"
_PAIRED = ("psnr", "ssim", "depth_l1_m", "completion")
_SECONDS = ("mission", "map", "plan", "move", "wall")

Row = dict[str, Any]


def readable(results: Results, protocol: Protocol) -> list[Table]:
    """The tables of the summary and the report. Empty ones are left out."""
    tables = [
        _unfinished(results),
        _claims(results, protocol),
        _contacts(results, protocol),
        *(_means(results, scene) for scene in results.scopes),
        _paired(results),
    ]
    return [table for table in tables if table.rows]


def run_rows(results: Results) -> Iterator[Row]:
    for job, status, metrics, _ in results.all:
        yield (
            {"scene": job.scene, "planner": job.planner, "seed": job.seed, "status": status}
            | {key: metrics.get(key) for key in (*MEASURES, "training_views", "stop_reason")}
            | {f"{name}_s": metrics.get("seconds", {}).get(name) for name in _SECONDS}
        )


def summary_rows(results: Results) -> Iterator[Row]:
    """For each scene, planner and figure: its spread, and its difference from the reference."""
    reference = results.planners[0]
    for scene in results.scopes:
        for planner in results.planners:
            runs = results.runs(planner, scene)
            for key in COMPARED:
                own = results.spread(key, planner, scene)
                paired = Spread.of(results.differences(key, planner, reference, scene))
                yield {
                    "scene": scene or ALL_SCENES,
                    "planner": planner,
                    "figure": key,
                    "runs": len(runs),
                    "unfinished": sum(run.status != "done" for run in runs),
                    **dict(zip(("mean", "sd", "seeds"), own, strict=True)),
                    "reference": reference,
                    **dict(zip(("difference", "difference_sd", "pairs"), paired, strict=True)),
                }


def quality_rows(results: Results) -> Iterator[Row]:
    for job, _, _, horizons in results.all:
        names = {"scene": job.scene, "planner": job.planner, "seed": job.seed}
        for horizon in horizons:
            if horizon["psnr"] is not None:
                yield names | {"mission_s": horizon["time"], "psnr": horizon["psnr"]}


def _means(results: Results, scene: str | None) -> Table:
    keys = [key for key in _measured(results, COMPARED) if key != "collisions"]
    rows = []
    for planner in results.planners:
        contacts = results.values("collisions", planner, scene).values()
        cells = [_cell(key, results.spread(key, planner, scene)) for key in keys]
        total = MEASURES["collisions"].text(sum(contacts) if contacts else None)
        rows.append([planner, _finished(results.runs(planner, scene)), *cells, total])
    note = "Mean ± standard deviation over seeds; collisions are summed."
    if scene is None:
        note += " A seed counts only if its runs finished on every scene."
    columns = ["Planner", "Runs", *(MEASURES[key].heading for key in keys), "Collisions"]
    return Table(scene or ALL_SCENES, note, columns, rows)


def _paired(results: Results) -> Table:
    reference, *others = results.planners
    keys = _measured(results, _PAIRED)
    rows = []
    for scene in results.scopes if "psnr" in keys else ():
        for planner in others:
            changes = {key: results.differences(key, planner, reference, scene) for key in keys}
            cells = [_cell(key, Spread.of(changes[key]), signed=True) for key in keys]
            pairs = f"{len(changes['psnr'])}/{len(results.runs(planner, scene))}"
            ahead = sum(change > 0 for change in changes["psnr"])
            rows.append([scene or ALL_SCENES, planner, pairs, *cells, str(ahead)])
    headings = [MEASURES[key].heading for key in keys]
    note = "Mean ± standard deviation over the pairs of runs that share a scene and a seed."
    columns = ["Scene", "Planner", "Pairs", *headings, "Pairs ahead in PSNR"]
    return Table(f"Differences from {reference}", note, columns, rows, names=2)


def _claims(results: Results, protocol: Protocol) -> Table:
    rows = []
    for planner, reference, published in protocol.claims:
        if {planner, reference} <= set(results.planners):
            here = Spread.of(results.differences("psnr", planner, reference, None))
            pairs = f"{here.number}/{len(results.runs(planner, None))}"
            measured = _cell("psnr", here, signed=True)
            rows.append([f"{planner} − {reference}", pairs, measured, f"{published:+g}"])
    note = "Paired differences in PSNR. The paper's are on Replica."
    return Table("Beside the paper", note, ["Planners", "Pairs", "Here (dB)", "Paper (dB)"], rows)


def _contacts(results: Results, protocol: Protocol) -> Table:
    """For a robot with a body: how many missions touched nothing."""
    rows, has_body = [], make_robot(results.all[0].job.settings).radii.any()
    for planner in results.planners if has_body else ():
        runs = results.runs(planner, None)
        clean = sum(run.metrics.get("collisions") == 0 for run in runs)
        published = [protocol.contact_free.get(planner, "–")] * bool(protocol.contact_free)
        rows.append([planner, _finished(runs), f"{clean}/{len(runs)}", *published])
    columns = [
        "Planner",
        "Runs",
        "Without contact",
        *["In the paper"] * bool(protocol.contact_free),
    ]
    return Table("Contacts", "A run that did not finish is not counted as clean.", columns, rows)


def _unfinished(results: Results) -> Table:
    rows = [[str(run.job), run.status] for run in results.all if run.status != "done"]
    return Table("Unfinished runs", "They are in no mean.", ["Run", "Status"], rows, names=2)


def _measured(results: Results, keys: tuple[str, ...]) -> list[str]:
    return [key for key in keys if any(run.metrics.get(key) is not None for run in results.all)]


def _finished(runs: list[Result]) -> str:
    failed = sum(run.failed for run in runs)
    done = f"{sum(run.status == 'done' for run in runs)}/{len(runs)}"
    return f"{done}, {failed} failed" if failed else done


def _cell(key: str, spread: Spread, signed: bool = False) -> str:
    mean = MEASURES[key].text(spread.mean, signed)
    return f"{mean} ± {MEASURES[key].text(spread.deviation)}" if spread.number > 1 else mean
