"""The paper's first horizon, which it gives to every planner in place of a look-around."""

import numpy as np

from trace_core.arrays import Array, State, nest, unnest
from trace_core.robot import Robot
from trace_core.snapshot import MapSnapshot, Planner
from trace_core.trajectory import Plan


class WithStartUp:
    """Moves to the centre of the first voxel, keeping every frame, and then asks `planner`.

    A robot that cannot fly there looks around instead.
    """

    def __init__(self, planner: Planner, robot: Robot) -> None:
        self._planner = planner
        self._robot = robot
        self._started = False

    def plan(self, snapshot: MapSnapshot, state: Array) -> Plan | None:
        if self._started:
            return self._planner.plan(snapshot, state)
        self._started = True
        if self._robot.motion != "flying":
            return self._robot.look_around(state)
        centre = snapshot.grid.centres(snapshot.grid.index(state[:3]))
        move = Plan(np.stack([state, np.concatenate([centre, state[3:]])]))
        return Plan(self._robot.trajectory(move).states)

    def blocked(self, state: Array) -> None:
        self._planner.blocked(state)

    def state_dict(self) -> State:
        return {"started": np.array(self._started), **nest("planner", self._planner.state_dict())}

    def restore(self, state: State) -> None:
        self._started = bool(state["started"])
        self._planner.restore(unnest("planner", state))
