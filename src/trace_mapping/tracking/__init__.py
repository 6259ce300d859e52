"""Finding the camera's poses from its images: RGB-D tracking, loop closure and calibration."""
