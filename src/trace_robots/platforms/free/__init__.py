"""A camera that flies freely."""
