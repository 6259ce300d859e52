"""Kinematics and bodies of the robots that can carry the camera."""
