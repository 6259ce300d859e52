"""The command line. Each command imports what it needs, so that `--help` answers at once."""

import logging
import signal
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer
from typer import Argument, Option

from trace_core.errors import InputError, TraceError
from trace_eval.bench.command import bench
from trace_mission import options
from trace_mission.options import say
from trace_mission.runtime import (
    ensure_kernel_cache,
    exit_quickly,
    set_threads,
    stop_signals,
    survive_closed_output,
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Run = Annotated[Path, Argument(metavar="RUN", help="A run folder.")]
_CORNERS = "X0,Y0,Z0,X1,Y1,Z1"


def _print_version(asked: bool) -> None:
    if asked:
        print(f"trace-recon {version('trace-recon')}")
        raise typer.Exit


@app.callback()
def _common(
    _: Annotated[bool, Option("--version", callback=_print_version, help="Show it.")] = False,
) -> None:
    """Explore an unknown place with an RGB-D camera, and return a surfel map and a mesh."""


@app.command()
def run(
    out: options.Out,
    scene: Annotated[
        str | None,
        Argument(
            help="A PLY, OBJ, STL, DAE, GLB or glTF mesh, a Gazebo world, or room, flat,"
            " building, ramp or tabletop; NAME:SEED for another layout."
        ),
    ] = None,
    robot: Annotated[
        str | None,
        Option(
            metavar="NAME", help="free, go2, fr3, base, arm, or your MODULE:CLASS.  [default: free]"
        ),
    ] = None,
    planner: Annotated[
        str | None, Option(metavar="NAME", help="[default: trace; trace-paper for --preset paper]")
    ] = None,
    preset: Annotated[
        str | None, Option(metavar="default|paper", help="paper: the published method.")
    ] = None,
    sensor: options.Sensor = None,
    seed: options.Seed = None,
    budget: options.Budget = None,
    horizons: Annotated[
        int | None, Option(metavar="N", help="Without --budget, this lifts the time limit.")
    ] = None,
    clock: options.Clock = None,
    start: Annotated[
        str | None, Option(metavar="X,Y,Z", help="The camera, or the floor under the robot.")
    ] = None,
    up: Annotated[
        str | None, Option(metavar="y|z", help="[default: y for glTF, Collada's own, else z]")
    ] = None,
    box: Annotated[
        str | None, Option(metavar=_CORNERS, help="Where the robot may go: lower, then upper.")
    ] = None,
    region: Annotated[
        str | None, Option(metavar=_CORNERS, help="What to scan. The robot may leave it.")
    ] = None,
    keep_out: Annotated[
        list[str] | None, Option(metavar=_CORNERS, help="A box not to enter; repeatable.")
    ] = None,
    return_home: Annotated[
        bool, Option("--return-home", help="End at the start, within the budget.")
    ] = False,
    size: options.Size = None,
    views: options.Views = None,
    from_run: options.From = None,
    resume: options.Resume = False,
    view: Annotated[bool, Option("--view", help="Watch in Rerun, or record for it.")] = False,
    config: options.Config = None,
    assignments: options.Assignments = None,
    threads: options.Threads = None,
) -> None:
    """Explore a mesh, a Gazebo world or a built-in scene in simulation."""
    flags = {
        "mission.scene": scene,
        "mission.robot": robot,
        "mission.preset": preset,
        "mission.seed": seed,
        "mission.budget": budget,
        "mission.horizons": horizons,
        "mission.clock": clock,
        "mission.from_run": from_run,
        "mission.start": start,
        "mission.up": up,
        "mission.box": box,
        "mission.region": region,
        "mission.keep_out": keep_out or None,
        "mission.return_home": return_home or None,
        "planner.name": planner,
        "sim.sensor": sensor,
        "evaluation.views": views,
        **options.size_flags(size),
    }
    settings = _settings(config, flags, assignments, out if resume else None)
    from trace_mission.mission import run_mission
    from trace_mission.progress import showing_progress

    _limit_open3d(threads)
    with showing_progress() as progress:
        metrics = run_mission(settings, out, resume=resume, view=view, progress=progress)
    _print_results(metrics, out)


@app.command("map")
def map_(
    sources: Annotated[
        list[Path],
        Argument(metavar="SOURCE...", help="A folder of RGB-D images, a zip of one, or a bag."),
    ],
    out: options.Out,
    intrinsics: options.Intrinsics = None,
    depth_scale: Annotated[
        float | None, Option(metavar="UNITS_PER_METRE", help="1000 for millimetres.")
    ] = None,
    holdout: Annotated[
        int | None, Option(metavar="N", help="Score on every Nth frame, and do not map it.")
    ] = None,
    ignore_poses: Annotated[
        bool, Option("--ignore-poses", help="Find all poses from the images.")
    ] = False,
    budget: options.Budget = None,
    clock: options.Clock = None,
    seed: options.Seed = None,
    from_run: options.From = None,
    resume: options.Resume = False,
    config: options.Config = None,
    assignments: options.Assignments = None,
    threads: options.Threads = None,
) -> None:
    """Build a map from a recorded folder or bag, or from several of one place.

    \b
    The layout is recognised by its files:
      Plain, Open3D    numbered colour and depth images, intrinsics, perhaps poses
      3D Scanner App   frame_N.json, frame_N.jpg, depth_N.png ("All Data")
      Record3D         an .r3d file, or metadata.json, rgb/ and depth/N.exr
      Polycam          keyframes/ ("raw data")
      Stray Scanner    rgb.mp4, odometry.csv, depth/
      TUM              rgb.txt, depth.txt, groundtruth.txt
      7-Scenes         frame-N.color.png, .depth.png, .pose.txt (also 3DMatch)
      ScanNet          color/, depth/, pose/, intrinsic/
      Replica          results/, traj.txt
      nerfstudio       transforms.json, with depth_file_path
      ROS 1, ROS 2     .bag, .db3 or .mcap, or the folder of a split bag
    """
    flags = {
        "recording.intrinsics": intrinsics,
        "recording.depth_scale": depth_scale,
        "recording.holdout": holdout,
        "recording.ignore_poses": ignore_poses or None,
        "mission.budget": budget,
        "mission.clock": clock,
        "mission.from_run": from_run,
        "mission.seed": seed,
    }
    settings = _settings(config, flags, assignments, out if resume else None, real=True)
    from trace_mission.progress import showing_progress
    from trace_mission.recordings.mapping import map_recording

    _limit_open3d(threads)
    with showing_progress() as progress:
        metrics = map_recording(sources, out, settings, resume=resume, progress=progress)
    _print_results(metrics, out)


@app.command()
def render(
    source: Annotated[Path, Argument(metavar="MAP", help="A run folder, splat PLY or .spz.")],
    poses: Annotated[Path, Option(metavar="FILE", help="TUM lines: time x y z qx qy qz qw.")],
    out: options.Out,
    size: options.Size = None,
    intrinsics: options.Intrinsics = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    threads: options.Threads = None,
) -> None:
    """Render colour and depth images of a map. The camera defaults to the run's."""
    from trace_mission.progress import showing_progress
    from trace_mission.rendering import choose_camera, render_files

    settings = _settings(config, {"recording.intrinsics": intrinsics}, assignments, source)
    lens = settings.recording.intrinsics if intrinsics else None
    camera = choose_camera(source, settings, tuple(options.size_flags(size).values()), lens)
    with showing_progress():
        count = render_files(source, poses, camera, out, settings)
    say(f"Wrote {count} views to {out}")


@app.command()
def mesh(
    folder: Run,
    source: Annotated[
        list[Path] | None,
        Option(metavar="PATH", help="The run's recording, if it has moved. Once for each."),
    ] = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    threads: options.Threads = None,
) -> None:
    """Make a run's mesh again, such as with --set surfels.mesh_voxel=0.01."""
    settings = _settings(config, {}, assignments, folder)
    from trace_mission.progress import showing_progress
    from trace_mission.remeshing import remesh

    _limit_open3d(threads)
    with showing_progress():
        made = remesh(folder, settings, source or ())
    say(f"Wrote {len(made.triangles):,} triangles to {folder / 'mesh.ply'}")


@app.command("eval")
def eval_(
    folder: Run,
    views: options.Views = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    threads: options.Threads = None,
) -> None:
    """Score a simulated run again, and update its metrics and report."""
    from trace_mission.run_folder import RunFolder
    from trace_mission.scoring import rescore

    run = RunFolder(folder)
    if views is None and config is None:  # An earlier eval may have taken more than the run did.
        views = max(run.read_metrics().get("test_views", 0), run.read_settings().evaluation.views)
    settings = _settings(config, {"evaluation.views": views}, assignments, folder)
    _limit_open3d(threads)
    _print_results(rescore(folder, settings), folder)


@app.command()
def view(
    folder: Run,
    port: Annotated[
        int, Option(metavar="N", min=0, max=65535, help="On loopback; 0 takes a free one.")
    ] = 0,
    browser: Annotated[bool, Option(help="Open the page, if there is a display.")] = True,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Save the page instead of serving it.")
    ] = None,
    threads: options.Threads = None,
) -> None:
    """Show a run's splats, keyframes and mesh in a browser."""
    from trace_mission.viewing import save_page, serve_page

    if out:
        save_page(folder, out)
    else:
        serve_page(folder, port, browser)


