"""Making keyframes agree to a pixel or two: bundle adjustment on corners that have depth.

Depth alone leaves poses a degree or so apart, which is ten pixels of blur in the map.
"""

from typing import NamedTuple

import cv2
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial.transform import Rotation

from trace_core import poses
from trace_core.arrays import Array
from trace_core.camera import Frame
from trace_mapping.sensing.depth import back_project

_CORNERS = 600
_PARTNERS, _MATCHES = 12, 30  #: at most, for each keyframe and for each pair
#: Errors are shares of a point's depth. Beyond the first a match is false; the second is usual.
_GATE, _NOISE = 0.08, 0.004
_DEPTH_TRUST = 0.3  #: of an error along the ray, relative to one across it
#: Radians, or metres, by which a pose is expected to be off.
_POSE_ERROR = 0.004


class Corners(NamedTuple):
    points: Array  #: (N, 3) in the camera's frame
    descriptors: Array  #: (N, 32) uint8


class Matches(NamedTuple):
    """M points that two keyframes both see."""

    views: Array  #: (2, M) the keyframes' places
    points: Array  #: (2, M, 3) in each one's camera frame


def find_corners(frame: Frame) -> Corners:
    """ORB corners of a frame whose depth is aligned to its colour, away from depth edges."""
    assert frame.color is not None
    depth, window = np.where(frame.measured(), frame.depth, 0), np.ones((5, 5), np.uint8)
    smooth = cv2.erode(depth, window) > 0.95 * cv2.dilate(depth, window)
    patch = int(np.clip(frame.camera.width // 20, 9, 31))
    detector = cv2.ORB.create(
        _CORNERS, nlevels=5, edgeThreshold=patch // 2 + 1, patchSize=patch, fastThreshold=10
    )
    gray = cv2.cvtColor(frame.color, cv2.COLOR_RGB2GRAY)
    found, descriptors = detector.detectAndCompute(gray, 255 * smooth.astype(np.uint8))
    if not found:
        return Corners(np.empty((0, 3)), np.empty((0, 32), np.uint8))
    columns, rows = np.array([corner.pt for corner in found]).T
    depths = depth[np.rint(rows).astype(int), np.rint(columns).astype(int)]
    points = back_project(frame.camera, columns, rows, depths)
    return Corners(points[depths > 0], descriptors[depths > 0])


def match_corners(corners: list[Corners], cameras: Array) -> Matches:
    """Matches between keyframes that look at the same place from (N, 4, 4) poses."""
    ranges = np.array([np.median(c.points[:, 2]) if len(c.points) else np.nan for c in corners])
    axes = cameras[:, :3, 2]
    targets = cameras[:, :3, 3] + ranges[:, None] * axes
    pairs = set()
    for view in range(len(corners)):
        apart = np.linalg.norm(targets - targets[view], axis=1) / ranges[view]
        near = np.flatnonzero((apart < 0.6) & (axes @ axes[view] > 0.7))
        # Spread over the whole recording, so that revisits count as much as neighbours.
        spread = near[np.linspace(0, len(near) - 1, min(len(near), _PARTNERS)).astype(int)]
        partners = {*spread.tolist(), *near[np.abs(near - view) <= 2].tolist()} - {view}
        pairs |= {(min(view, other), max(view, other)) for other in partners}

    matcher = cv2.BFMatcher(cv2.NORM_HAMMING, crossCheck=True)
    views, points = [np.empty((2, 0), int)], [np.empty((2, 0, 3))]
    for first, second in sorted(pairs):
        found = matcher.match(corners[first].descriptors, corners[second].descriptors)
        likeness, a, b = np.array([(m.distance, m.queryIdx, m.trainIdx) for m in found], int).T
        both = np.array([corners[first].points[a], corners[second].points[b]])
        error = poses.transform(poses.invert(cameras[second]) @ cameras[first], both[0]) - both[1]
        near = np.flatnonzero(
            (likeness < 50) & (np.linalg.norm(error, axis=1) < _GATE * both[1, :, 2])
        )
        if len(near) >= 10:
            kept = near[np.argsort(likeness[near], kind="stable")[:_MATCHES]]
            views.append(np.repeat([[first], [second]], len(kept), axis=1))
            points.append(both[:, kept])
    return Matches(np.concatenate(views, axis=1), np.concatenate(points, axis=1))


def reprojection_error(matches: Matches, cameras: Array) -> float:
    """The median error of the matches at (N, 4, 4) poses, as a share of depth; 0 if too few."""
    if matches.views.shape[1] < 10 * _MATCHES:
        return 0.0
    return float(np.median(np.linalg.norm(_linearise(matches, cameras)[0], axis=1)))


def adjust(matches: Matches, cameras: Array, together: bool = False) -> Array:
    """(N, 6) `motions`, each in its camera's frame, that make the matches at `cameras` agree.

    With `together` they are all one: an error in how the camera is mounted. A motion that the
    matches do not constrain stays zero.
    """
    count = len(cameras)
    basis = sparse.kron(np.ones((count, 1)), sparse.eye(6)) if together else sparse.eye(6 * count)
    twists = np.zeros(basis.shape[1])
    stiffness = sparse.eye(len(twists)) / _POSE_ERROR**2
    for tolerance in np.geomspace(_GATE / 2, _NOISE, 6):
        errors, jacobian = _linearise(matches, cameras @ motions(basis @ twists))
        weights = np.repeat(1 / (1 + (errors**2).sum(1) / tolerance**2), 3) / _NOISE**2
        jacobian = jacobian @ basis
        weighted = jacobian.T @ sparse.diags(weights)
        gradient = weighted @ errors.ravel() + stiffness @ twists
        twists -= spsolve(sparse.csc_matrix(weighted @ jacobian + stiffness), gradient)
    return np.reshape(basis @ twists, (-1, 6))


def motions(twists: Array) -> Array:
    """(N, 4, 4) motions from N times a shift in metres and a rotation vector."""
    shift, turn = np.hsplit(twists.reshape(-1, 6), 2)
    return poses.compose(Rotation.from_rotvec(turn).as_matrix(), shift)


def _linearise(matches: Matches, cameras: Array) -> tuple[Array, sparse.csr_matrix]:
    """(M, 3) errors in the second views, and their (3 M, 6 N) derivative by the cameras' twists."""
    (first, second), (a, b) = matches
    motion = poses.invert(cameras)[second] @ cameras[first]
    moved = np.einsum("mij,mj->mi", motion[:, :3, :3], a) + motion[:, :3, 3]
    scale = np.tile(np.diag([1, 1, _DEPTH_TRUST]), (len(b), 1, 1))
    scale[:, :2, 2] = -b[:, :2] / b[:, 2:]
    scale /= b[:, 2, None, None]
    blocks = [
        np.concatenate([rows, np.cross(point[:, None], rows)], axis=2)
        for rows, point in ((scale @ motion[:, :3, :3], a), (-scale, moved))
    ]
    columns = np.repeat(6 * matches.views.T[:, None, :, None] + np.arange(6), 3, axis=1)
    entries = np.stack(blocks, axis=2).ravel(), columns.ravel(), np.arange(3 * len(b) + 1) * 12
    jacobian = sparse.csr_matrix(entries, shape=(3 * len(b), 6 * len(cameras)))
    return np.einsum("mij,mj->mi", scale, moved - b), jacobian
