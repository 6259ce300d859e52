"""Scores, sweeps and the report.

Private: the public API is the one that `trace_mission` exports.
"""
