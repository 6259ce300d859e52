"""Run a small simulated mission: python examples/run_mission.py OUT"""

import sys

from trace_mission import load_settings, run_mission

settings = load_settings(
    overrides={
        "mission": {"scene": "room", "horizons": 2, "clock": "modelled"},
        "camera": {"width": 48, "height": 48},
        "evaluation": {"views": 4, "samples": 5000},
    }
)
metrics = run_mission(settings, sys.argv[1])
print(f"PSNR after {metrics['horizons']} horizons: {metrics['psnr']:.1f} dB")
