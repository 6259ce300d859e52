"""Settings for frames from real sensors."""

from pydantic import Field

from trace_core.settings import Group, Profiles


class TrackingSettings(Group):
    """Cleaning of depth images and correction of the poses that come with them."""

    clean_depth: bool = Field(
        False, description="Drop the flying pixels that real sensors measure at depth edges."
    )
    depth_noise: float = Field(
        0.0036,
        ge=0,
        le=0.05,
        description="With clean_depth, the depth's standard deviation at 1 m that the voxels allow"
        " for, in metres. It grows with depth squared; the default is a D435's.",
    )
    correct_poses: bool = Field(
        False, description="Track the camera by its images, with the given poses as a prior."
    )
    calibrate: bool = Field(
        True,
        description="With correct_poses, estimate a robot's camera mounting and its images' delay.",
    )
    calibrate_cautiously: bool = Field(
        True, description="Correct only those errors of the mounting that stand out from the noise."
    )
    image_delay: float = Field(
        0.0,
        ge=-0.2,
        le=0.5,
        description="With correct_poses, the seconds by which images are older than their stamps; "
        "`calibrate` finds it.",
    )
    rolling_shutter: bool = Field(
        True,
        description="With correct_poses, learn the readout time of a mobile robot's colour camera,"
        " and straighten its images.",
    )
    cell: float = Field(
        0.08,
        ge=0.005,
        le=0.5,
        description="Not used; it is accepted in older settings files.",
    )
    min_constraint: float = Field(
        0.005,
        gt=0,
        le=1,
        description="Share of the view that must resist a motion for depth to have a say in it; "
        "other motions follow colour and the given poses.",
    )


PROFILES: Profiles = {
    "real": {
        "tracking": {"clean_depth": True, "correct_poses": True},
        # Real views disagree by a few pixels and real normals are rough: average, do not fit.
        "surfels": {
            "mesh_from_depth": True,
            "max_aspect": 4,
            "color_knee": 0.3,
            "consistency_weight": 0.0,
            "smoothness_weight": 0.0,
            "seed_pixels": 3,
            "depth_weight": 0.03,
            "depth_noise": 0.002,
            "opacity_weight": 0.01,
            # Surfels begin in the wrong place and colour, and have far to go.
            "centre_rate": 0.0,
            "relative_centre_rate": 0.25,
            "min_scale": 4e-4,
            "color_rate": 0.015,
            "settling_steps": 200,
            "seed_spacing": 0.08,
            "max_scale": 0.15,
            "low_pass": 0.3,
            "exposure": True,
            "align_keyframes": True,
            "ignore_passers_by": True,
            "close_cracks": True,
            "harmonic_rate": 0.5,
        },
    },
}
