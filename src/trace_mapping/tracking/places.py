"""Recognising places by their corners, and a first pose from matched corners."""

import cv2
import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.jit import kernel
from trace_mapping.tracking import twists
from trace_mapping.tracking.views import Corners

_SLOTS = 4
_ALIKE = 48  #: bits of 256 in which two descriptors of one corner may differ
_FEWEST = 10  #: matches
_MISS = 0.012  #: focal lengths by which a match may be off


class PlaceIndex:
    """Finds keyframes by their descriptors, in a time that does not depend on how many there are.

    Each 16 bits of a descriptor address a bucket in a table of their own, so there is no
    vocabulary to learn or to load. A full bucket keeps an even sample of all that fell into it.
    """

    def __init__(self) -> None:
        self._tables = np.zeros((16, 1 << 16, _SLOTS + 1), np.int32)  # a count, then rows
        self._descriptors = np.zeros((0, 16), np.uint16)
        self._owners = np.zeros(0, np.int32)
        self._rows = self._keyframes = 0

    def add(self, corners: Corners) -> None:
        """Take the next keyframe's corners."""
        words = corners.descriptors[corners.depths > 0].view(np.uint16)
        first, end = self._rows, self._rows + len(words)
        if end > len(self._owners):
            self._descriptors = np.pad(self._descriptors, ((0, end), (0, 0)))
            self._owners = np.pad(self._owners, (0, end))
        self._descriptors[first:end], self._owners[first:end] = words, self._keyframes
        _insert(self._tables, words, first)
        self._rows, self._keyframes = end, self._keyframes + 1

    def votes(self, corners: Corners) -> Array:
        """(K,) for each keyframe, how many of these corners it seems to have too."""
        words = np.ascontiguousarray(corners.descriptors).view(np.uint16)
        return _vote(self._tables, self._descriptors, self._owners, words, self._keyframes)


def match_pose(known: Corners, seen: Corners) -> Array | None:
    """The (4, 4) pose at which corners were `seen`, in the frame of the `known` ones."""
    rays, depths, descriptors = (part[known.depths > 0] for part in known)
    if min(len(depths), len(seen.depths)) < _FEWEST:
        return None
    matches = cv2.BFMatcher(cv2.NORM_HAMMING, crossCheck=True).match(descriptors, seen.descriptors)
    pairs = [(m.queryIdx, m.trainIdx) for m in matches if m.distance < 1.4 * _ALIKE]
    if len(pairs) < _FEWEST:
        return None
    old, new = np.array(pairs).T
    points = np.column_stack([rays[old], np.ones(len(old))]) * depths[old, None]
    found, turn, shift, inliers = cv2.solvePnPRansac(
        points,
        seen.rays[new].astype(np.float64),
        np.eye(3),
        np.zeros(4),
        iterationsCount=300,
        reprojectionError=_MISS,
        flags=cv2.SOLVEPNP_AP3P,
    )
    if not found or len(inliers) < _FEWEST or not np.isfinite([turn, shift]).all():
        return None
    return poses.invert(twists.to_motion(np.append(shift, turn)))


@kernel
def _insert(tables: Array, words: Array, first: int) -> None:
    for i in range(len(words)):
        for table in range(16):
            bucket = tables[table, words[i, table]]
            slot = bucket[0]
            bucket[0] += 1
            if slot >= _SLOTS:  # reservoir sampling, with a hash for the dice
                slot = (((first + i) * 16 + table) * 2654435761 >> 12) % bucket[0]
            if slot < _SLOTS:
                bucket[1 + slot] = first + i


@kernel
def _vote(tables: Array, descriptors: Array, owners: Array, words: Array, count: int) -> Array:
    votes, voter = np.zeros(count, np.int32), np.full(count, -1, np.int32)
    for i in range(len(words)):
        for table in range(16):
            bucket = tables[table, words[i, table]]
            for row in bucket[1 : 1 + min(bucket[0], _SLOTS)]:
                distance = np.int64(0)
                for k in range(16):
                    bits = np.int64(descriptors[row, k] ^ words[i, k])
                    bits -= (bits >> 1) & 0x5555
                    bits = (bits & 0x3333) + ((bits >> 2) & 0x3333)
                    bits = (bits + (bits >> 4)) & 0x0F0F
                    distance += (bits + (bits >> 8)) & 0x1F
                if distance < _ALIKE and voter[owners[row]] != i:
                    voter[owners[row]] = i
                    votes[owners[row]] += 1
    return votes