@app.command()
def export(
    folder: Run,
    out: Annotated[
        Path, Option(metavar="PATH", help="A new file for spz, glb and video; else a folder.")
    ],
    format: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="spz (compressed splats), glb (textured mesh), nav2 (floor plan), video (.mp4 or "
            ".webm), colmap or nerfstudio.  [default: by the suffix of --out, else nerfstudio]",
        ),
    ] = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    threads: options.Threads = None,
) -> None:
    """Write a run in another tool's format."""
    from trace_mission.exports.command import export
    from trace_mission.progress import showing_progress

    settings = _settings(config, {}, assignments, folder)
    _limit_open3d(threads)
    with showing_progress() as progress:
        progress(0.0, "reading the run")
        export(folder, out, format, settings)
    say(f"Wrote {out}")


app.command()(bench)


@app.command()
def launch(
    name: Annotated[
        str,
        Argument(help="A launch file's name, such as sim, go2, fr3, base, arm, replay or live."),
    ],
    arguments: Annotated[list[str] | None, Argument(metavar="[NAME:=VALUE]...")] = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    threads: options.Threads = None,
) -> None:
    """Start a launch file's ROS nodes, where ros2 launch is absent."""
    from trace_ros.launching.launcher import launch

    given = [*(arguments or []), *([f"config:={config}"] if config else [])]
    raise typer.Exit(launch(name, given, options.overrides({}, assignments)))


