"""A sweep's results as they lie on disk, and their statistics."""

from __future__ import annotations

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from trace_eval.bench.protocols import Job
from trace_mission.run_folder import RunFolder

ERROR_FILE = "error.txt"

#: The keys of `metrics.json` that the tables compare.
COMPARED = (
    "psnr",
    "ssim",
    "lpips",
    "depth_l1_m",
    "completion",
    "ergodic_metric",
    "path_m",
    "turning_rad",
    "collisions",
    "refused_share",
)


class Result(NamedTuple):
    job: Job
    status: str  #: "done", "not run", or "failed: " and the reason
    metrics: dict[str, Any]
    horizons: list[dict[str, Any]]

    @classmethod
    def read(cls, job: Job, out: Path) -> Result:
        folder = RunFolder(job.folder(out))
        if not folder.metrics.is_file():
            error = folder.path / ERROR_FILE
            status = error.read_text("utf-8", "replace").strip() if error.is_file() else "not run"
            return cls(job, status, {}, [])
        return cls(job, "done", folder.read_metrics(), folder.read_history()["horizons"])

    @property
    def failed(self) -> bool:
        return self.status.startswith("failed")


class Spread(NamedTuple):
    """The mean and the sample standard deviation of `number` values; NaN where undefined."""

    mean: float
    deviation: float
    number: int

    @classmethod
    def of(cls, values: list[float]) -> Spread:
        mean = statistics.fmean(values) if values else math.nan
        return cls(mean, statistics.stdev(values) if len(values) > 1 else math.nan, len(values))


class Results:
    """Results by planner and scene. The scene None stands for all scenes together."""

    def __init__(self, results: Iterable[Result]) -> None:
        self.all = list(results)
        self.scenes = list(dict.fromkeys(result.job.scene for result in self.all))
        self.planners = list(dict.fromkeys(result.job.planner for result in self.all))
        self._groups: dict[tuple[str, str | None], list[Result]] = defaultdict(list)
        for result in self.all:
            for scene in result.job.scene, None:
                self._groups[result.job.planner, scene].append(result)

    @property
    def scopes(self) -> list[str | None]:
        """Each scene, and then all together if there are several."""
        return [*self.scenes, None] if len(self.scenes) > 1 else [*self.scenes]

    def runs(self, planner: str, scene: str | None) -> list[Result]:
        return self._groups[planner, scene]

    def values(self, key: str, planner: str, scene: str | None) -> dict[tuple[str, int], float]:
        """A figure by scene and seed, from the runs that have it."""
        return {
            (result.job.scene, result.job.seed): result.metrics[key]
            for result in self.runs(planner, scene)
            if result.metrics.get(key) is not None
        }

    def spread(self, key: str, planner: str, scene: str | None) -> Spread:
        """A figure over seeds. Across scenes, a seed counts only if it has it for every scene."""
        by_seed = defaultdict(list)
        for (_, seed), value in self.values(key, planner, scene).items():
            by_seed[seed].append(value)
        needed = len(self.scenes) if scene is None else 1
        return Spread.of([statistics.fmean(row) for row in by_seed.values() if len(row) == needed])

    def differences(self, key: str, planner: str, reference: str, scene: str | None) -> list[float]:
        """A planner's figure minus the reference's, for each scene and seed that both finished."""
        ours, theirs = (self.values(key, name, scene) for name in (planner, reference))
        return [value - theirs[pair] for pair, value in ours.items() if pair in theirs]
