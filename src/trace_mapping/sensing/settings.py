"""Settings for frames from real sensors."""

from pydantic import Field

from trace_core.settings import Group, Profiles


class TrackingSettings(Group):
    """Cleaning of depth images and correction of the poses that come with them."""

    clean_depth: bool = Field(
        False, description="Drop the flying pixels that real sensors measure at depth edges."
    )
    correct_poses: bool = Field(
        False, description="Correct each given pose against the surfaces mapped so far."
    )
    cell: float = Field(
        0.08,
        ge=0.005,
        le=0.5,
        description="Size of the planar patches that poses are corrected against, in metres. "
        "An error of more than about this much between two frames is not corrected.",
    )
    min_constraint: float = Field(
        0.005,
        gt=0,
        le=1,
        description="Share of the view that must resist a motion for it to be corrected; "
        "in other directions the given pose is followed.",
    )


PROFILES: Profiles = {
    "real": {
        "tracking": {"clean_depth": True, "correct_poses": True},
        # Real views disagree by a few pixels and real normals are rough: average, do not fit.
        "surfels": {
            "max_aspect": 4,
            "color_knee": 0.3,
            "consistency_weight": 0.02,
            "smoothness_weight": 0.0,
            "seed_pixels": 3,
        },
    },
}
