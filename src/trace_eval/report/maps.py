"""The map and the path, in 3D and from above. The axes are the user's."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import open3d as o3d

from trace_core.arrays import Array
from trace_core.mesh import Mesh
from trace_eval.report.charts import Figure, axis, figure, packed
from trace_eval.viewer.overview import ceiling_cut
from trace_io.mesh_file import map_mesh

_MOST_VERTICES = 40_000
_LARGE_BYTES, _CHUNK = 100_000_000, 1_000_000  # of a mesh file; and its triangles read at a time
_MOST_PATH_POINTS = 4_000
_PATH_COLOR = "#ee3377"

_PLAN_CLASSES = {
    "Seen floor": "#dfe9f2",
    "Seen objects": "#5d7489",
    "Partly seen": "#fbc98e",
    "Not seen": "#e2571e",
}
_SAMPLES_PER_CELL = 14
_MOST_CELLS_ACROSS = 300


def read_preview(path: Path) -> Mesh | None:
    """A mesh file, coarsened until a browser turns it smoothly; None if it shows nothing."""
    if not path.is_file():
        return None
    with o3d.utility.VerbosityContextManager(o3d.utility.VerbosityLevel.Error):
        mesh = _read_large(path) or o3d.io.read_triangle_mesh(path)
    if not mesh.has_triangles() or not mesh.has_vertex_colors():
        return None
    cell = np.sqrt(mesh.get_surface_area() / _MOST_VERTICES)
    while len(mesh.vertices) > _MOST_VERTICES:
        cell *= 1.2
        mesh = mesh.simplify_vertex_clustering(cell)
    colors = np.round(255 * np.asarray(mesh.vertex_colors)).astype(np.uint8)
    return Mesh(np.array(mesh.vertices), np.array(mesh.triangles), colors)


def _read_large(path: Path) -> Any:
    """A large file of ours as Open3D's mesh, coarsened a chunk at a time; None for any other."""
    if path.stat().st_size < _LARGE_BYTES or not (whole := map_mesh(path)):
        return None
    coarse, cell = o3d.geometry.TriangleMesh(), 0.0
    for chunk in whole.chunks(_CHUNK):
        vertices, triangles, colors = chunk.compacted()
        part = o3d.geometry.TriangleMesh(
            o3d.utility.Vector3dVector(vertices.astype(float)),
            o3d.utility.Vector3iVector(triangles),
        )
        part.vertex_colors = o3d.utility.Vector3dVector(colors / 255)
        area = part.get_surface_area() * len(whole.triangles) / len(triangles)
        cell = cell or np.sqrt(area / _MOST_VERTICES) / 3
        coarse += part.simplify_vertex_clustering(cell)
    return coarse


def perspective(mesh: Mesh | None, track: Array, up: Array) -> Figure:
    """The mesh and the (N, 3) camera positions, seen at a slant from the (3,) direction `up`."""
    traces = []
    if mesh is not None:
        heights = mesh.vertices @ up
        above = heights[mesh.triangles].mean(1) > ceiling_cut(heights)
        traces.append(_surface(mesh, ~above, "Map"))
        if above.any():
            traces.append(_surface(mesh, above, "Ceiling") | {"visible": "legendonly"})
    traces += [trace | {"type": "scatter3d"} for trace in _path(track, "xyz")]
    (across, along), _ = floor_axes(up)
    eye = 0.6 * across - 1.2 * along + 1.85 * up
    scene: dict[str, Any] = {f"{name}axis": axis(f"{name} (m)") for name in "xyz"}
    scene["camera"] = {"up": _by_axis(up.tolist()), "eye": _by_axis(eye.tolist())}
    # Plotly's turntable knows only z as up.
    scene |= {"aspectmode": "data", "dragmode": "turntable" if up[2] > 0.999 else "orbit"}
    return figure(traces, {"scene": scene, "showlegend": True})


