"""One mission, with its peak memory and the score of a 2 cm TSDF from the same keyframes.

python benchmarks/mission.py SCENE --out DIR [--tsdf] [--set KEY=VALUE ...]
"""

import argparse
import json
import resource

from tsdf import Tsdf

from trace_eval.scores.images import score_views
from trace_eval.scores.views import Views
from trace_mission.config import load_settings, parse_assignments
from trace_mission.mission import run_mission


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scene")
    parser.add_argument("--out", required=True)
    parser.add_argument("--tsdf", action="store_true", help="also score the TSDF")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    args = parser.parse_args()
    settings = load_settings(None, parse_assignments(args.set) | {"mission.scene": args.scene})

    running = {}
    metrics = run_mission(settings, args.out, observers=[lambda it: running.update(simulation=it)])
    metrics["peak_memory_gb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    if args.tsdf:
        simulation = running["simulation"]
        views = Views(simulation.world, simulation.robot, settings.evaluation)
        baseline = Tsdf(simulation.surfels.keyframes(), 0.02)
        metrics["tsdf_psnr"] = float(score_views(views, baseline.render).psnr.mean())
    print(json.dumps(metrics, indent=1))


if __name__ == "__main__":
    main()
