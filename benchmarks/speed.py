"""Every speed figure, as a ratio within this one run. Keep the machine otherwise idle.

python benchmarks/speed.py [--scene FILE] [--kernels-only]

For AVX2 alone, set NUMBA_CPU_NAME=x86-64-v3, NUMBA_CPU_FEATURES= (empty) and
ATEN_CPU_CAPABILITY=avx2.
"""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numba
import numpy as np
import yardstick
from yardstick import CAMERA, SIZE, Jobs, best_time, mean_times

from trace_core.arrays import Array
from trace_core.camera import Frame
from trace_core.grid import Box, Grid
from trace_core.occupancy import OccupancyGrid
from trace_core.snapshot import MapSnapshot, SurfelSummary
from trace_mapping.keyframes import Keyframe
from trace_mapping.raster import simd
from trace_mapping.raster.rasteriser import CpuRasteriser
from trace_mapping.settings import SurfelSettings, VoxelSettings
from trace_mapping.store import SurfelStore
from trace_mapping.voxels import VoxelMap
from trace_mission.clock import working_time
from trace_mission.config import load_settings
from trace_mission.loop import Loop
from trace_mission.robots import make_robot
from trace_mission.scoring import opened_world
from trace_mission.simulation import Simulation
from trace_planner.registry import make_planner

BUILDING = (5, 2)  # rooms, or flats, along x and y
# Rates so small that every try meets the same room; the work done is the same.
STILL = SurfelSettings(**{f"{name}_rate": 1e-9 for name in ("centre", "scale", "opacity")})


def kernel_jobs(frames: list[Frame], rooms: tuple[int, int]) -> tuple[dict[str, Jobs], float]:
    """Each kind of work on each view in a block of reference rooms, and a view's mean pairs."""
    store = SurfelStore()
    store.add(yardstick.room_surfels(rooms))
    rasteriser, keyframes = CpuRasteriser(store, STILL), [Keyframe.of(frame) for frame in frames]
    centres = store.surfels().centres
    voxels, rng = VoxelMap(Box.around(centres, 0.1), VoxelSettings()), np.random.default_rng(0)
    noise = rng.normal(1, 0.01, frames[0].depth.shape).astype(np.float32)
    noisy = [replace(frame, depth=frame.depth * noise) for frame in frames]
    robot = make_robot(load_settings())
    ahead = np.linspace([*SIZE / 2, 0, 0], [*SIZE / 2 + 0.5, 0, 0], 20)

    def update(frame: Frame) -> None:
        voxels.integrate(frame)
        robot.margins(voxels.space, ahead)

    jobs = {
        "render": [partial(rasteriser.render, CAMERA, frame.pose) for frame in frames],
        "training step": [partial(rasteriser.step, [keyframe]) for keyframe in keyframes],
        "voxel and safety update": [partial(update, frame) for frame in noisy],
    }
    pairs = [rasteriser.look(keyframe) and rasteriser.pairs() for keyframe in keyframes]
    return jobs, float(np.mean(pairs))


def on_one_thread(job: Callable[[], object]) -> None:
    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    job()
    numba.set_num_threads(threads)


@numba.njit(parallel=True)
def _multiply_adds(rounds: int, x: float, chains: int, threads: int) -> float:
    """Six or twelve independent chains on each thread: as fast as the processor can go."""
    result = 0.0
    for _ in numba.prange(threads):
        result += _six_chains(rounds, x) if chains == 6 else _twelve_chains(rounds, x)
    return result


@numba.njit
def _six_chains(rounds: int, x: float) -> float:
    m = simd.full(x)
    a, b, c, d, e, f = m + 1, m + 2, m + 3, m + 4, m + 5, m + 6
    for _ in range(rounds):
        a, b, c, d, e, f = a * m + m, b * m + m, c * m + m, d * m + m, e * m + m, f * m + m
    return simd.total(a + b + c + d + e + f)


@numba.njit
def _twelve_chains(rounds: int, x: float) -> float:
    m = simd.full(x)
    a, b, c, d, e, f = m + 1, m + 2, m + 3, m + 4, m + 5, m + 6
    g, h, i, j, k, n = m + 7, m + 8, m + 9, m + 10, m + 11, m + 12
    for _ in range(rounds):
        a, b, c, d, e, f = a * m + m, b * m + m, c * m + m, d * m + m, e * m + m, f * m + m
        g, h, i, j, k, n = g * m + m, h * m + m, i * m + m, j * m + m, k * m + m, n * m + m
    return simd.total(a + b + c + d + e + f + g + h + i + j + k + n)


def peak_rate(threads: int) -> float:
    """Single-precision multiply-adds a second. Twelve chains need AVX-512's registers."""
    rounds = 3_000_000
    rates = [
        chains / best_time(partial(_multiply_adds, rounds, 0.3, chains, threads), 5)
        for chains in (6, 12)
    ]
    return threads * rounds * simd.LANES * max(rates)


