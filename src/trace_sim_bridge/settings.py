"""Settings of the simulator."""

from typing import Literal

from pydantic import Field

from trace_core.settings import Group, Profiles


class SimSettings(Group):
    """The simulated world and its sensor's faults."""

    backend: Literal["raycast", "habitat"] = Field("raycast", description="What draws the frames.")
    depth_noise: float = Field(
        0.01, ge=0, le=0.1, description="Standard deviation of depth, as a share of the depth."
    )
    drift_distance: float = Field(
        0.0,
        ge=-0.2,
        le=0.2,
        description="The share by which a ground robot's odometry overstates distance.",
    )
    drift_yaw_deg: float = Field(
        0.0, ge=-20, le=20, description="Degrees that it veers left in each metre."
    )
    misses_clear: bool = Field(
        True, description="A ray that hits nothing clears space; if false it measures nothing."
    )
    start_at_origin: bool = Field(
        False, description="Without a given start, the free camera takes the origin if it is free."
    )
    habitat_python: str | None = Field(
        None, description="The Python interpreter that has habitat-sim installed."
    )
    habitat_timeout: float = Field(
        120.0, gt=0, le=3600, description="Seconds that Habitat may take to load or to answer."
    )


PROFILES: Profiles = {"paper": {"sim": {"misses_clear": False, "start_at_origin": True}}}
