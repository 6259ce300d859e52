"""The mission's checkpoint never names parts that a node has not finished."""

from types import SimpleNamespace

import numpy as np
import pytest

pytest.importorskip("rclpy")

from trace_io.checkpoint import Checkpoint
from trace_ros.stages.checkpoints import NodeCheckpoints


def test_a_real_robots_checkpoint_counts_only_once_the_splat_mapper_has_written_its_part(tmp_path):
    awaited, verdicts = [], [True, False, True]
    supervisor = SimpleNamespace(
        send=lambda role, request: None,
        reply=lambda role, request: awaited.append(role),
        succeeds=lambda role: verdicts.pop(0),
    )
    launch = SimpleNamespace(live=True, workers=["voxel_mapper", "splat_mapper"])
    checkpoints = NodeCheckpoints(supervisor, launch)
    checkpoints.own = Checkpoint(tmp_path)

    def saved():
        state = Checkpoint(tmp_path).load()
        return state and (str(state["slot"]), int(state["number"]))

    found = []
    for number in range(3):
        checkpoints.save({"slot": np.array(checkpoints.begin()), "number": np.array(number)})
        found.append(saved())
    checkpoints.commit()
    assert [*found, saved()] == [None, ("a", 0), ("a", 0), ("b", 2)]
    assert set(awaited) == {"voxel_mapper"} and not checkpoints.is_writing
