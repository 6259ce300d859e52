"""All scores of a simulated mission."""

from typing import Any, NamedTuple

import numpy as np

from trace_core.arrays import Array
from trace_core.mesh import Mesh
from trace_core.robot import Robot
from trace_core.snapshot import Renderer
from trace_eval.scores.images import Example, score_views
from trace_eval.scores.motion import score_motion
from trace_eval.scores.settings import EvaluationSettings
from trace_eval.scores.surface import SurfaceScores, score_surface
from trace_eval.scores.views import Views
from trace_sim_bridge.world import World


class Evaluation(NamedTuple):
    """Positions are in the world's inner coordinates."""

    metrics: dict[str, Any]  #: by their names in metrics.json; None where not measured
    poses: Array  #: (V, 4, 4) the test views
    psnr: Array  #: (V,) dB
    examples: list[Example]
    samples: Array  #: (N, 3) points of the true surface that counts
    seen: Array  #: (N,) bool, those that were mapped


def evaluate(
    world: World,
    robot: Robot,
    renderer: Renderer,
    mesh: Mesh,
    states: Array,
    settings: EvaluationSettings,
    times: Array | None = None,
    views: Views | None = None,
) -> Evaluation:
    """Score a map, its mesh and the (N, D) executed states, which were passed at (N,) `times`.

    Without test views only the motion is scored. `views` saves choosing them again.
    """
    views = Views(world, robot, settings) if views is None else views
    images = score_views(views, renderer.render, settings.lpips and settings.views > 0)
    unscored = dict.fromkeys(("completion", "accuracy_m", "chamfer_m"))
    surface = SurfaceScores(unscored, np.empty((0, 3)), np.empty(0, bool))
    if settings.views:
        workspace = None if settings.protocol == "paper" else views.workspace
        surface = score_surface(world, mesh, workspace, settings)
    motion = score_motion(world, robot, states, times)
    metrics = images.metrics | {"test_views": len(views)} | surface.metrics | motion
    return Evaluation(metrics, views.poses, images.psnr, images.examples, *surface[1:])
