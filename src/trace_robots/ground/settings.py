"""The settings that every ground robot has."""

from typing import Annotated, Any

from pydantic import Field

from trace_core.settings import Group

_Turn = Annotated[float, Field(ge=-15, le=15)]

#: Values for other groups that suit any ground robot.
PROFILE: dict[str, dict[str, Any]] = {
    "camera": {"fov_x_deg": 69, "fov_y_deg": 42, "near": 0.3},
    # From near the floor, much is seen in narrow strips, which coarser voxels lose.
    "surfels": {"mesh_voxel": 0.015},
    "planner": {
        # A level camera leaves much unknown in any room, which must not hold the tour there.
        "trace": {"step_seconds": 0.6, "tour_share": 0.45},
        "paper": {"turning_weight": 0.5},
        # A viewpoint is a place of the body, whose camera sits ahead of that and is level.
        "baselines": {"nearest": 0.7, "farthest": 2.5},
    },
    "gate": {"lookahead": 1.0},
}
#: And with a real camera. Its map is viewed from places far off its path, so shape counts for more
#: than in a recording's, and surfels are as fine as with a perfect camera.
REAL_PROFILE: dict[str, dict[str, Any]] = {
    "surfels": {
        "depth_weight": 0.2,
        "consistency_weight": 0.1,
        "smoothness_weight": 0.1,
        "stereo_noise": 0.0036,
        "continue_floor": True,
        "seed_pixels": 2,
        "seed_spacing": 0.04,
        "max_scale": 0.05,
        "low_pass": 0.05,
    }
}


class GroundSettings(Group):
    """An upright body with a level camera that faces forward."""

    length: float = Field(0.5, ge=0.1, le=2, description="Length of the body's box, in metres.")
    width: float = Field(0.4, ge=0.1, le=2, description="Width of the body's box, in metres.")
    height: float = Field(0.4, ge=0.1, le=2, description="Height of the body's box, in metres.")
    camera_ahead: float = Field(
        0.2, ge=-1, le=1, description="Metres from the body's origin forward to the camera."
    )
    camera_left: float = Field(
        0.0, ge=-0.5, le=0.5, description="Metres from the body's origin left to the camera."
    )
    camera_height: float = Field(
        0.35, ge=0.1, le=2, description="Metres from the floor up to the camera."
    )
    camera_turn_deg: tuple[_Turn, _Turn, _Turn] = Field(
        (0.0, 0.0, 0.0),
        description="The camera's roll, pitch and yaw from level and forward, in degrees about the"
        " body's x, y and z, each within 15. `calibrate` finds them.",
    )
    floor: float = Field(0.0, description="Height of the floor at the start, in metres.")
    max_step: float = Field(
        0.02, ge=0, le=0.08, description="Highest threshold that is crossed, in metres."
    )
    max_slope_deg: float = Field(
        10.0, ge=0, le=15, description="Steepest ramp that is followed, in degrees."
    )
    floor_tolerance: float = Field(
        0.02, ge=0, le=0.15, description="What lies within this many metres of the floor is floor."
    )
    floor_gap: float = Field(
        0.2,
        ge=0,
        le=1,
        description="Widest patch of unseen floor, in metres, that is crossed when floor was seen"
        " on both sides and the space above it was seen empty.",
    )
    post_foot: float = Field(
        0.12,
        ge=0,
        le=0.3,
        description="Metres around a thin thing that stands alone, such as a floor lamp, that are"
        " taken for its foot.",
    )
    speed: float = Field(0.4, gt=0, le=1, description="Top speed in m/s, in any direction.")
    acceleration: float = Field(1.0, gt=0, le=3, description="Top acceleration in m/s².")
    yaw_rate: float = Field(1.0, gt=0, le=4, description="Top yaw rate in rad/s.")
    yaw_acceleration: float = Field(2.5, gt=0, le=8, description="Top yaw acceleration in rad/s².")
    clearance: float = Field(
        0.05, ge=0, le=0.3, description="Distance kept from obstacles and drops, in metres."
    )
