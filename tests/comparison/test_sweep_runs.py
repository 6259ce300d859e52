"""A tiny sweep in real processes, with the example planner registered by its entry point."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
import trimesh

from trace_core.errors import InputError, MissionFault
from trace_eval.bench import sweep
from trace_eval.bench.command import bench

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

EXAMPLE = Path(__file__).parents[2] / "examples" / "own_planner"
FLAGS = {
    "planners": "wander,fisherrf,fragile,broken",
    "seeds": 1,
    "size": "32x32",
    "views": 3,
    "assignments": [
        "horizons=2",
        "evaluation.samples=1000",
        "surfels.mesh_voxel=0.1",
        "surfels.train_while_moving=false",
        "planner.baselines.candidates=8",
    ],
}
TROUBLE = """
import os, signal
from pathlib import Path
from wander import Wander

class Fragile(Wander):
    def plan(self, snapshot, state):
        if (fuse := Path(__file__).with_name("fuse")).exists():
            fuse.unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        return super().plan(snapshot, state)

class Broken(Wander):
    def plan(self, snapshot, state):
        raise ValueError("no idea")
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A small scene, on an import path with the example's planner and two that misbehave."""
    folder = tmp_path_factory.mktemp("site")
    project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]
    ((group, entries),) = project["entry-points"].items()
    entries |= {"fragile": "trouble:Fragile", "broken": "trouble:Broken"}
    closet = trimesh.creation.box((2.0, 2.4, 1.6))
    closet.visual.vertex_colors = (128 + 100 * closet.vertices).astype("uint8")
    closet.export(folder / "closet.ply")
    (folder / "trouble.py").write_text(TROUBLE)
    (info := folder / "trouble-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: trouble\nVersion: 1.0\n")
    lines = [f"[{group}]", *(f"{name} = {target}" for name, target in entries.items())]
    (info / "entry_points.txt").write_text("\n".join(lines))
    with pytest.MonkeyPatch.context() as patch:
        for path in folder, EXAMPLE:
            patch.syspath_prepend(path)
            patch.setenv("PYTHONPATH", str(path), prepend=os.pathsep)
        yield folder


def run_sweep(site, out, **flags):
    with pytest.raises(MissionFault, match="1 of 4 runs failed"):
        bench(out, scenes=[str(site / "closet.ply")], **FLAGS, **flags)


@pytest.fixture(scope="module")
def local(site, tmp_path_factory):
    out = tmp_path_factory.mktemp("local")
    run_sweep(site, out, workers=1)
    return out


def start(stack, *arguments):
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    process = subprocess.Popen([sys.executable, "-m", "dask", *map(str, arguments), *loopback])
    stack.callback(process.wait)
    stack.callback(process.kill)
    return process


def test_a_local_sweep_keeps_lean_runs_and_shows_the_failed_one(local):
    summary = (local / "summary.md").read_text()
    assert "| closet.ply, broken, seed 0 | failed: ValueError('no idea') |" in summary
    assert "| closet.ply | fragile | 1/1 | +0.00 |" in summary
    for planner in "wander", "fisherrf":
        (run,) = local.glob(f"runs/*/{planner}/seed-0")
        metrics = json.loads((run / "metrics.json").read_text())
        assert metrics["psnr"] > 10 and metrics["path_m"] > 0 and metrics["collisions"] == 0
        assert not {"checkpoint", "splats.ply", "report.html"} & set(os.listdir(run))


def test_a_cluster_that_loses_a_worker_gives_the_same_tables_and_resumes(local, site, tmp_path):
    out, address = tmp_path / "out", tmp_path / "scheduler.json"
    (site / "fuse").touch()
    with ExitStack() as stack:
        start(stack, "scheduler", "--port", 0, "--scheduler-file", address)
        flags = "--scheduler-file", address, "--no-nanny", "--local-directory", tmp_path
        workers = [start(stack, "worker", "--nthreads", 1, *flags) for _ in range(2)]
        for _ in range(600):
            if address.exists() and address.read_text().rstrip().endswith("}"):
                break
            time.sleep(0.2)
        scheduler = json.loads(address.read_text())["address"]
        run_sweep(site, out, scheduler=scheduler)
        assert {worker.poll() for worker in workers} == {-signal.SIGKILL, None}

        kept, lost = (next(out.glob(f"runs/*/{name}/seed-0")) for name in ("fisherrf", "wander"))
        written = (kept / "metrics.json").stat().st_mtime_ns
        (lost / "metrics.json").unlink()
        run_sweep(site, out, scheduler=scheduler)
        assert (kept / "metrics.json").stat().st_mtime_ns == written
    for name in "summary.md", "summary.csv", "quality.csv":
        assert (out / name).read_text() == (local / name).read_text()


def test_local_processes_listen_on_loopback_only():
    def listening():
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [socket for process in processes for socket in process.net_connections()]
        return {socket.laddr for socket in sockets if socket.status == psutil.CONN_LISTEN}

    before = listening()
    with sweep.connect(None, 1, 1, 1):
        assert {address.ip for address in listening() - before} == {"127.0.0.1"}


def test_a_wrong_scheduler_address_is_bad_input():
    with pytest.raises(InputError, match="no Dask scheduler"), sweep.connect("a://b", None, 1, 1):
        pass
