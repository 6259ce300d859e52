"""The nodes that every launch calls by the same name."""

VOXELS, SPLATS, PLANNER, TRACKER = "voxel_mapper", "splat_mapper", "planner", "tracker"
