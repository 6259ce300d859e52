"""The types and protocols that the packages share: cameras, poses, grids, robots, planners, errors.

Private: the public API is the one that `trace_mission` exports.
"""
