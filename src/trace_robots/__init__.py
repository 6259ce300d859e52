"""The safety gate, the executor and the platforms.

Private: the public API is the one that `trace_mission` exports.
"""
