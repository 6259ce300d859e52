"""Frames that parts of the map hang on, and how they move when the pose graph does."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from trace_core import poses
from trace_core.arrays import Array, State
from trace_core.camera import Frame

#: A move is not worth following if it shifts nothing within `_LEVER` metres by this many.
_NEGLIGIBLE, _LEVER = 0.001, 2.0


class Moves(NamedTuple):
    """The anchors that have moved."""

    numbers: Array  #: (N,) ascending
    motions: Array  #: (N, 4, 4) of the world around each

    @classmethod
    def none(cls) -> "Moves":
        return cls(np.empty(0, int), np.empty((0, 4, 4)))

    def of(self, number: int) -> Array:
        """One anchor's (4, 4) motion."""
        found = self.motions[self.numbers == number]
        return np.asarray(found[0]) if len(found) else np.eye(4)

    def carry(self, frame: Frame, number: int) -> Frame:
        """The frame, moved with one anchor."""
        return replace(frame, pose=self.of(number) @ frame.pose)


def motion_between(before: Array, after: Array, level: bool = False) -> Array:
    """The (4, 4) motion of the world that takes one pose to another.

    A `level` one only turns about z and shifts along the floor, so height and tilt stay.
    """
    motion = after @ poses.invert(before)
    if level:
        yaw = math.atan2(motion[1, 0] - motion[0, 1], motion[0, 0] + motion[1, 1])
        motion, cos, sin = np.eye(4), math.cos(yaw), math.sin(yaw)
        motion[:2, :2] = (cos, -sin), (sin, cos)
        motion[:2, 3] = after[:2, 3] - motion[:2, :2] @ before[:2, 3]
    return np.asarray(motion)


def displacement(before: Array, after: Array) -> Array:
    """(...) metres that things near a camera move, at most, between (..., 4, 4) poses."""
    change = after - before
    turn = np.linalg.norm(change[..., :3, :3], axis=(-2, -1)) / math.sqrt(2)
    return np.asarray(np.linalg.norm(change[..., :3, 3], axis=-1) + _LEVER * turn)


class Anchors:
    """Numbered frames, each tied to a keyframe of the estimator. `level` is for a walker's."""

    def __init__(self, level: bool = False) -> None:
        self.poses = np.empty((0, 4, 4))  #: where the map has each
        self._keyframes, self._relative = np.empty(0, int), np.empty((0, 4, 4))
        self._level = level

    def add(self, keyframe: int, relative: Array, pose: Array) -> int:
        """A frame at (4, 4) `relative` to a keyframe, which entered the map at the (4, 4) pose."""
        self._keyframes = np.append(self._keyframes, keyframe)
        self._relative = np.concatenate([self._relative, relative[None]])
        self.poses = np.concatenate([self.poses, pose[None]])
        return len(self.poses) - 1

    def follow(self, keyframe_poses: Array) -> Moves:
        """Move with the estimator's (K, 4, 4) keyframes."""
        motions, moved = self.foresee(keyframe_poses)
        numbers = np.flatnonzero(displacement(self.poses, moved) > _NEGLIGIBLE)
        self.poses[numbers] = moved[numbers]
        return Moves(numbers, motions[numbers])

    def foresee(self, keyframe_poses: Array) -> tuple[Array, Array]:
        """The (N, 4, 4) motions that would `follow` those keyframes, and the poses after them."""
        wanted = keyframe_poses[self._keyframes] @ self._relative
        pairs = zip(self.poses, wanted, strict=True)
        motions = np.reshape([motion_between(*pair, self._level) for pair in pairs], (-1, 4, 4))
        return motions, motions @ self.poses if self._level else wanted

    def state_dict(self) -> State:
        return {
            "poses": self.poses.copy(),
            "keyframes": self._keyframes,
            "relative": self._relative,
        }

    def restore(self, state: State) -> None:
        if state:
            self.poses = state["poses"].copy()
            self._keyframes, self._relative = state["keyframes"], state["relative"]