def floor_plan(seen: Array, unseen: Array, track: Array, up: Array) -> Figure:
    """From above: (N, 3) surface points that were and were not seen, and camera positions."""
    basis = floor_axes(up)[0]
    points = np.vstack([seen, unseen])
    flat, heights = points @ basis.T, points @ up
    lower, extent = flat.min(0), np.ptp(flat, axis=0) + 1e-3
    cell = np.sqrt(extent.prod() * _SAMPLES_PER_CELL / len(points))
    cell = max(cell, extent.max() / _MOST_CELLS_ACROSS)
    columns, rows = ((flat - lower) / cell).astype(int).T

    def count(chosen: Array) -> Array:
        cells = np.zeros((rows.max() + 1, columns.max() + 1))
        np.add.at(cells, (rows, columns), chosen)
        return cells

    low, high = np.percentile(heights, (1, 99))
    standing = count(np.abs(heights - (low + high) / 2) < 0.4 * (high - low)) > 0
    total, missed = count(np.ones(len(points))), count(np.arange(len(points)) >= len(seen))
    classes = np.select(
        [total == 0, missed > total / 2, missed > total / 6, standing], [np.nan, 3, 2, 1]
    )
    return class_plan(classes, _PLAN_CLASSES, lower, cell, up, _path(track @ basis.T, "xy"))


def class_plan(
    classes: Array,
    legend: dict[str, str],
    lower: Array,
    cell: float,
    up: Array,
    overlay: Sequence[dict[str, Any]] = (),
) -> Figure:
    """(rows, columns) indices into a `legend` of colours by name, or NaN, along the `floor_axes`.

    Cells are `cell` metres wide, from the (2,) corner `lower`.
    """
    (basis, names), colors = floor_axes(up), list(legend.values())
    image = {
        "type": "heatmap",
        "z": packed(classes),
        "x0": float(lower[0] + cell / 2),
        "y0": float(lower[1] + cell / 2),
        "dx": float(cell),
        "dy": float(cell),
        "zmin": 0,
        "zmax": len(colors) - 1,
        "colorscale": [[index / (len(colors) - 1), color] for index, color in enumerate(colors)],
        "showscale": False,
        "hoverinfo": "x+y",
    }
    keys = [
        {"name": name, "x": [None], "y": [None], "mode": "markers"}
        | {"marker": {"color": color, "symbol": "square", "size": 12}}
        for index, (name, color) in enumerate(legend.items())
        if (classes == index).any()
    ]
    # An axis runs backwards where the plan would otherwise be a mirror image.
    mirrored = np.cross(*basis) @ up < 0
    bare = {"showgrid": False, "zeroline": False}
    layout = {
        "xaxis": axis(f"{names[0]} (m)") | bare,
        "yaxis": axis(f"{names[1]} (m)")
        | bare
        | {"scaleanchor": "x", "autorange": "reversed" if mirrored else True},
        "showlegend": True,
    }
    return figure([image, *keys, *overlay], layout)


def floor_axes(up: Array) -> tuple[Array, list[str]]:
    """(2, 3) level unit vectors, as near as can be to two of the user's axes, and their names."""
    first, second = sorted(np.argsort(np.abs(up))[:2])
    across = np.eye(3)[first] - up[first] * up
    across /= np.linalg.norm(across)
    along = np.cross(up, across)
    return np.stack([across, along * np.sign(along[second])]), ["xyz"[first], "xyz"[second]]


def _surface(mesh: Mesh, chosen: Array, name: str) -> dict[str, Any]:
    used, triangles = np.unique(mesh.triangles[chosen], return_inverse=True)
    corners = [packed(corner, "u2") for corner in triangles.reshape(-1, 3).T]
    return {
        "type": "mesh3d",
        "name": name,
        **_by_axis([packed(values) for values in mesh.vertices[used].T]),
        **_by_axis(corners, "ijk"),
        "vertexcolor": [f"#{bytes(color).hex()}" for color in mesh.colors[used].tolist()],
        "color": "#8898a8",
        "lighting": {"ambient": 0.85, "diffuse": 0.25, "specular": 0, "fresnel": 0},
        "hoverinfo": "x+y+z",
        "showlegend": True,
    }


def _path(track: Array, names: str) -> list[dict[str, Any]]:
    """The line through (N, 2) or (N, 3) points, and a dot on the first."""
    line = track[:: len(track) // _MOST_PATH_POINTS + 1]
    width = 1.5 if len(names) == 2 else 4
    return [
        {"name": "Path", "mode": "lines", "line": {"color": _PATH_COLOR, "width": width}}
        | _by_axis([packed(values) for values in line.T], names),
        {"name": "Start", "mode": "markers", "marker": {"color": "#14212e", "size": 7}}
        | _by_axis(track[:1].T.tolist(), names),
    ]


def _by_axis(values: list[Any], names: str = "xyz") -> dict[str, Any]:
    return dict(zip(names, values, strict=True))
