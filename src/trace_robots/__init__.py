"""The safety gate, trajectory tracking, and the Go2 and FR3 drivers.

Private: the public API is the one that `trace_mission` exports.
"""
