"""What each launch starts, and starting it."""
