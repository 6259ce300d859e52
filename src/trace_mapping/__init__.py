"""The hybrid map: voxels, surfels, rasterisers, training, confidence and meshing.

Private: the public API is the one that `trace_mission` exports.
"""
