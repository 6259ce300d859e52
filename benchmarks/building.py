"""Explores a whole building once, and reports its rooms, memory and the cost of its plans.

    python benchmarks/building.py --out DIR [--scene building] [--budget S] [--resume] [--set ...]

The mission has 256 px images, the modelled clock and an eighth of the training. The peak is the
process's, with the simulator, the final save, the scores and the report. A plan's cost is the
processor time of its snapshot and its planner, averaged over the first and the last tenth of the
plans. The exit code is 1 for a miss.
"""

import argparse
import json
import resource
import sys
import time
from pathlib import Path

import numpy as np
import psutil

from trace_mission.config import load_settings, parse_assignments
from trace_mission.mission import run_mission

SETTINGS = {
    "camera.width": 256,
    "camera.height": 256,
    "mission.clock": "modelled",
    "mission.view_seconds": 0.2,
    "surfels.views_per_keyframe": 0.125,
    "evaluation.views": 50,
}
LEAST_COMPLETION, MOST_GB, MOST_DEARER = 0.95, 3.0, 1.5


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


class Log:
    """A line for each horizon, in a file that a resumed run carries on."""

    def __init__(self, path):
        self.path, self._planning, self._timed = path, 0.0, set()

    def __call__(self, simulation):
        for part, name in ((simulation.pipeline, "snapshot"), (simulation.planner, "plan")):
            if part not in self._timed:
                self._timed.add(part)
                setattr(part, name, self._timing(getattr(part, name)))
        record = simulation.record
        places = np.array(record.poses)[:, :3, 3]
        line = {
            "horizon": len(record.horizons),
            "seconds": round(simulation.clock.now),
            "rooms": sum(bool(room.contains(places).any()) for room in simulation.world.rooms),
            "surfels": len(simulation.surfels),
            "plan_s": round(self._planning, 3),
            "memory_gb": round(psutil.Process().memory_info().rss / 1e9, 2),
            "peak_gb": round(peak_gb(), 2),
            "cpu_s": round(time.process_time()),
        }
        self._planning = 0.0
        with self.path.open("a") as file:
            print(json.dumps(line), file=file)

    def horizons(self):
        lines = map(json.loads, self.path.read_text().splitlines())
        return list({line["horizon"]: line for line in lines}.values())

    def _timing(self, work):
        def timed(*args):
            began = time.process_time()
            result = work(*args)
            self._planning += time.process_time() - began
            return result

        return timed


def main():
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--scene", default="building")
    parser.add_argument("--budget", type=float, default=1800, help="seconds of the mission")
    parser.add_argument("--resume", action="store_true")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    args = parser.parse_args()
    chosen = {"mission.scene": args.scene, "mission.budget": args.budget}
    settings = load_settings(None, SETTINGS | chosen | parse_assignments(args.set))

    log = Log(args.out / "horizons.jsonl")
    metrics = run_mission(settings, args.out, resume=args.resume, observers=[log])
    horizons = log.horizons()
    # The first plan loads kernels.
    plans = [each["plan_s"] for each in horizons if each["plan_s"]][1:]
    tenth = max(len(plans) // 10, 1)
    names = "rooms", "rooms_entered", "completion", "collisions", "psnr", "path_m", "surfels"
    figures = {name: metrics.get(name) for name in (*names, "stop_reason")}
    figures |= {
        "mission_peak_gb": max(each["peak_gb"] for each in horizons),
        "peak_gb": max(peak_gb(), *(each["peak_gb"] for each in horizons)),
        "checkpoint_mb": sum(f.stat().st_size for f in args.out.glob("checkpoint/*.*")) / 1e6,
        "first_plans_s": np.mean(plans[:tenth]),
        "last_plans_s": np.mean(plans[-tenth:]),
    }
    print(json.dumps(figures, indent=1))
    return int(
        figures["rooms_entered"] != figures["rooms"]
        or (figures["completion"] or 0) < LEAST_COMPLETION
        or figures["collisions"] != 0
        or figures["peak_gb"] > MOST_GB
        or figures["last_plans_s"] > MOST_DEARER * figures["first_plans_s"]
    )


if __name__ == "__main__":
    sys.exit(main())
