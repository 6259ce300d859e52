"""Every request of the mission node, and its reply.

A stamp is whole nanoseconds on the camera's clock; a request that names one builds on the messages
that bear it. A slot names a node's checkpoint to carry on from. States and poses are in the map's
frame.
"""

from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from trace_core import poses
from trace_core.arrays import Array
from trace_core.camera import Camera
from trace_core.grid import Box, Grid
from trace_core.keep_out import KeepOut
from trace_core.trajectory import Plan, Trajectory
from trace_mapping.anchors import Moves
from trace_mission.arrival import Arrival
from trace_ros.preflight import Finding
from trace_ros.protocol import Request

Numbers = Annotated[
    Array, PlainValidator(np.array), PlainSerializer(lambda x: np.array(x).tolist())
]
Corners = Annotated[
    Box,
    PlainValidator(lambda corners: Box(*corners)),
    PlainSerializer(lambda box: [box.lower.tolist(), box.upper.tolist()]),
]
Cells = Annotated[
    Grid,
    PlainValidator(lambda parts: Grid(np.array(parts[0]), np.array(parts[1]), tuple(parts[2]))),
    PlainSerializer(lambda grid: [grid.origin.tolist(), grid.cell.tolist(), list(grid.shape)]),
]


def _dump_moves(moves: Moves) -> list[Any]:
    rows = poses.to_tum(moves.motions).round(9).tolist() if len(moves.numbers) else []
    return [moves.numbers.tolist(), rows]


def _load_moves(parts: list[Any]) -> Moves:
    numbers, rows = parts
    return Moves(np.array(numbers), poses.from_tum(np.array(rows))) if numbers else Moves.none()


Motions = Annotated[Moves, PlainValidator(_load_moves), PlainSerializer(_dump_moves)]


def _dump_plan(plan: Plan) -> list[Any]:
    views = None if plan.views is None else plan.views.tolist()
    costs = {name: float(cost) for name, cost in plan.costs.items()}
    return [plan.waypoints.tolist(), views, costs, bool(plan.senses_in_transit), plan.overlaps]


def _load_plan(parts: list[Any]) -> Plan:
    waypoints, views, *rest = parts
    return Plan(np.array(waypoints), None if views is None else np.array(views), *rest)


Waypoints = Annotated[Plan, PlainValidator(_load_plan), PlainSerializer(_dump_plan)]
Timed = Annotated[
    Trajectory,
    PlainValidator(lambda parts: Trajectory(*map(np.array, parts))),
    PlainSerializer(lambda way: [each.tolist() for each in way.state_dict().values()]),
]
Arrived = Annotated[
    Arrival,
    PlainValidator(lambda state: Arrival.restored({key: np.array(state[key]) for key in state})),
    PlainSerializer(lambda arrival: {key: x.tolist() for key, x in arrival.state_dict().items()}),
]


@dataclass(frozen=True)
class Proposal:
    plan: Waypoints | None
    done: bool = False  #: there is none because the planner holds the scan complete


@dataclass(frozen=True)
class SaveCheckpoint(Request[None]):
    patience = 10
    slot: str


@dataclass(frozen=True)
class Check(Request[list[Finding]]):
    """To the voxel mapper and to a real robot's driver: what speaks against a start."""

    frame_timeout: float


# To the simulator, the recording's player or the node that moves the robot.


@dataclass(frozen=True)
class Site:
    start: Numbers  #: (D,)
    box: Corners | None = None  #: of a scene or a recording
    to_user: Numbers = field(default_factory=lambda: np.eye(4))  #: into the user's coordinates
    generated: bool = False  #: whether the scene exists in no file of the user's


@dataclass(frozen=True)
class Start(Request[Site]):
    """Allow motion."""


@dataclass(frozen=True)
class OpenMotion(Request[int]):
    """The reply is the present stamp."""

    fine: Cells
    slot: str | None


@dataclass(frozen=True)
class Now(Request[int]):
    """The reply is the present stamp."""