@app.command()
def calibrate(
    out: Annotated[Path, Option(metavar="FILE", help="The settings file to write.")],
    words: Annotated[
        list[str] | None,
        Argument(
            metavar="[SCENE] [NAME:=VALUE]...",
            help="A launch's arguments, such as the robot's address; or a scene to simulate.",
        ),
    ] = None,
    robot: Annotated[
        str | None, Option(metavar="NAME", help="fr3, go2, base, arm, or yours.")
    ] = None,
    sensor: options.Sensor = None,
    seed: options.Seed = None,
    size: options.Size = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    threads: options.Threads = None,
) -> None:
    """Find the camera's mounting and delay from a few motions, and write them as settings."""
    from trace_mission.calibrating import calibrate

    arguments = [word for word in words or () if ":=" in word]
    scenes = [word for word in words or () if ":=" not in word]
    if len(scenes) > 1:
        raise InputError(f"calibrate takes one scene, and then NAME:=VALUE, not {scenes[1]!r}")
    scene = scenes[0] if scenes else None
    flags = {"mission.scene": scene, "mission.robot": robot, "mission.seed": seed}
    flags |= {"sim.sensor": sensor, **options.size_flags(size)}
    found = calibrate(out, config, options.overrides(flags, assignments), arguments)
    say("\n".join([*found, f"Wrote {out}: give it as --config, or as config:= to a launch."]))


@app.command()
def doctor(
    config: options.Config = None,
    assignments: options.Assignments = None,
    threads: options.Threads = None,
) -> None:
    """Say what is installed, which back end runs, and what to do about the rest."""
    from trace_mission.doctor import examine

    broken = False
    for finding in examine(_settings(config, {}, assignments)):
        say(f"{finding.state:<8}{finding.topic:<12}{finding.detail}")
        broken |= finding.state == "broken"
    raise typer.Exit(int(broken))


def _settings(
    config: Path | None,
    flags: dict[str, Any],
    assignments: list[str] | None,
    earlier: Path | None = None,
    real: bool = False,
) -> Any:
    """The command's settings, on top of those of the run in the folder `earlier`, if any."""
    from trace_mission.config import load_settings
    from trace_mission.run_folder import RunFolder

    base = RunFolder(earlier).earlier_config() if earlier else None
    return load_settings(config, options.overrides(flags, assignments), real=real, base=base)


def _limit_open3d(threads: int | None) -> None:
    """Open3D takes its number of threads only once it is imported."""
    import open3d  # noqa: F401

    set_threads(threads)


def _print_results(metrics: dict[str, Any], folder: Path) -> None:
    figures = {
        "psnr": "PSNR {:.2f} dB",
        "ssim": "SSIM {:.3f}",
        "depth_l1_m": "depth error {:.4f} m",
        "completion": "completion {:.1%}",
        "path_m": "path {:.1f} m",
        "collisions": "{} collisions",
        "surfels": "{:,} surfels",
    }
    say(f"Stopped after {metrics['seconds']['mission']:.1f} s: {metrics['stop_reason']}.")
    say(", ".join(form.format(metrics[k]) for k, form in figures.items() if metrics[k] is not None))
    if "detail" in metrics:
        aligned = "PSNR {psnr_aligned:.2f} dB, SSIM {ssim_aligned:.3f}, detail {detail:.2f}"
        say(f"With each held-out frame's pose and exposure fitted: {aligned.format(**metrics)}")
    if "changes" in metrics:
        areas = "{gone_m2:.2f} m² gone, {new_m2:.2f} m² new, {altered_m2:.2f} m² altered"
        say(f"Since the earlier run: {areas.format(**metrics['changes'])}")
    say(f"Results are in {folder.absolute()}: open report.html to see the map.")


def _fail(message: str, code: int) -> NoReturn:
    say(f"trace-recon: {message}", error=True)
    sys.exit(code)


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0 on success, 2 on bad input and 1 on a fault."""
    logging.basicConfig(format="%(message)s")
    for number in stop_signals():
        signal.signal(number, signal.default_int_handler)
    survive_closed_output()
    exit_quickly()
    ensure_kernel_cache()
    try:
        app(arguments, prog_name="trace-recon")
    except TraceError as error:
        _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except OSError as error:
        _fail(f"{error.filename or 'system error'}: {error.strerror or error}", 1)
    except MemoryError:
        _fail("out of memory", 1)
