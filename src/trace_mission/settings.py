"""The mission's own settings, and every package's group composed into one model."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, field_validator

from trace_core import settings as core
from trace_core.settings import Group, Profiles
from trace_eval.scores import settings as scoring
from trace_io.recordings import settings as recordings
from trace_mapping import settings as mapping
from trace_mapping.sensing import settings as sensing
from trace_mission import boxes
from trace_mission.boxes import Corners
from trace_mission.exports.settings import ExportSettings
from trace_planner import settings as planning
from trace_robots import settings as motion
from trace_robots.platforms.arm import settings as any_arm
from trace_robots.platforms.base import settings as wheeled
from trace_robots.platforms.fr3 import settings as franka
from trace_robots.platforms.free import settings as flying
from trace_robots.platforms.go2 import settings as unitree
from trace_robots.platforms.registry import check_name
from trace_ros import settings as ros_nodes
from trace_sim_bridge import settings as simulator

Point = tuple[float, float, float]


class MissionSettings(Group):
    """What is explored, by which robot, and for how long."""

    scene: str = Field(
        "room", min_length=1, description="A mesh, a Gazebo world, or a built-in NAME or NAME:SEED."
    )
    robot: Annotated[str, AfterValidator(check_name)] = Field(
        "free",
        description="What carries the camera: free, go2, fr3, base, arm, or your MODULE:CLASS.",
    )
    preset: Literal["default", "paper"] = Field(
        "default", description="`paper` is the published method and protocol."
    )
    seed: int = Field(0, ge=0, lt=2**31, description="Seeds noise, planner and training.")
    budget: float | None = Field(
        300.0,
        gt=0,
        description="Seconds of mission time; null lifts it, and with horizons the early stops.",
    )
    horizons: int | None = Field(
        None, ge=1, description="Stop after this many horizons. The look-around is not counted."
    )
    clock: Literal["measured", "modelled"] = Field(
        "measured", description="Charge real computing time, or fixed costs that repeat."
    )
    start: Point | None = Field(
        None, description="The camera's position, or a ground robot's floor; null finds a spot."
    )
    up: Literal["y", "z"] | None = Field(
        None, description="The scene file's upward axis; null is y for glTF, Collada's own, else z."
    )
    box: Corners | None = Field(
        None,
        description="Where the robot may go: lower x, y, z, then upper x, y, z. A simulated scene "
        "defaults to its bounds.",
    )
    from_run: str | None = Field(
        None,
        min_length=1,
        description="An earlier run, whose map this one finds itself in and extends.",
    )
    keep_out: tuple[Annotated[Corners, AfterValidator(boxes.ordered)], ...] = Field(
        (), description="Boxes that no part of the robot enters, each by two opposite corners."
    )
    region: Corners | None = Field(
        None, description="The box to scan, by two opposite corners. The robot may leave it."
    )
    return_home: bool = Field(False, description="End at the start, within the budget.")
    home_reserve: float = Field(
        0.25, ge=0, le=10, description="The share by which the way home may outlast its estimate."
    )
    low_battery: float = Field(
        0.2, ge=0, lt=1, description="With return_home, turn back below this share of charge."
    )
    look_around: bool = Field(True, description="Open with a look-around.")
    overlap: bool = Field(
        True, description="Plan the next horizon, and seed the last one, while the robot moves."
    )
    finish_horizon: bool = Field(
        False, description="Finish the horizon in which the budget runs out, rather than cut it."
    )
    closing_seconds: float = Field(
        4.0,
        ge=0,
        description="The budget ends with so much training at rest, or with 3% of it if less.",
    )
    view_seconds: float = Field(
        0.025, gt=0, le=10, description="What the modelled clock charges for one training view."
    )
    barren_horizons: int | None = Field(
        None, ge=1, description="Stop after this many horizons in a row without a new surfel."
    )
    stuck_horizons: int = Field(
        20, ge=1, description="Stop after this many thwarted horizons in a row that map nothing."
    )
    checkpoint_interval: float | None = Field(
        25.0, gt=0, description="Most seconds of mission between checkpoints; null writes none."
    )

    @field_validator("box")
    @classmethod
    def _has_volume(cls, box: Corners | None) -> Corners | None:
        if box and any(lower >= upper for lower, upper in zip(box[:3], box[3:], strict=True)):
            raise ValueError("each lower bound must be below its upper bound")
        return box

    @field_validator("keep_out", mode="before")
    @classmethod
    def _as_boxes(cls, value: Any) -> Any:
        return boxes.listed(value)

    @field_validator("region")
    @classmethod
    def _in_order(cls, region: Corners | None) -> tuple[float, ...] | None:
        return region and boxes.ordered(region)


class Settings(Group):
    """Every setting, by group. `load_settings` builds one with the right profiles applied."""

    mission: MissionSettings = MissionSettings()
    camera: core.CameraSettings = core.CameraSettings()
    free: flying.FreeCameraSettings = flying.FreeCameraSettings()
    go2: unitree.Go2Settings = unitree.Go2Settings()
    fr3: franka.Fr3Settings = franka.Fr3Settings()
    base: wheeled.BaseSettings = wheeled.BaseSettings()
    arm: any_arm.ArmSettings = any_arm.ArmSettings()
    sim: simulator.SimSettings = simulator.SimSettings()
    voxels: mapping.VoxelSettings = mapping.VoxelSettings()
    surfels: mapping.SurfelSettings = mapping.SurfelSettings()
    tracking: sensing.TrackingSettings = sensing.TrackingSettings()
    planner: planning.PlannerSettings = planning.PlannerSettings()
    gate: motion.GateSettings = motion.GateSettings()
    driver: motion.DriverSettings = motion.DriverSettings()
    evaluation: scoring.EvaluationSettings = scoring.EvaluationSettings()
    recording: recordings.RecordingSettings = recordings.RecordingSettings()
    export: ExportSettings = ExportSettings()
    ros: ros_nodes.RosSettings = ros_nodes.RosSettings()


PROFILES: Profiles = {
    "paper": {
        "mission": {
            "look_around": False,
            "overlap": False,
            "finish_horizon": True,
            "closing_seconds": 0.0,
            "view_seconds": 0.005,
            "barren_horizons": 5,
        }
    },
    # Ten of these planners' horizons take as many keyframes as one of TRACE's.
    "paper-one-view": {"mission": {"barren_horizons": 50}},
}

_OWNERS = (
    core,
    flying,
    unitree,
    franka,
    wheeled,
    any_arm,
    simulator,
    mapping,
    sensing,
    planning,
    motion,
    scoring,
    recordings,
    ros_nodes,
)
ALL_PROFILES: list[Profiles] = [PROFILES, *(owner.PROFILES for owner in _OWNERS)]
