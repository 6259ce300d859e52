"""Names and settings of the comparison planners."""

from __future__ import annotations

from pydantic import Field, model_validator

from trace_core.settings import Group

NAMES = ("activegs", "activegs-random", "activegs-uniform", "fisherrf", "naruto", "frontier")

#: These capture one view a horizon, so the paper preset gives them ActiveGS's training schedule.
ONE_VIEW = ("activegs", "fisherrf", "frontier")


class BaselineSettings(Group):
    """The comparison planners. The defaults are ActiveGS's, unless another source is named."""

    safe_paths: bool = Field(
        True,
        description="Plan on the gate's distance field. If false, the free camera flies through"
        " coarse voxels as published, and an arm moves straight to each view unchecked.",
    )
    candidates: int = Field(100, ge=1, le=10_000, description="Views scored for each plan.")
    targeted: int = Field(
        30, ge=0, le=10_000, description="How many of them face a region of interest."
    )
    nearest: float = Field(
        0.3, gt=0, description="Least distance from a viewpoint to its region, in metres."
    )
    farthest: float = Field(
        2.0, gt=0, description="Greatest distance from a viewpoint to its region, in metres."
    )
    nearby: float = Field(
        0.5, gt=0, description="The other candidates lie within this many metres of the camera."
    )
    resolution: float = Field(
        0.25, gt=0, le=1, description="Side of the images that are scored, as a share of a frame's."
    )
    exploration_weight: float = Field(
        1000, ge=0, description="Weight of the share of all voxels that a view would explore."
    )
    path_weight: float = Field(0.5, ge=0, description="Weight of path length against utility.")
    fisher_prior: float = Field(
        1e5, gt=0, description="FisherRF's λ: the information assumed before any view."
    )

    @model_validator(mode="after")
    def _consistent(self) -> BaselineSettings:
        if self.nearest >= self.farthest:
            raise ValueError(f"nearest, {self.nearest} m, must be less than {self.farthest} m")
        return self
