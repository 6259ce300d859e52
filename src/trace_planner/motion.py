"""Motion models: how controls move each kind of robot, differentiably.

A control is the step from one waypoint to the next, in the model's own coordinates.
"""

import math

import numpy as np
import torch
from torch import Tensor

from trace_core import poses
from trace_core.arrays import Array
from trace_core.camera import Camera
from trace_core.robot import Robot
from trace_core.trajectory import Plan
from trace_planner.fields import tensor
from trace_planner.optimiser import Rollout
from trace_planner.roadmaps.base import Roadmap
from trace_planner.roadmaps.lattices import FlyingLattice, UnicycleLattice
from trace_planner.roadmaps.sampled import SampledRoadmap

MAX_PITCH = 1.2
#: Units per second that stand in for a coordinate on which the robot spends no time.
_UNLIMITED = math.pi
_AIM_AHEAD = 2  #: states of a route


class MotionModel:
    """Every coordinate of the state moves on its own, as an arm's joints do.

    The top speeds are read off the robot's timing of a long move along each coordinate.

    Attributes:
        speeds: (C,) the most that each control may be, per second.
        pace: (D,) seconds of travel per unit of each coordinate; 0 for one that only aims.
        tempo: (D,) seconds per unit of each coordinate, whether it travels or aims.
        wander: (C,) how far, in shares of `speeds`, a start may stray from its route.
        angles: the coordinates of the state that are angles.
        pieces: straight pieces to a step in a plan; more than one where steps are curved.
        spare: metres of margin that an optimised plan must keep, for a robot that cuts its bends.
    """

    angles = slice(None)
    pieces = 1
    spare = 0.0

    def __init__(self, robot: Robot) -> None:
        self.robot = robot
        size = len(robot.state_names)
        lines = np.linspace(0, 20, 401)[:, None] * np.eye(size)[:, None]
        seconds = np.array([robot.times(line)[-1] for line in lines])
        self.speeds = np.where(seconds > 1e-6, 20 / np.maximum(seconds, 1e-6), _UNLIMITED)
        self.pace, self.tempo = 1 / self.speeds, 1 / self.speeds
        self.wander = np.full(size, 0.5)

    def integrate(self, state: Tensor, steps: Tensor) -> Tensor:
        """(B, N, D) states after each of (B, N, C) steps from a (D,) state."""
        return state + steps.cumsum(1)

    def steps(self, states: Array) -> Array:
        """(..., N - 1, C) controls that follow (..., N, D) states, as closely as the model can."""
        return np.diff(states, axis=-2)

    def bounded(self, shares: Tensor) -> Tensor:
        """(..., C) shares of `speeds`, reduced to what the robot can do at once."""
        return shares.clamp(-1, 1)

    def margins(self, states: Tensor) -> Tensor:
        """(..., M) limits of the model, beyond the robot's own. Negative is a violation."""
        return states[..., :0]

    def within_limits(self, states: Array) -> Array:
        """(..., D) states, brought inside `margins`."""
        return states

    def aimed(self, route: Array) -> Array:
        """A roadmap's (P, D) route, with the camera turned as the robot needs it to travel."""
        return route

    def sight(self, states: Array, camera: Camera, count: int, rng: np.random.Generator) -> Array:
        """(N, count, 3) random unit rays along which the camera can look from (N, D) places."""
        across = (_scattered(len(states), count, rng) * 2 - 1) * camera.half_extent
        rays = np.concatenate([across, np.ones((*across.shape[:2], 1))], axis=-1)
        rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
        return rays @ self.robot.place(states).rotation.swapaxes(-1, -2)

    def roadmap(self) -> Roadmap:
        """A new graph of the states that this robot can reach."""
        return SampledRoadmap(self.robot, self.pace)

    def roll_out(self, state: Tensor, steps: Tensor, stride: int) -> Rollout:
        """Where (B, K, C) steps lead from a (D,) state, with `stride` states to each step."""
        return Rollout(self.robot, self._states(state, steps, stride), stride)

    def plan(self, state: Array, steps: Tensor, costs: dict[str, float], views: int = 1) -> Plan:
        """(K, C) steps from a (D,) state as a plan, with `views` keyframes along each step."""
        between = math.ceil(self.pieces / views)
        states = self._states(torch.tensor(state), steps[None].double(), views * between)[0]
        waypoints = np.vstack([state, self.within_limits(states[1:].numpy())])
        return Plan(waypoints, np.arange(len(waypoints)) % between == 0, costs)

    def _states(self, state: Tensor, steps: Tensor, stride: int) -> Tensor:
        if stride > 1:
            steps = (steps / stride)[:, :, None].expand(-1, -1, stride, -1).flatten(1, 2)
        return torch.cat([state.expand(len(steps), 1, -1), self.integrate(state, steps)], 1)