def explored(scene: str, changes: dict[str, object]) -> tuple[Simulation, float]:
    """A mission, by default under the modelled clock, and the real seconds of all its mapping."""
    settings = load_settings(None, {"mission.scene": scene, "mission.clock": "modelled"} | changes)
    robot, spent = make_robot(settings), [0.0]

    def timed(work):
        def run(*args, **keywords):
            before, start = spent[0], working_time()
            result = work(*args, **keywords)
            spent[0] = before + working_time() - start  # Calls within this one count once.
            return result

        return run

    with opened_world(settings, robot) as world:
        simulation = Simulation(settings, world, robot)
        pipeline, surfels = simulation.pipeline, simulation.surfels
        pipeline.add, pipeline.keep = timed(pipeline.add), timed(pipeline.keep)
        surfels.map_horizon, surfels.train = timed(surfels.map_horizon), timed(surfels.train)
        Loop(settings.mission, simulation).run()
    return simulation, spent[0]


def mapping_time(clock: str) -> float:
    """Seconds of all mapping per training view, in the first 40 s of a mission on that clock."""
    simulation, seconds = explored("room", {"mission.budget": 40, "mission.clock": clock})
    return seconds / simulation.surfels.training_views


def _repeated(snapshot: MapSnapshot) -> MapSnapshot:
    """The same map, side by side with copies of itself."""

    def tiled(values: Array) -> Array:
        return np.tile(values, BUILDING + (1,) * (values.ndim - 2))

    def grown(grid: Grid, values: Array) -> Grid:
        return Grid(grid.origin, grid.cell, values.shape)

    voxels, cells = tiled(snapshot.voxels), tiled(snapshot.space.cells)
    surfels = SurfelSummary(*map(tiled, snapshot.surfels))
    space = OccupancyGrid(grown(snapshot.space.grid, cells), cells)
    return MapSnapshot(grown(snapshot.grid, voxels), voxels, surfels, space)


def plan_times() -> dict[str, tuple[float, float]]:
    """Seconds a plan in a half-explored `flat`, and in ten of them."""
    quick = {"camera.width": 128, "camera.height": 128, "surfels.train_while_moving": False}
    simulation, _ = explored("flat", quick | {"mission.budget": 60})
    snapshot, times = simulation.pipeline.snapshot(), {}
    for name in ("trace-paper", "trace"):
        settings = load_settings(None, {"planner.name": name}).planner

        def plan_on(known: MapSnapshot, settings=settings) -> float:
            planner = make_planner(settings, simulation.robot, simulation.camera, 0)
            return best_time(lambda: planner.plan(known, simulation.here), 5)

        times[f"plan, {name}"] = plan_on(snapshot), plan_on(_repeated(snapshot))
    return times


def frame_casts(scene: str, casts: Jobs) -> float:
    """Casts a simulated colour and depth frame, turning at the start."""
    settings = load_settings(None, {"mission.scene": scene})
    robot = make_robot(settings)
    with opened_world(settings, robot) as world:
        poses = robot.camera_poses(robot.look_around(world.start).waypoints)
        frames = [partial(world.capture, pose, 0.0) for pose in poses]
        times = mean_times({"cast": casts, "frame": frames})
    return times["frame"] / times["cast"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scene", default="room", help="whose simulated frames are timed")
    parser.add_argument("--kernels-only", action="store_true")
    args = parser.parse_args()
    frames, threads = yardstick.room_frames(), numba.get_num_threads()

    room, pairs = kernel_jobs(frames, (1, 1))
    building, _ = kernel_jobs(frames, BUILDING)
    jobs = {"cast": yardstick.cast_jobs(frames)}
    for name, each in room.items():
        alone = [partial(on_one_thread, job) for job in each]
        jobs |= {name: each, f"{name}, building": building[name], f"{name}, alone": alone}
    times = mean_times(jobs)
    cast = times["cast"]

    print(f"One cast is {cast * 1e3:.0f} ms on {threads} threads.\n")
    print("| Work | Casts | Ten times the floor | Speed-up over one thread |\n|---|---|---|---|")
    for name in room:
        large, alone = (times[f"{name}, {case}"] / times[name] for case in ("building", "alone"))
        print(f"| {name} | {times[name] / cast:.3f} | {large:.2f} | {alone:.2f} |")
    if not args.kernels_only:
        for name, (small, large) in plan_times().items():
            print(f"| {name} | {small / cast:.2f} | {large / small:.2f} | |")
        for clock in ("measured", "modelled"):
            name = f"all mapping per training view, {clock} clock"
            print(f"| {name} | {mapping_time(clock) / cast:.3f} | | |")
        print(f"| simulated frame | {frame_casts(args.scene, jobs['cast']):.3f} | | |")
    rate, peak = pairs / times["render"], peak_rate(threads)
    print(f"\nA render blends {rate / 1e9:.2f} billion pixel-surfel pairs a second.")
    print(f"The processor peaks at {peak / 1e9:.0f} billion multiply-adds a second: ", end="")
    print(f"{peak / rate:.0f} a pair. Its threads give {peak / peak_rate(1):.2f} times one's.")


if __name__ == "__main__":
    main()
