"""Settings of the safety gate and the drivers."""

from pydantic import Field

from trace_core.settings import Group, Profiles


class GateSettings(Group):
    """The safety gate between planner and robot."""

    enabled: bool = Field(True, description="False works in simulation only; drivers refuse it.")
    lookahead: float = Field(
        0.5,
        ge=0.1,
        le=60,
        description="Seconds of motion, beyond those needed to brake, rechecked at every frame.",
    )
    retreat: float = Field(
        0.5, gt=0, le=5, description="Metres that a stuck robot backs out along its own track."
    )
    recoveries: int = Field(
        4, ge=0, le=100, description="Recovery motions tried in one place before giving up."
    )


class DriverSettings(Group):
    """What makes a driver stop its robot. Times are on a steady clock."""

    rate: float = Field(50, ge=10, le=500, description="Control steps per second.")
    frame_timeout: float = Field(
        0.4, gt=0, le=10, description="Seconds without a mapped frame that stop a moving robot."
    )
    state_timeout: float = Field(
        0.3, gt=0, le=10, description="Seconds without the robot's state that stop it."
    )
    tracking_error: float = Field(
        0.08, gt=0, le=0.5, description="Metres that any part of the body may stray from its path."
    )
    progress_timeout: float = Field(
        3.0, gt=0, le=60, description="Seconds without progress along the path that stop the robot."
    )
    connect_timeout: float = Field(
        5.0, gt=0, le=120, description="Seconds to wait for the robot when connecting."
    )


PROFILES: Profiles = {
    "paper": {"gate": {"enabled": False}},
    "go2": {"gate": {"lookahead": 1.0}},
    "fr3": {"gate": {"lookahead": 1.0, "retreat": 0.15}, "driver": {"tracking_error": 0.02}},
}
