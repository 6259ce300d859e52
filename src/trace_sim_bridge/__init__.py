"""The ray-cast simulator, built-in scenes, simulated robots and Habitat.

Private: the public API is the one that `trace_mission` exports.
"""
