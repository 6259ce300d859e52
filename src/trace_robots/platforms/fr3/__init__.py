"""The Franka FR3."""
