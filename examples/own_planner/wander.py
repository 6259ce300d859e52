"""A planner for the free camera: hop to the safe spot that is farthest from all earlier ones."""

import numpy as np

from trace_mission import Plan


class Wander:
    def __init__(self, settings, robot, camera, seed):
        self.robot, self.seed = robot, seed
        self.visited = np.empty((0, 3))

    def plan(self, snapshot, state):
        """The next horizon from `state` (x, y, z, yaw, pitch), or None if no hop is safe."""
        self.visited = np.vstack([self.visited, state[:3]])
        rng = np.random.default_rng([self.seed, len(self.visited)])
        goals = state + rng.uniform(-1, 1, (50, 5)) * (1, 1, 0.4, np.pi, 0)
        goals[:, 4] = rng.uniform(-0.7, 0.7, len(goals))
        novelty = np.linalg.norm(goals[:, None, :3] - self.visited, axis=2).min(1)
        for goal in goals[np.argsort(-novelty)]:
            if self.robot.margins(snapshot.space, np.linspace(state, goal, 30)).min() >= 0:
                return Plan(np.linspace(state, goal, 4))  # a keyframe at each waypoint
        return None

    def blocked(self, state):
        """The gate refused the last plan at `state`: keep away from there."""
        self.visited = np.vstack([self.visited, state[:3]])

    def state(self):
        """The arrays that a checkpoint holds."""
        return {"visited": self.visited}

    def restore(self, state):
        self.visited = state["visited"]
