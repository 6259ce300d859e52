"""Kills a small mission with SIGKILL at seeded moments, resumes it, and compares the results.

    python benchmarks/kill_trial.py [--trials 20] [--budget 70] [--size 64x64] [more flags of run]

Each trial dies on entering one of the calls that make up the mission: half of them a simulated
frame, and half the sync of a file, which is in the middle of a checkpoint or of the final save.
The victim first notes its mission time, so the time lost is exact.
"""

import argparse
import io
import json
import multiprocessing
import os
import signal
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np

from trace_io.checkpoint import Checkpoint

MAX_LOST_SECONDS = 30.0
MAX_PSNR_DIFFERENCE = 0.2

# Each mission is forked from a process that has only imported the libraries.
_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(["trace_mission.mission", "trace_planner.trace.planner"])


def victim(notes, kind, moment, arguments):
    """Run the command line, and die at call number `moment` of that `kind`."""
    from trace_mission.cli import main
    from trace_sim_bridge.world import World

    seen = {"frame": 0, "sync": 0, "time": 0.0}

    def counted(name, function):
        def call(*given, **named):
            seen[name] += 1
            seen["time"] = given[2] if name == "frame" else seen["time"]
            Path(notes).write_text(json.dumps(seen))
            if (name, seen[name]) == (kind, int(moment)):
                os.kill(os.getpid(), signal.SIGKILL)
            return function(*given, **named)

        return call

    World.capture, os.fsync = counted("frame", World.capture), counted("sync", os.fsync)
    with redirect_stdout(io.StringIO()):
        main(arguments)


def run(out, flags, kind="never", moment=0):
    """Run a mission in a process of its own. Returns its exit code and its last notes."""
    notes, arguments = out.with_suffix(".json"), ["run", "--out", str(out), *flags]
    process = _PROCESSES.Process(target=victim, args=(notes, kind, moment, arguments))
    process.start()
    process.join()
    return process.exitcode, json.loads(notes.read_text())


def psnr(out):
    return json.loads((out / "metrics.json").read_text())["psnr"]


def trial(out, unbroken, flags, kind, moment):
    """Returns the mission seconds lost, the change in PSNR and whether the tracks are the same."""
    code, notes = run(out, flags, kind, moment)
    if code != -signal.SIGKILL:
        raise RuntimeError(f"the mission was not killed at {kind} {moment}")
    state = Checkpoint(out / "checkpoint").load() or {}
    kept = sum(float(state.get(f"clock.{name}", 0)) for name in ("plan", "map", "move"))
    if run(out, [*flags, "--resume"])[0] != 0:
        raise RuntimeError(f"--resume failed after a kill at {kind} {moment}")
    tracks = [(folder / "trajectory.txt").read_bytes() for folder in (out, unbroken)]
    return max(notes["time"] - kept, 0), psnr(out) - psnr(unbroken), tracks[0] == tracks[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--budget", default="70")
    parser.add_argument("--size", default="64x64")
    parser.add_argument("--seed", type=int, default=0)
    asked, more = parser.parse_known_args()
    flags = ["--budget", asked.budget, "--size", asked.size, "--clock", "modelled", "--views", "10"]
    flags += ["--set", "evaluation.samples=5000", *more]
    rng, passed = np.random.default_rng(asked.seed), 0
    with tempfile.TemporaryDirectory() as scratch:
        unbroken = Path(scratch) / "unbroken"
        calls = run(unbroken, flags)[1]
        print(f"unbroken: {psnr(unbroken):.2f} dB\n\nkilled at    lost s  PSNR change  same track")
        for index in range(asked.trials):
            kind = ("sync", "frame")[index % 2]
            moment = int(rng.integers(calls[kind])) + 1
            lost, change, same = trial(Path(scratch) / str(index), unbroken, flags, kind, moment)
            print(f"{kind:<5} {moment:>5} {lost:>7.1f} {change:>12.3f}  {same}", flush=True)
            passed += lost <= MAX_LOST_SECONDS and abs(change) <= MAX_PSNR_DIFFERENCE
    print(f"\n{passed} of {asked.trials} trials passed")
    return int(passed < asked.trials)


if __name__ == "__main__":
    sys.exit(main())
