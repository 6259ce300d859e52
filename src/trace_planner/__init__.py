"""The information map, cost terms, motion models, optimiser and comparison planners.

Private: the public API is the one that `trace_mission` exports.
"""
