"""Run folders with made-up results, for the tests of tables and reports."""

import json

import numpy as np

from trace_mission.config import to_yaml
from trace_mission.run_folder import RunFolder

MARKUP = '<img src=x onerror="document.title=1"><b>&amp;<!--<script>'


def store_run(path, settings, **figures):
    folder = RunFolder(path)
    path.mkdir(parents=True, exist_ok=True)
    folder.config.write_text(to_yaml(settings))
    seconds = {"mission": 9.0, "map": 3.0, "plan": 1.0, "move": 5.0, "wall": 2.0}
    metrics = {"format": 1, "stop_reason": "budget", "backend": "cpu", "seconds": seconds}
    folder.save_metrics(metrics | {"collisions": 0} | figures)
    horizons = [
        {
            "time": 9.0 * share,
            "seconds": {name: share * seconds[name] for name in ("map", "plan", "move")},
            "surfels": int(900 * share),
            "costs": {"gaze": -share},
            "psnr": figures.get("psnr") and figures["psnr"] * share,
        }
        for share in np.linspace(0.25, 1, 4)
    ]
    folder.history.write_text(json.dumps({"up": [0, 0, 1], "horizons": horizons}))
    return folder
