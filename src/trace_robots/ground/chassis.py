"""How a simulated ground robot answers velocity commands, and mistakes its way."""

import json
import math
from collections import deque
from collections.abc import Callable

import numpy as np

from trace_core import poses
from trace_core.arrays import Array, State
from trace_core.simulated import BodyEffects, Drift
from trace_robots.response import magnitudes, moved

#: A robot on the ideal sensor: late and a little short, but level, and it moves at any speed.
PLAIN = BodyEffects(Drift(), 0, 0, 0, 2.2, 0, 0.15, (0.92, 0.92, 0.92), 0, 0)
#: Random slip while moving, in metres and radians per root of a metre or radian travelled.
_SLIP = 0.01

#: From a (3,) state to the (4, 4) pose of a body that stands there, with its origin on the floor.
Stance = Callable[[Array], Array]


def level(state: Array, floor: float = 0.0) -> Array:
    """The stance on a level floor at this height."""
    x, y, yaw = state
    cos, sin = math.cos(yaw), math.sin(yaw)
    return np.array([[cos, -sin, 0, x], [sin, cos, 0, y], [0, 0, 1, floor], [0, 0, 0, 1]])


class Chassis:
    """A body that starts at a (3,) state of x, y and yaw."""

    #: Seconds for which a command stays in force.
    command_life = 0.5

    def __init__(
        self, start: Array, seed: int = 0, effects: BodyEffects = PLAIN, stance: Stance = level
    ) -> None:
        self.state = np.array(start, np.float64)  #: where it truly is
        self.odometry = self.state.copy()  #: where it believes that it is
        self.velocity = np.zeros(3)  #: vx, vy and yaw rate in the body frame
        self.time = 0.0
        self._effects, self._stance = effects, stance
        self._random = np.random.default_rng(seed)
        self._waiting: deque[tuple[float, Array]] = deque()  # commands, and when each takes effect
        self._command, self._commanded_at = np.zeros(3), 0.0

    def command(self, velocity: Array) -> None:
        """Ask for (3,) vx, vy and yaw rate in the body frame."""
        self._waiting.append((self.time + self._effects.dead_time, np.array(velocity, np.float64)))

    def advance(self, seconds: float) -> None:
        """Move on for a short time."""
        while self._waiting and self._waiting[0][0] <= self.time + seconds / 2:
            self._commanded_at, self._command = self._waiting.popleft()
        in_force = self.time < self._commanded_at + self.command_life
        step = self._step(self._command * in_force, seconds)
        self.time += seconds
        drift, length = self._effects.drift, math.hypot(*step[:2])
        error = np.array([*(drift.distance * step[:2]), drift.yaw * length])
        spread = math.sqrt(length) * np.array([drift.walk, drift.walk, drift.yaw_walk])
        self.state = moved(self.state, step)
        self.odometry = moved(
            self.odometry, step + error + spread * self._random.standard_normal(3)
        )

    def pose(self) -> Array:
        """The true (4, 4) body-to-world. Its origin is on the floor."""
        return self._posed(self.state)

    def reported_pose(self) -> Array:
        """The same in the odometry frame. Its tilt and its height are true."""
        return self._posed(self.odometry)

    def state_dict(self) -> State:
        commands = [(self._commanded_at, self._command), *self._waiting]
        return {
            "commands": np.array([[at, *command] for at, command in commands]),
            "motion": np.array([self.state, self.odometry, self.velocity]),
            "time": np.array(self.time),
            "random": np.array(json.dumps(self._random.bit_generator.state)),
        }

    def restore(self, state: State) -> None:
        self.state, self.odometry, self.velocity = state["motion"].copy()
        self.time = float(state["time"])
        commands = [(float(row[0]), row[1:]) for row in state.get("commands", np.zeros((1, 4)))]
        (self._commanded_at, self._command), self._waiting = commands[0], deque(commands[1:])
        self._random.bit_generator.state = json.loads(str(state["random"]))

    def _posed(self, place: Array) -> Array:
        """(4, 4) the body as it now stands, at a (3,) x, y and yaw."""
        stance = self._stance(self.state)
        rotation = level(place - self.state)[:3, :3] @ stance[:3, :3]
        return poses.compose(rotation, np.append(place[:2], stance[2, 3]))

    def _step(self, command: Array, seconds: float) -> Array:
        """The (3,) step in the body's frame that it makes under a command."""
        effects = self._effects
        steps = (magnitudes(command) >= (effects.least_speed, effects.least_yaw_rate)).any()
        wanted = command * effects.gains * steps
        kept = math.exp(-seconds / effects.lag) if effects.lag else 0.0
        self.velocity = wanted + (self.velocity - wanted) * kept
        step = self.velocity * seconds
        return step + _SLIP * math.sqrt(math.hypot(*step)) * self._random.standard_normal(3)
