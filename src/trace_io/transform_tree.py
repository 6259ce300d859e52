"""The frames on /tf and /tf_static, without tf2."""

from typing import Any

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_io.stamps import PoseTrack, pose_row, seconds
from trace_io.text import valid_pose_rows


class TransformTree:
    """Each frame's pose in its parent. `max_gap`, `keep` and `slack` are as for a PoseTrack."""

    def __init__(self, max_gap: float, keep: float = np.inf) -> None:
        self._parents: dict[str, str] = {}
        self._fixed: dict[str, Array] = {}
        self._moving: dict[str, PoseTrack] = {}
        self._limits = max_gap, keep

    def add(self, transform: Any, static: bool) -> None:
        """Take a TransformStamped."""
        child, row = transform.child_frame_id.lstrip("/"), pose_row(transform)
        self._parents[child] = transform.header.frame_id.lstrip("/")
        if not static:
            track = self._moving.setdefault(child, PoseTrack(*self._limits))
            track.add(seconds(transform.header.stamp), row)
        elif valid_pose_rows(row):
            self._fixed[child] = poses.from_tum(row)

    def clear(self) -> None:
        """Forget the moving frames' poses, as after a clock has jumped back."""
        self._moving.clear()

    def frames(self) -> list[str]:
        return sorted({*self._parents, *self._parents.values()})

    def ancestry(self, frame: str) -> list[str]:
        """`frame`, its parent and so on up to the root."""
        chain = [frame.lstrip("/")]
        while chain[-1] in self._parents and self._parents[chain[-1]] not in chain:
            chain.append(self._parents[chain[-1]])
        return chain

    def connects(self, first: str, second: str) -> bool:
        return self.ancestry(first)[-1] == self.ancestry(second)[-1]

    def moves(self, frame: str) -> bool:
        """Whether any link between `frame` and its root has moved."""
        return any(self._moving[f].moves() for f in self.ancestry(frame) if f in self._moving)

    def lookup(self, parent: str, child: str, time: float, slack: float = 0.0) -> Array | None:
        """The (4, 4) pose of `child` in `parent`; None if they are not linked at that time."""
        if not self.connects(parent, child):
            return None
        chains = self.ancestry(parent), self.ancestry(child)
        shared = set(chains[0]) & set(chains[1])
        ends = [np.eye(4), np.eye(4)]
        for end, chain in enumerate(chains):
            for link in chain[: len(chain) - len(shared)]:
                step = self._fixed.get(link)
                if step is None and link in self._moving:
                    step = self._moving[link].at(time, slack)
                if step is None:
                    return None
                ends[end] = step @ ends[end]
        return poses.invert(ends[0]) @ ends[1]
