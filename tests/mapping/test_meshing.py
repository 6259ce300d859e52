from dataclasses import replace

import numpy as np
import pytest
from mapping.stage import WALL, from_aside, paint, photograph, settings_of

from trace_core.camera import Camera
from trace_core.poses import look_at
from trace_core.surfels import Surfels
from trace_mapping.surfel_map import SurfelMap
from trace_mapping.tsdf import fuse

#: Off the voxels' own planes.
FACE = 1.007
SHIFTED = (FACE, -9, -9), (2, 9, 9)


@pytest.mark.parametrize("aside", [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])
def test_a_plane_is_fused_in_place_from_any_side(aside):
    """Seen at 45°, half a pixel's error would move it by 5 mm."""
    mesh = fuse([photograph([SHIFTED], from_aside(*aside))], 0.02, 0.06)
    assert len(mesh.triangles) > 1000
    assert mesh.vertices[:, 0].mean() == pytest.approx(FACE, abs=1e-3)
    assert np.abs(mesh.colors / 255 - paint(mesh.vertices)).mean() < 0.04
    a, b, c = mesh.vertices[mesh.triangles].transpose(1, 0, 2)
    assert (np.cross(b - a, c - a)[:, 0] < 0).mean() > 0.99


@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_a_maps_mesh_lies_on_the_wall(method):
    surfel_map = SurfelMap(settings_of(method, mesh_voxel=0.02))
    surfel_map.map_horizon([photograph([SHIFTED], from_aside(y)) for y in (0, 0.6)])
    mesh = surfel_map.mesh()
    assert np.abs(mesh.vertices[:, 0] - FACE).mean() < 0.002
    assert (np.ptp(mesh.vertices[:, 1:], axis=0) > (0.6, 0.44)).all()
    assert np.unique(mesh.triangles).tolist() == list(range(len(mesh.vertices)))


def test_no_surface_bridges_an_edge():
    surfel_map = SurfelMap(settings_of("adaptive", mesh_voxel=0.02))
    surfel_map.map_horizon([photograph([((1.5, -9, -9), (2, 9, 9)), ((1, 0, -9), (1.1, 9, 9))])])
    x = surfel_map.mesh().vertices[:, 0]
    assert x.min() < 1.01 and x.max() > 1.49 and not ((x > 1.07) & (x < 1.43)).any()


def sheet(x, facing, color):
    """A 0.4 m square of surfels 1 cm apart in the plane at `x`, facing +x or -x."""
    y, z = np.mgrid[-0.2:0.2:41j, -0.2:0.2:41j].reshape(2, -1)
    ones = np.ones((len(y), 1))
    turn = np.array([1, 0, facing, 0]) / 2**0.5
    centres = np.column_stack([x * ones, y, z])
    return centres, ones * turn, ones * (0.0065, 0.0065), ones[:, 0] * 0.9, ones * color, 0 * y


def mesh_of(*sheets):
    surfels = Surfels(*(np.concatenate(parts) for parts in zip(*sheets, strict=True)))
    return SurfelMap.from_surfels(surfels).mesh()


def test_each_side_of_a_board_keeps_its_place_colour_and_facing():
    mesh = mesh_of(sheet(-1.007, -1, (1, 0, 0)), sheet(-0.957, 1, (0, 0, 1)))
    a, b, c = corners = mesh.vertices[mesh.triangles].transpose(1, 0, 2)
    inside = (np.abs(corners[..., 1:]) < 0.17).all((0, 2))
    for x, facing, channel in (-1.007, -1, 0), (-0.957, 1, 2):
        side = inside & (np.abs(a[:, 0] - x) < 0.025)
        normals = np.cross(b - a, c - a)[side]
        assert np.abs(a[side, 0] - x).max() < 0.002
        assert normals[:, 0].sum() / 2 == pytest.approx(facing * 0.32**2, rel=0.02)
        assert mesh.colors[mesh.triangles[side], channel].min() > 230


def test_the_mesh_ends_within_a_voxel_of_the_surfels():
    assert np.abs(mesh_of(sheet(FACE, 1, (1, 1, 1))).vertices[:, 1:]).max() == pytest.approx(
        0.2, abs=0.021
    )


@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_an_empty_map_has_an_empty_mesh(method):
    assert [part.shape for part in SurfelMap(settings_of(method)).mesh()] == [(0, 3)] * 3


def sparse(row, column, depth):
    frame = photograph([WALL])
    frame.depth[:] = 0
    frame.depth[row, column] = depth
    return frame


@pytest.mark.parametrize(
    "frames",
    [
        [],
        [sparse(0, 0, 0)],
        [sparse(1, 1, 1)],
        [sparse(4, 4, 1)],
        [photograph([])],
        [replace(photograph([WALL]), depth=np.full((48, 64), 7, np.float32))],
        [photograph([WALL], camera=Camera.from_fov((3, 3), (0.01, 0.01)))],
    ],
    ids=["no frame", "no depth", "one pixel", "another", "empty rays", "out of range", "3 x 3"],
)
def test_too_little_gives_an_empty_mesh(frames):
    assert [part.shape for part in fuse(frames, 0.02, 0.06)] == [(0, 3)] * 3


def test_meshing_in_slabs_gives_the_same_mesh(monkeypatch):
    # Turned so that the wall runs across the slabs.
    frames = [replace(photograph([WALL]), pose=look_at([0, 0, 0], [0.2, 1, 0]))]
    whole = fuse(frames, 0.01, 0.04)
    monkeypatch.setattr("trace_mapping.tsdf._SLAB_BLOCKS", 10)
    slabs = fuse(frames, 0.01, 0.04)
    assert len(whole.triangles) > 1000 and len(slabs.triangles) == len(whole.triangles)
    np.testing.assert_array_equal(np.sort(slabs.vertices, 0), np.sort(whole.vertices, 0))
