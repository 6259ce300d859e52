"""Plain frontier exploration."""

import numpy as np
from scipy.spatial import KDTree

from trace_core.arrays import State
from trace_core.occupancy import UNKNOWN
from trace_core.trajectory import Plan
from trace_planner.baselines import captures, regions
from trace_planner.baselines.base import GoalPlanner, Situation

_BATCH = 32  #: views solved at once, which matters for the arm's inverse kinematics


class FrontierPlanner(GoalPlanner):
    """Goes to the frontier with the shortest path and looks beyond it. Each is visited once."""

    _visited = np.empty(0, np.int64)  #: flat voxel indices

    def choose(self, situation: Situation) -> Plan | None:
        snapshot, viewpoints, settings = situation.snapshot, situation.viewpoints, self._settings
        grid = snapshot.grid
        cells, normals = regions.frontiers(snapshot, situation.focus)
        flat = np.asarray(np.ravel_multi_index(cells.T, grid.shape))
        centres = grid.centres(cells)
        # A frontier touches unknown space, so the camera stops just short of it.
        places = KDTree(viewpoints.positions).query(centres + settings.nearest * normals)[1]
        positions = viewpoints.positions[places]
        beyond = regions.towards(snapshot.voxels == UNKNOWN, cells) * grid.cell
        offsets = centres + beyond - positions
        aims, distances = regions.unit(offsets), np.linalg.norm(offsets, axis=1)
        usable = np.flatnonzero(
            ~np.isin(flat, self._visited)
            & (distances > 0)
            & (distances <= settings.farthest)
            & viewpoints.can_face(aims)
            & regions.in_sight(snapshot, positions, cells)
        )
        lengths = viewpoints.lengths[places] + distances
        order = usable[np.argsort(lengths[usable], kind="stable")]
        for batch in np.split(order, range(_BATCH, len(order), _BATCH)):
            states = viewpoints.states(places[batch], aims[batch])
            for chosen, state in zip(batch, states, strict=True):
                if np.isfinite(state[0]):
                    self._visited = np.append(self._visited, flat[chosen])
                    return captures.at_goal(situation, viewpoints.route(places[chosen], state))
        return None

    def state_dict(self) -> State:
        return {**super().state_dict(), "visited": self._visited}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._visited = state["visited"]
