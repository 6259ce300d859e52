"""The free camera's limits, and what the user vouches for."""

import math

from pydantic import Field

from trace_core.settings import Group, Profiles


class FreeCameraSettings(Group):
    """The free-flying camera."""

    speed: float = Field(1.0, gt=0, description="Speed in m/s.")
    blind_speed: float | None = Field(
        None,
        gt=0,
        description="Speed in m/s towards where it does not look, and somebody may have stepped.",
    )
    turn_rate: float | None = Field(
        math.pi / 2, gt=0, description="Turn rate in rad/s; null makes turning free."
    )
    great_circles: bool = Field(
        False, description="Turn along great circles rather than evenly in yaw and pitch."
    )
    clearance: float = Field(
        0.15, ge=0, le=0.4, description="Distance kept from anything not known free, in metres."
    )
    vouched_radius: float = Field(
        0.3, ge=0, description="The user vouches that this many metres around the start are free."
    )


PROFILES: Profiles = {
    "paper": {"free": {"turn_rate": None, "great_circles": True}},
    "field": {"free": {"blind_speed": 0.25}},
}
