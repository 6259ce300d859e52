"""Scores of a reconstructed mesh against the true one."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from trace_core.arrays import Array
from trace_core.grid import Box
from trace_core.mesh import Mesh
from trace_core.staging import Workspace
from trace_eval.scores.settings import EvaluationSettings
from trace_sim_bridge.geometry import Geometry, sample_surface, triangle_areas
from trace_sim_bridge.world import World

_CHUNK = 1_000_000  # triangles at a time: a building's search tree would take gigabytes


class SurfaceScores(NamedTuple):
    metrics: dict[str, float | None]
    samples: Array  #: (N, 3) the true surface points that count
    seen: Array  #: (N,) bool, those that the mesh passes within the tolerance


def score_surface(
    world: World, mesh: Mesh, workspace: Workspace | None, settings: EvaluationSettings
) -> SurfaceScores:
    """Compare surfaces, over what `workspace` sees.

    Without `workspace` it is the paper's protocol: all the true surface, from sample to sample.
    """
    rng = np.random.default_rng(0)
    truth = world.subject.sample(settings.samples, rng)
    if workspace:
        truth = truth[workspace.sees(truth, rng)]
    triangles = mesh.triangles
    if world.subject is not world.scene and len(triangles):
        around = Box.around(world.subject.vertices, 4 * settings.tolerance)
        triangles = triangles[around.contains(mesh.vertices)[triangles].any(1)]
    if not (len(triangles) and len(truth)):
        metrics = {"completion": 0.0 if len(truth) else None, "accuracy_m": None, "chamfer_m": None}
        return SurfaceScores(metrics, truth, np.zeros(len(truth), bool))
    mesh = Mesh(mesh.vertices, triangles, np.empty((0, 3), np.uint8))  # Colour does not count.
    points = _sample(mesh, settings.samples, rng)
    if workspace:
        missing, stray = _distances(mesh, truth), world.scene.distance(points)
    else:
        missing, stray = _nearest(truth, points), _nearest(points, truth)
    seen = missing <= settings.tolerance
    metrics = {
        "completion": float(seen.mean()),
        "accuracy_m": float(stray.mean()),
        "chamfer_m": float(stray.mean() + missing.mean()) / 2,
    }
    return SurfaceScores(metrics, truth, seen)


def _sample(mesh: Mesh, count: int, rng: np.random.Generator) -> Array:
    """(count, 3) points spread evenly over a mesh."""
    areas = np.cumsum([triangle_areas(*part[:2]).sum(dtype=float) for part in mesh.chunks(_CHUNK)])
    counts = np.diff(np.rint(count * areas / (areas[-1] or 1)), prepend=0).astype(int)
    parts = zip(mesh.chunks(_CHUNK), counts, strict=True)
    return np.vstack([sample_surface(*part[:2], own, rng) for part, own in parts])


def _distances(mesh: Mesh, points: Array) -> Array:
    """(N,) metres from (N, 3) points to a mesh."""
    least = np.full(len(points), np.inf, np.float32)
    for part in mesh.chunks(_CHUNK):
        built = Geometry(part.vertices, part.triangles)
        outside = points - points.clip(built.bounds.lower, built.bounds.upper)
        near = np.linalg.norm(outside, axis=1) < least
        if near.any():
            least[near] = np.minimum(least[near], built.distance(points[near]))
    return least


def _nearest(queries: Array, points: Array) -> Array:
    # Unshrunk nodes keep the search quick for queries that lie far from every point.
    return KDTree(points, compact_nodes=False, balanced_tree=False).query(queries)[0]
