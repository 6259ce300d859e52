"""What the executor needs of the link to one robot, real or simulated."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from trace_core.arrays import Array
from trace_core.trajectory import Trajectory


class Reading(NamedTuple):
    """The latest that a robot has said of itself."""

    state: Array  #: (D,) in the odometry frame
    stamp: float  #: when it was measured, on the executor's clock (`time.monotonic` on hardware)
    fault: str | None = None  #: what the robot says is wrong with it
    operator: str | None = None  #: what a person is doing to it just now, as with a remote control
    pose: Array | None = None  #: (4, 4) body-to-odometry, if the body tilts more than `state` tells
    waypoint: int | None = None  #: the trajectory's state that it has reached, if it knows
    hindered: str | None = None  #: what keeps it from following commands for now, as a mux does


class Driver(ABC):
    """Talks to one robot and decides nothing: the executor gates, watches and stops.

    A method that fails raises `MissionFault`. Only `halt` may be called while another is running.
    """

    #: True where the robot is exactly at rest whenever it is not steered, as in the simulator.
    lockstep: ClassVar[bool] = False
    #: True where a pose that repeats is no fault, as with wheels that stand still.
    repeats_pose: ClassVar[bool] = False
    #: True if it can `join` one trajectory to another. Else the robot comes to rest between them.
    joins: bool = False
    remark: str | None = None  #: what its user should know just now, though it goes on

    @property
    def coasting(self) -> float:
        """Seconds of its present velocity that the robot covers after `halt`, if it lags."""
        return 0.0

    def connect(self) -> None:  # noqa: B027
        """Open the link without commanding anything, or raise `InputError`."""

    @abstractmethod
    def read(self) -> Reading:
        """The newest reading, without waiting. An old one keeps its stamp."""

    def cautions(self) -> dict[str, str]:
        """By topic, what its user should know before a start, each with its remedy."""
        return {}

    def battery(self) -> float | None:
        """The charge that is left, from 0 to 1, if the robot has said so."""
        return None

    def enable(self) -> None:  # noqa: B027
        """Make the robot ready to move. Only a start calls it."""

    def begin(self, trajectory: Trajectory) -> None:  # noqa: B027
        """Get ready to steer along a trajectory of at least two states."""

    def join(self, passed: int) -> None:  # noqa: B027
        """From now on it steers a longer trajectory, which lacks the first `passed` states."""

    @abstractmethod
    def steer(self, trajectory: Trajectory, state: Array, seconds: float) -> bool:
        """One control step, `seconds` after the last. False once the motion is over.

        The (D,) `state` and the trajectory are in the map's frame. The gate may have replaced the
        trajectory with a prefix of it. If the driver `joins`, it may also have moved with the map.
        """

    @abstractmethod
    def halt(self) -> None:
        """Command a stop, and raise if the robot did not take it. It is repeated until rest."""

    def locate(self, pose: Array, stamp: float) -> None:  # noqa: B027
        """Take a (4, 4) body-to-odometry pose from outside, if it can use one over its own."""

    def close(self) -> None:  # noqa: B027
        """Close the link."""