@dataclass(frozen=True)
class Located:
    state: Numbers
    standing: bool  #: False while the operator may be moving it
    battery: float | None = None  #: as `Driver.battery`


@dataclass(frozen=True)
class Locate(Request[Located]):
    stamp: int
    moved: Numbers | None = None  #: (4, 4) by which the map around the robot has just moved
    keep_out: KeepOut | None = None  #: for the gate, from now on


@dataclass(frozen=True)
class Recover(Request[Proposal]):
    """The gate's motion for a robot that is stuck."""


@dataclass
class Moved:
    """What the robot has done since the last such reply."""

    #: Rows of seconds into the motion and a state; for a recording, of its time and a TUM pose.
    track: list[list[float]] = field(default_factory=list)
    seconds: float = 0.0
    gating: float = 0.0  #: seconds of computing that a simulated robot stood for
    stood: float = 0.0  #: seconds for which a real one has stood since
    undone: int = 0  #: how many of the last states were refused
    blocked: Numbers | None = None
    stamp: int = 0  #: of the reply
    last_view: int = -1  #: the stamp of the newest keyframe
    #: For each row, the camera's TUM pose, if a simulator knows it to differ from the state's.
    cameras: list[list[float]] = field(default_factory=list)
    left: Waypoints | None = None  #: the states ahead, if a pause has ended the motion
    ahead: Timed | None = None  #: what it has yet to do, if it is still under way


@dataclass(frozen=True)
class Move(Request[Moved]):
    """Set off along the first `count` points of a trajectory. The reply comes at once.

    `views` are those that give keyframes. With `extends` it follows what was `ahead`.
    """

    stamp: int
    count: int
    views: list[int]
    extends: bool = False


@dataclass(frozen=True)
class Proceed(Request[Moved]):
    """Go on along at most `count` states, until the robot is at rest.

    The reply comes sooner if there are only `lead` seconds left in which to extend the motion,
    but not before the `earliest` second.
    """

    count: int
    lead: float | None = None
    earliest: float = 0.0

    def seconds(self, patience: float) -> float:
        return (self.patience + self.count / 20) * patience


@dataclass(frozen=True)
class Play(Request[Moved]):
    """One horizon of a recording."""

    patience = 5


@dataclass(frozen=True)
class Truth(Request[Numbers]):
    """Where a simulated robot really was at these ROS times, in seconds. For scoring only.

    Each row of the reply is a state and then the camera's TUM pose.
    """

    times: Numbers


@dataclass(frozen=True)
class Contacts(Request[dict[str, int]]):
    """The simulator's counts of contacts with its walking person, by their names as metrics."""


# To the voxel mapper.


@dataclass(frozen=True)
class Grids:
    coarse: Cells
    fine: Cells


@dataclass(frozen=True)
class OpenVoxels(Request[Grids]):
    box: Corners
    start: Numbers
    slot: str | None
    #: (4, 4) from odometry into the frame to work in until `Relocate`, if that is to come.
    provisional: Numbers | None = None


@dataclass(frozen=True)
class Keyframes:
    """Those of a horizon, and how the anchors of all have moved."""

    stamps: list[int] = field(default_factory=list)
    anchors: list[int] = field(default_factory=list)
    moves: Motions = field(default_factory=Moves.none)


@dataclass(frozen=True)
class Tracking:
    """What following the poses has done at a horizon's end, as a pipeline's `Shift` has it."""

    report: dict[str, Any] = field(default_factory=dict)
    ends: int = 0  #: how many horizons' ends there are
    moved_ends: Motions = field(default_factory=Moves.none)
    robot: Numbers | None = None
    far: bool = False


@dataclass(frozen=True)
class Settled:
    """All but the first three are of the time since the last one."""

    stamp: int  #: that the published map bears: the last frame's, or just after it
    camera: Camera
    state: Numbers
    keyframes: Keyframes
    keyframe_poses: Numbers
    track: Numbers  #: the camera's position at each frame
    seconds: float  #: of computing
    tracking: Tracking = field(default_factory=Tracking)
    floor: Numbers | None = None  #: (X, Y) voxels by which a ground robot's columns are raised