class Flying(MotionModel):
    """Steps in x, y, z, yaw and pitch."""

    angles = slice(3, 5)

    def __init__(self, robot: Robot) -> None:
        super().__init__(robot)
        self.pace[3:] = 0
        if robot.blind_speed is not None:  # The line along x was the one that it faced.
            for values in (self.speeds, self.pace, self.tempo):
                values[1:3] = values[0]
        self.wander = np.array([0.1, 0.1, 0.1, 1.5, 1.0])
        self._together = tensor(np.equal.outer(self.pace > 0, self.pace > 0))

    def bounded(self, shares: Tensor) -> Tensor:
        """Moving and turning overlap, and each has one limit in all directions."""
        return shares * (shares.square() @ self._together).clamp(min=1).rsqrt()

    def margins(self, states: Tensor) -> Tensor:
        return MAX_PITCH - states[..., 4:].abs()

    def within_limits(self, states: Array) -> Array:
        return np.concatenate([states[..., :4], states[..., 4:].clip(-MAX_PITCH, MAX_PITCH)], -1)

    def aimed(self, route: Array) -> Array:
        """One that is slow where it does not look faces a place a few states ahead."""
        if self.robot.blind_speed is None or len(route) < 2:
            return route
        places, numbers = route[:, :3], np.arange(1, len(route))
        ahead = places[np.minimum(numbers + _AIM_AHEAD, len(route) - 1)] - places[numbers - 1]
        yaw, pitch = np.column_stack([route[0, 3:], poses.yaw_pitch(ahead)])
        return self.within_limits(np.column_stack([places, np.unwrap(yaw), pitch]))

    def sight(self, states: Array, camera: Camera, count: int, rng: np.random.Generator) -> Array:
        """All round, since turning costs a flying camera no travel."""
        around, up = np.moveaxis(_scattered(len(states), count, rng), -1, 0)
        yaw, height = 2 * np.pi * around, 2 * up - 1
        level = np.sqrt(1 - height**2)
        return np.stack([level * np.cos(yaw), level * np.sin(yaw), height], axis=-1)

    def roadmap(self) -> Roadmap:
        return FlyingLattice(self.robot, self.pace)


class Unicycle(MotionModel):
    """Steps forward and in yaw. The robot moves along arcs, and turns on the spot."""

    angles = slice(2, 3)
    pieces = 6
    spare = 0.03

    def __init__(self, robot: Robot) -> None:
        super().__init__(robot)
        self.speeds = self.speeds[1:]
        self.wander = np.array([0.2, 0.7])

    def integrate(self, state: Tensor, steps: Tensor) -> Tensor:
        forward, turn = steps.unbind(-1)
        heading = state[2] + turn.cumsum(1) - turn / 2
        forward = forward.abs()
        moves = torch.stack([forward * heading.cos(), forward * heading.sin(), turn], -1)
        return state + moves.cumsum(1)

    def steps(self, states: Array) -> Array:
        x, y, turn = np.moveaxis(np.diff(states, axis=-2), -1, 0)
        return np.stack([np.hypot(x, y), turn], axis=-1)

    def roadmap(self) -> Roadmap:
        return UnicycleLattice(self.robot, self.pace)


_MODELS = {"joints": MotionModel, "flying": Flying, "unicycle": Unicycle}


def motion_of(robot: Robot) -> MotionModel:
    """The model that the robot declares."""
    return _MODELS[robot.motion](robot)


def first_waypoints(plan: Plan, count: int) -> Plan:
    """The plan, cut after `count` waypoints."""
    views = None if plan.views is None else plan.views[:count]
    return Plan(plan.waypoints[:count], views, plan.costs)


def _scattered(sets: int, count: int, rng: np.random.Generator) -> Array:
    """(sets, count, 2) points that cover the unit square evenly: shifted Fibonacci lattices."""
    lattice = np.outer(np.arange(count), (2 / (1 + math.sqrt(5)), 1 / count))
    return (lattice + rng.random((sets, 1, 2))) % 1
