"""Settings of the planners."""

from pydantic import Field, PositiveFloat

from trace_core.settings import Group, Profiles
from trace_planner.baselines.settings import BaselineSettings


class PaperSettings(Group):
    """`trace-paper` and its two ablations. The defaults are the published values."""

    waypoints: int = Field(9, ge=1, le=100, description="Waypoints in a horizon, K.")
    iterations: int = Field(40, ge=1, le=10_000, description="Adam iterations per horizon.")
    rate: float = Field(0.05, gt=0, description="Adam's first step, in metres and radians.")
    footprint_depths: tuple[PositiveFloat, ...] = Field(
        (0.5, 1.0, 1.5, 2.0, 2.5),
        min_length=1,
        max_length=50,
        description="Where the footprint samples the optical axis, in metres.",
    )
    footprint_sigma: float = Field(
        0.25, gt=0, description="Width of the footprint overlap kernel, in metres."
    )
    attenuation: float = Field(
        15, ge=0, description="How fast a footprint point fades outside free space, per metre."
    )
    depletion: float = Field(
        0.6, ge=0, lt=1, description="Share of the information that an overlapping view takes."
    )
    repulsion_sigma: float = Field(
        0.3, gt=0, description="Width of the kernel between waypoints, in metres."
    )
    gaze_weight: float = Field(2, ge=0, description="Weight of the gaze reward.")
    translation_weight: float = Field(
        5, ge=0, description="Weight of the squared steps. The paper's large scenes use 1."
    )
    turning_weight: float = Field(0, ge=0, description="Weight of the squared turns.")
    hard_cut: bool = Field(
        False,
        description="Cut the path before an occupied voxel, as in the paper's large scenes.",
    )
    fine_clearance: bool = Field(
        True,
        description="Keep the gate's clearance as a cost. A robot with a body always does.",
    )


class TraceSettings(Group):
    """`trace`, the default planner, and `coverage`."""

    waypoints: int = Field(10, ge=2, le=50, description="Waypoints in a horizon.")
    step_seconds: float = Field(
        0.45, gt=0, le=10, description="Seconds of motion at full speed between waypoints."
    )
    views_per_step: int = Field(
        2, ge=1, le=10, description="Keyframes on the way to each waypoint, its own included."
    )
    starts: int = Field(6, ge=1, le=64, description="Trajectories optimised in one batch.")
    iterations: int = Field(
        24, ge=0, le=1000, description="Adam iterations per horizon; `trace` takes twice as many."
    )
    targets: int = Field(
        384,
        ge=16,
        le=10_000,
        description="Points that stand for the information; `trace` takes four times as many.",
    )
    depletion: float = Field(
        0.9, ge=0, lt=1, description="`coverage`: the share of a target that one good view takes."
    )
    occlusion: bool = Field(True, description="Count only targets in the line of sight.")
    whole_frustum: bool = Field(
        True, description="Count the whole field of view rather than the optical axis alone."
    )
    geodesic_weight: float = Field(
        0.5, ge=0, description="Weight of the pull along free space to distant information."
    )
    refinement: float = Field(
        0.08,
        ge=0,
        le=1,
        description="Weight of a closer look at a surface seen from far, where a hole's is 1.",
    )
    new_sides: float = Field(
        0.02,
        ge=0,
        le=1,
        description="`coverage`: weight of a look at a surface from a new direction.",
    )
    give_up: bool = Field(True, description="Discount targets that were looked at and stayed.")
    sharp_range: float = Field(
        0.6,
        gt=0,
        le=100,
        description="`trace`: the share of the camera's range at which a pixel counts half.",
    )
    exposure_seconds: float = Field(
        0.0, ge=0, le=1, description="`trace`: a view counts less the more it turns in this time."
    )
    tour: bool = Field(True, description="`trace` keeps to a tour while there is time for it.")
    tour_share: float = Field(
        0.2,
        ge=0,
        le=1,
        description="`trace` tours the regions that offer this share of the best one's gain. Less"
        " finishes each room first; more gets to all rooms sooner.",
    )
    travel_weight: float = Field(
        0.3,
        ge=0,
        le=1,
        description="`trace`: the cost of a horizon's flight, where a good one gains 1, while it"
        " explores with time to spare. The camera then turns to a view rather than flies to it.",
    )
    done_gain: float = Field(
        0.002,
        ge=0,
        le=1,
        description="`trace` is done when no place offers this gain, where a view full of holes"
        " offers 1.",
    )
    door_doubt: float = Field(
        0.0,
        ge=0,
        le=0.2,
        description="A ground robot goes to look at a gap that is seen in part, or is too narrow by"
        " up to this many metres a side. 0 trusts the map.",
    )

    @property
    def horizon_seconds(self) -> float:
        return self.waypoints * self.step_seconds


class PlannerSettings(Group):
    """Which planner runs, and each one's own settings."""

    name: str = Field("trace", description="A built-in or registered planner.")
    start_up: bool = Field(
        False, description="Open with the paper's move to the centre of the first voxel."
    )
    trace: TraceSettings = TraceSettings()
    paper: PaperSettings = PaperSettings()
    baselines: BaselineSettings = BaselineSettings()


PROFILES: Profiles = {
    "real": {
        "planner": {"trace": {"sharp_range": 0.4, "exposure_seconds": 0.015, "door_doubt": 0.07}}
    },
    "paper": {
        "planner": {
            "name": "trace-paper",
            "start_up": True,
            "paper": {"fine_clearance": False},
            "baselines": {"safe_paths": False},
        }
    },
}
