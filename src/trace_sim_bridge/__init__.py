"""The ray-cast simulator, built-in scenes and Habitat.

Private: the public API is the one that `trace_mission` exports.
"""