@dataclass(frozen=True)
class Settle(Request[Settled]):
    """Map up to `stamp` and the keyframe `last_view`, then publish the whole map."""

    stamp: int
    last_view: int


@dataclass(frozen=True)
class Relocate(Request[Settled]):
    """After a `Settle`: as the pipeline's `relocate`, and then publish the whole map."""

    motion: Numbers
    start: Numbers


# To the tracker of a camera that someone carries.


@dataclass(frozen=True)
class OpenTracker(Request[Camera]):
    slot: str | None


@dataclass(frozen=True)
class Followed:
    stamp: int  #: of the last frame
    track: list[list[float]]  #: rows of a frame's time and its TUM pose, since the last one
    keyframes: Keyframes
    tracking: Tracking


@dataclass(frozen=True)
class Follow(Request[Followed]):
    """Go on for so many seconds, and end the horizon. Nothing is tracked after the `last`."""

    duration: float
    last: bool = False


@dataclass(frozen=True)
class FixFrame(Request[None]):
    """Set the map upright no more, as it now holds an earlier one."""


# To the splat mapper.


@dataclass(frozen=True)
class Totals:
    surfels: int = 0
    training_views: float = 0.0
    backend: str = ""
    keyframes: int = 0  #: that the request mapped
    new_surfels: int = 0


@dataclass(frozen=True)
class OpenSplats(Request[Totals]):
    patience = 10
    coarse: Cells | None  #: None where no planner reads a summary
    to_user: Numbers
    slot: str | None


@dataclass(frozen=True)
class OpenEarlier(Request[Numbers]):
    """Read the run to extend. Keyframes wait until `Adopt`. The reply is `Revisit.to_user`."""

    patience = 10


@dataclass(frozen=True)
class Sought:
    arrival: Arrived | None
    doubt: str = ""  #: why there is none


@dataclass(frozen=True)
class FindPlace(Request[Sought]):
    """As `Revisit.find`."""

    own: Numbers | None
    stay: bool


@dataclass(frozen=True)
class Adopt(Request[Totals]):
    """As `Revisit.begin`."""

    patience = 10
    arrival: Arrived


@dataclass(frozen=True)
class Train(Request[Totals]):
    """For so many views, or with None until the next request."""

    patience = 30
    views: float | None


@dataclass(frozen=True)
class MapHorizon(Request[Totals]):
    patience = 10
    keyframes: Keyframes


@dataclass(frozen=True)
class Summarise(Request[None]):
    stamp: int
    floor: Numbers | None = None  #: as `Settled` gave it


@dataclass(frozen=True)
class Show(Request[None]):
    """Publish what only a viewer needs, if there is one."""

    stamp: int


@dataclass(frozen=True)
class Save(Request[Totals]):
    """Write splats and mesh. The `last` save takes in the keyframes of a horizon cut short."""

    patience = 30
    last: bool


# To the planner.


@dataclass(frozen=True)
class OpenPlanner(Request[None]):
    grids: Grids
    camera: Camera
    slot: str | None


@dataclass(frozen=True)
class MakePlan(Request[Proposal]):
    """From the third on, they are as a `MapSnapshot` takes them."""

    stamp: int
    state: Numbers
    keyframe_poses: Numbers
    track: Numbers
    keep_out: KeepOut | None = None
    region: Corners | None = None
    ahead: Timed | None = None
    seconds_left: float | None = None  #: None without a budget
    summarised: int | None = None  #: the stamp of the surfels' summary, if that is an older one


@dataclass(frozen=True)
class FindWayHome(Request[Proposal]):
    """As `way_home`. The plan is not published, since it may serve only to time the way."""

    stamp: int
    keep_out: KeepOut | None
    state: Numbers
    trail: Numbers
    snags: Numbers


@dataclass(frozen=True)
class FindView(Request[Proposal]):
    """As `way_to_view`."""

    stamp: int
    keep_out: KeepOut | None
    state: Numbers
    point: Numbers


@dataclass(frozen=True)
class Blocked(Request[None]):
    state: Numbers
