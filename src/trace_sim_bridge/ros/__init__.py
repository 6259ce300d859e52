"""The simulated sensor on ROS topics."""
