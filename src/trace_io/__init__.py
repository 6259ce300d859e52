"""Images, text, time pairing, transform trees, recordings, scene and splat files, checkpoints.

Private: the public API is the one that `trace_mission` exports.
"""
