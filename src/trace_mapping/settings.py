"""Settings of the voxel map and the surfel map."""

from typing import Literal

from pydantic import Field

from trace_core.settings import Group, Profiles


class VoxelSettings(Group):
    """The coarse voxels that carry information, and the fine cells that the safety gate reads."""

    size: float = Field(0.2, ge=0.005, le=2, description="Edge of a coarse voxel, in metres.")
    fine_size: float = Field(
        0.05, ge=0.002, le=0.05, description="Edge of the safety gate's cells, in metres."
    )
    denoise: bool = Field(True, description="Average depth over 3 x 3 pixels, sparing edges.")
    max_cells: int = Field(
        400_000_000, ge=1, description="Most fine cells; a box that needs more is refused."
    )


class SurfelSettings(Group):
    """Seeding, training and meshing of the surfel map."""

    backend: Literal["auto", "cpu", "gpu"] = Field(
        "auto",
        description="The rasteriser: where CUDA works, `auto` times both and takes the faster.",
    )
    method: Literal["adaptive", "paper"] = Field(
        "adaptive", description="Seeding and training schedule: ours, or the published one."
    )
    max_surfels: int = Field(
        3_000_000,
        ge=1000,
        description="Most surfels in memory. Unless some go to disk, reaching it ends the run.",
    )
    resident_surfels: int | None = Field(
        2_000_000,
        ge=100,
        description="Beyond this many, a mission puts the far ones on disk. Null keeps all in "
        "memory, and so does a value over 90% of max_surfels.",
    )
    max_keyframes: int = Field(
        700,
        ge=32,
        description="Beyond this many for each resident_surfels of the map, the most redundant "
        "keyframe is dropped.",
    )
    near_plane: float = Field(0.02, gt=0, description="Nearer surfels are not drawn, in metres.")
    low_pass: float = Field(
        0.05, ge=0.01, le=0.5, description="Variance added to each splat on screen, in px²."
    )
    occlusion_gap: float | None = Field(
        0.1,
        gt=0,
        description="A pixel that is 90% covered ignores surfels more than this many metres "
        "behind its cover; null blends them all.",
    )
    training_sigmas: float = Field(
        2.5,
        ge=1,
        le=3.33,
        description="Seeding and training on the CPU skip the blocks of 4 x 4 pixels beyond this "
        "many standard deviations of a surfel; 3.33 skips nothing that a render shows.",
    )

    min_scale: float = Field(0.001, gt=0, description="Least standard deviation, in metres.")
    max_scale: float = Field(0.05, gt=0, description="Greatest standard deviation, in metres.")
    max_aspect: float = Field(8, ge=1, description="Greatest ratio of a surfel's two scales.")
    seed_spacing: float = Field(
        0.04, gt=0, description="Spacing of seeds in metres: on plain surfaces, or on all (paper)."
    )
    seed_pixels: int = Field(
        2, ge=1, le=16, description="Spacing of seeds on textured surfaces, in pixels."
    )
    min_seed_spacing: float = Field(
        0.004, gt=0, description="Seeds lie no closer than this, however near the camera (m)."
    )
    detail: float = Field(
        0.015, gt=0, description="Colour error worth finer surfels, where a view can supply them."
    )

    train_while_moving: bool = Field(True, description="Go on training while the robot moves.")
    views_per_keyframe: float = Field(
        1.0, ge=0, description="Training views at a horizon's boundary, for each new keyframe."
    )
    steps_per_horizon: int = Field(12, ge=0, description="Paper: Adam steps in each horizon.")
    newest_views: int = Field(8, ge=1, description="Paper: newest keyframes in each step.")
    older_views: int = Field(12, ge=0, description="Paper: older keyframes in each step.")
    prune_every: int = Field(
        20, ge=0, description="Keyframes between removals of faint surfels; 0 never prunes."
    )
    merge_below: float = Field(
        0.008,
        ge=0,
        le=0.1,
        description="A mission merges the surfels of flat surfaces whose colour has less than this "
        "standard deviation; 0 merges none.",
    )
    exposure: bool = Field(False, description="Learn each keyframe's exposure and white balance.")

    align_keyframes: bool = Field(False, description="Refine each keyframe's pose as it trains.")
    ignore_passers_by: bool = Field(
        False, description="Do not train on large things that other keyframes see through."
    )
    close_cracks: bool = Field(False, description="Fill the narrow gaps in keyframes' depth.")
    stereo_noise: float = Field(
        0,
        ge=0,
        le=0.05,
        description="A stereo camera's noise at 1 m. Keyframes lose its smeared edges, and are"
        " flattened where they are planes within it; 0 leaves them. Where a profile turns it on,"
        " it follows tracking.depth_noise.",
    )
    continue_floor: bool = Field(
        False, description="Seed the distant floor that gives no depth, in the near floor's plane."
    )
    harmonic_rate: float = Field(
        0, ge=0, description="Learning rate of view-dependent colour, as a share of color_rate."
    )

    depth_noise: float = Field(
        0,
        ge=0,
        description="Depth errors below this times the depth squared, in metres, pull less.",
    )
    opacity_weight: float = Field(0, ge=0, description="Weight of the loss on transparency.")
    depth_weight: float = Field(0.2, ge=0, description="Weight of the depth loss.")
    consistency_weight: float = Field(0.1, ge=0, description="Weight of normal consistency.")
    smoothness_weight: float = Field(0.1, ge=0, description="Weight of normal smoothness.")
    color_knee: float = Field(
        0.1, ge=0, description="Colour error below which the loss is quadratic; 0 is plain L1."
    )

    centre_rate: float = Field(6e-4, ge=0, description="Learning rate of centres, in metres.")
    relative_centre_rate: float = Field(
        0, ge=0, description="Added to centre_rate, in widths of a pixel at the surfel."
    )
    rotation_rate: float = Field(1.5e-2, ge=0, description="Learning rate of quaternions.")
    scale_rate: float = Field(4e-2, ge=0, description="Learning rate of log scales.")
    opacity_rate: float = Field(5e-2, ge=0, description="Learning rate of opacity logits.")
    color_rate: float = Field(4e-3, ge=0, description="Learning rate of colours.")
    settling_steps: float | None = Field(
        40, gt=0, description="A surfel's rates halve after this many of its steps; null never."
    )

    confidence_range: float = Field(
        5.0, gt=0, description="Views from this many metres or more add no confidence."
    )
    mesh_from_depth: bool = Field(
        False, description="Fuse the mesh from measured depth, not from the surfels."
    )
    mesh_frames: int = Field(
        1000, ge=1, le=4000, description="Most frames of a recording to fuse; keyframes come first."
    )
    mesh_voxel: float = Field(0.02, ge=0.001, description="Edge of the mesh's voxels (m).")
    mesh_truncation: float = Field(
        5,
        ge=1,
        le=20,
        description="A fused mesh's widest band, in voxels. A narrow one keeps crevices open; a "
        "wide one keeps glancing floors whole.",
    )

    @property
    def max_color(self) -> float:
        """A surfel may be brighter than white if some keyframes are exposed for less."""
        return 3.0 if self.exposure else 1.0

    @property
    def pages(self) -> bool:
        """Whether a mission puts far surfels on disk."""
        resident = self.resident_surfels or self.max_surfels
        return self.method == "adaptive" and resident <= 0.9 * self.max_surfels

    def fill_memory(self, surfels: int) -> bool:
        """Whether so many in memory are at the cap. Pruning holds them just below it."""
        return surfels >= 0.99 * self.max_surfels

    def is_full(self, surfels: int) -> bool:
        """Whether a map of so many can grow no further."""
        return self.fill_memory(surfels) and not self.pages


PROFILES: Profiles = {
    "paper": {
        "voxels": {"denoise": False},
        "surfels": {
            "method": "paper",
            "max_keyframes": 2000,
            "low_pass": 0.3,
            "occlusion_gap": None,
            "training_sigmas": 3.33,
            "min_scale": 1e-6,
            "max_aspect": 1e6,
            "seed_spacing": 0.02,
            "train_while_moving": False,
            "prune_every": 0,
            "depth_weight": 0.8,
            "consistency_weight": 0.1,
            "smoothness_weight": 0.1,
            "color_knee": 0.0,
            "centre_rate": 5e-4,
            "rotation_rate": 5e-4,
            "scale_rate": 1e-2,
            "opacity_rate": 1e-2,
            "color_rate": 1e-4,
            "settling_steps": None,
            "mesh_from_depth": False,
        },
    },
    # ActiveGS's schedule, for the planners that bring one view to each horizon.
    "paper-one-view": {
        "surfels": {"steps_per_horizon": 10, "newest_views": 3, "older_views": 5, "prune_every": 5}
    },
}
