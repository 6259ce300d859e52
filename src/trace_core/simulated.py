"""What the simulator and a platform's simulated robot tell each other."""

from abc import abstractmethod
from typing import NamedTuple

from trace_core.arrays import Array, State
from trace_core.driver import Driver


class Drift(NamedTuple):
    """The errors of a robot's odometry."""

    distance: float = 0.0  #: the share by which it overstates distance
    yaw: float = 0.0  #: radians that it veers left in each metre
    walk: float = 0.0  #: a random walk along each axis, in metres per root of a metre travelled
    yaw_walk: float = 0.0  #: the same of the yaw, in radians


class BodyEffects(NamedTuple):
    """How one field robot differs from an ideal one. A platform takes what applies to it."""

    drift: Drift
    trot_pitch: float  #: radians, the amplitude, with its sign
    trot_roll: float  #: likewise
    trot_bounce: float  #: metres, likewise
    trot_rate: float  #: Hz; the body also moves at twice this rate
    dead_time: float  #: seconds before a command takes effect
    lag: float  #: seconds, the time constant of the velocity
    gains: tuple[float, float, float]  #: achieved over commanded velocity in x, y and yaw
    least_speed: float  #: m/s, the least command at which it steps
    least_yaw_rate: float  #: rad/s, likewise


class Arrival(NamedTuple):
    """A frame is due where the robot now is."""

    seconds: float  #: since the arrival before
    keyframe: bool


class Whereabouts(NamedTuple):
    """Where a robot is, or believes that it is."""

    state: Array  #: (D,)
    camera: Array  #: (4, 4) camera-to-world at the stated mounting, with the body's tilt and bounce


class VirtualDriver(Driver):
    """A simulated robot and its driver in one, on a clock that only control steps advance.

    The simulator calls `tick` before each step of the executor, and reads `truth` after it.
    """

    @abstractmethod
    def clock(self) -> float:
        """Seconds of motion so far."""

    def tick(self) -> None:
        """Let one control period pass, unless steering itself advances the clock."""

    @abstractmethod
    def take_arrival(self) -> Arrival | None:
        """Whether a frame has come due since the last call. One does when a motion has ended."""

    @abstractmethod
    def truth(self) -> Whereabouts:
        """Where it is in the scene."""

    @abstractmethod
    def reported(self) -> Whereabouts:
        """Where its own sensors put it, in the odometry frame."""

    @abstractmethod
    def state_dict(self) -> State:
        """All that a resumed mission needs to go on alike, at rest or just after an arrival."""

    @abstractmethod
    def restore(self, state: State) -> None: ...
