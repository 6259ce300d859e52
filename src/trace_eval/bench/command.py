"""The `bench` command. It imports what it needs when it runs, so that `--help` answers at once."""

from pathlib import Path
from typing import Annotated

from typer import Option

from trace_core.errors import MissionFault, require
from trace_mission import options
from trace_mission.runtime import set_threads


def bench(
    out: options.Out,
    protocol: Annotated[
        str, Option(metavar="NAME", help="small, paper, paper-rooms, fr3-trial or go2-trial.")
    ] = "small",
    replica: Annotated[
        Path | None, Option(metavar="DIR", help="Your Replica folder, for the protocol paper.")
    ] = None,
    bookstore: Annotated[
        Path | None, Option(metavar="FILE", help="The bookstore's mesh, for the protocol small.")
    ] = None,
    scenes: Annotated[
        list[str] | None,
        Option("--scene", metavar="SCENE", help="In place of the protocol's scenes; repeatable."),
    ] = None,
    planners: Annotated[
        str | None, Option(metavar="A,B,...", help="The others are compared with the first.")
    ] = None,
    seeds: Annotated[int | None, Option(metavar="N", help="Run the seeds 0 to N - 1.")] = None,
    budget: Annotated[float | None, Option(metavar="SECONDS", help="Each mission's time.")] = None,
    size: options.Size = None,
    views: options.Views = None,
    keep_maps: Annotated[
        bool, Option("--keep-maps", help="Keep each run's splats, mesh and report too.")
    ] = False,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler, in place of local processes.")
    ] = None,
    workers: Annotated[
        int | None, Option(metavar="N", min=1, help="Local processes.  [default: one a core]")
    ] = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    threads: Annotated[
        int, Option(metavar="N", callback=set_threads, help="Threads for each mission.")
    ] = 1,
) -> None:
    """Compare planners over scenes and seeds. Run it again to resume."""
    require("distributed", "bench")
    require("matplotlib", "bench")
    from trace_eval.bench import protocols
    from trace_mission.config import read_layer

    flags = {"mission.budget": budget, "evaluation.views": views, **options.size_flags(size)}
    chosen = (read_layer(config) if config else {}) | options.overrides(flags, assignments)
    names = None if planners is None else planners.replace(",", " ").split()
    design = protocols.choose(protocol, scenes or [], replica, bookstore).varied(names, seeds)
    jobs = design.jobs(chosen)
    design = design.drawn_by(jobs[0].settings.sim.backend)

    from trace_eval.bench import sweep
    from trace_eval.bench.outputs import write_outputs

    pending = sweep.prepare(out, jobs, keep_maps)
    options.say(f"{design.note} {len(pending)} of {len(jobs)} runs to do.".strip())
    with sweep.connect(scheduler, workers, threads, len(pending)) as client:
        endings = sweep.run(client, pending, out, threads, keep_maps)
        try:
            for count, (job, error) in enumerate(endings, 1):
                options.say(f"{count}/{len(pending)} {job}: {error or 'done'}")
        finally:
            failures = write_outputs(out, design, jobs)
    options.say(f"Results are in {out.absolute()}: open report.html or summary.md.")
    if failures:
        raise MissionFault(f"{failures} of {len(jobs)} runs failed. The same command retries them.")
