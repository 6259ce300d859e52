"""Cameras, frames, poses, robots, the map snapshot and errors: what the packages share.

Private: the public API is the one that `trace_mission` exports.
"""
