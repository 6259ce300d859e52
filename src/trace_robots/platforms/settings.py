"""Settings of the Unitree Go2 and the Franka FR3: bodies, limits and what the user vouches for."""

import math
from typing import Self

from pydantic import Field, model_validator

from trace_core.settings import Group, Profiles

_Point = tuple[float, float, float]


class Go2Settings(Group):
    """The Unitree Go2, with a level camera that faces forward."""

    length: float = Field(0.70, ge=0.3, le=2, description="Length of the body's box, in metres.")
    width: float = Field(0.31, ge=0.1, le=0.7, description="Width of the body's box, in metres.")
    height: float = Field(0.40, ge=0.2, le=2, description="Height of the body's box, in metres.")
    camera_ahead: float = Field(
        0.33, ge=-1, le=1, description="Metres from the body's centre forward to the camera."
    )
    camera_left: float = Field(
        0.0, ge=-0.5, le=0.5, description="Metres from the body's centre left to the camera."
    )
    camera_height: float = Field(
        0.35, ge=0.1, le=2, description="Metres from the floor up to the camera."
    )
    floor: float = Field(0.0, description="Height of the floor in the world frame, in metres.")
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
    speed: float = Field(0.5, gt=0, le=1, description="Top speed in m/s, in any direction.")
    acceleration: float = Field(1.0, gt=0, le=3, description="Top acceleration in m/s².")
    yaw_rate: float = Field(1.0, gt=0, le=4, description="Top yaw rate in rad/s.")
    yaw_acceleration: float = Field(2.5, gt=0, le=8, description="Top yaw acceleration in rad/s².")
    clearance: float = Field(
        0.05, ge=0, le=0.3, description="Distance kept from obstacles and drops, in metres."
    )
    vouched_radius: float = Field(
        0.7, ge=0, le=10, description="The user vouches for no obstacle within this many metres."
    )
    vouched_floor_radius: float = Field(
        1.3, ge=0, le=10, description="The user vouches for no drop within this many metres."
    )
    blind_height: float = Field(
        0.15,
        ge=0,
        le=0.4,
        description="Metres above the floor that the camera cannot see at the edge of the vouched"
        " space. That wedge, which tapers to the edge of the vouched floor, is taken as empty.",
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.length < self.width:
            raise ValueError(f"length {self.length} m must be at least the width, {self.width} m")
        if self.vouched_floor_radius < self.vouched_radius:
            raise ValueError("vouched_floor_radius must be at least vouched_radius")
        return self


class Fr3Settings(Group):
    """The Franka FR3 with a wrist camera, and its cell. Positions are in the arm's base frame."""

    hand_eye: tuple[float, float, float, float, float, float, float] = Field(
        (0.046, -0.046, 0.06, 0.0, 0.0, 0.38268343, 0.92387953),
        description="The camera's optical frame in the flange's frame: x, y, z, qx, qy, qz, qw.",
    )
    hand: bool = Field(True, description="Whether the Franka Hand is fitted.")
    camera_radius: float = Field(
        0.06, gt=0, le=0.15, description="Radius in metres of a ball that holds the camera."
    )
    # Within these three bounds a joint stays under the speed that the FR3 allows near its limits.
    speed: float = Field(0.6, gt=0, le=1, description="Top speed of every joint, in rad/s.")
    acceleration: float = Field(
        2.0, gt=0, le=2.5, description="Top acceleration of every joint, in rad/s²."
    )
    joint_margin: float = Field(
        0.1, ge=0.1, le=0.5, description="Radians that every joint keeps from its limits."
    )
    clearance: float = Field(
        0.02, ge=0, le=0.1, description="Distance kept from the cell and the object, in metres."
    )
    table: float = Field(0.0, le=0.1, description="Height of the table top, in metres.")
    wall: float = Field(-0.45, le=-0.15, description="x of the wall behind the arm, in metres.")
    column_radius: float = Field(
        0.16, ge=0, le=0.2, description="Radius in metres of the column around the arm's base."
    )
    column_height: float = Field(
        0.1, ge=0, le=0.2, description="Height in metres at which the column's rounded top begins."
    )
    workspace_lower: _Point = Field(
        (-0.48, -0.7, -0.03), description="Lower corner of the box that the arm stays in."
    )
    workspace_upper: _Point = Field(
        (0.96, 0.7, 1.17), description="Upper corner of the box that the arm stays in."
    )
    object_lower: _Point = Field(
        (0.32, -0.18, 0.0), description="Lower corner of the box that holds the object."
    )
    object_upper: _Point = Field(
        (0.68, 0.18, 0.32), description="Upper corner of the box that holds the object."
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        corners = self.workspace_lower, self.object_lower, self.object_upper, self.workspace_upper
        if not all(a <= b < c <= d for a, b, c, d in zip(*corners, strict=True)):
            raise ValueError("the object's box must have a volume and lie inside the workspace")
        if abs(math.hypot(*self.hand_eye[3:]) - 1) > 0.01:
            raise ValueError(f"hand_eye's quaternion {self.hand_eye[3:]} must have length 1")
        if math.hypot(*self.hand_eye[:3]) > 0.5:
            raise ValueError(f"hand_eye's position {self.hand_eye[:3]} must be in metres")
        return self


# A walking robot pitches, which throws the distant floor up and down.
PROFILES: Profiles = {"real": {"go2": {"floor_tolerance": 0.06}}}
