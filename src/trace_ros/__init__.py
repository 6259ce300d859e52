"""Every ROS node, and launching.

Private: the public API is the one that `trace_mission` exports.
"""
