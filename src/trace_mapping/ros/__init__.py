"""The mapping nodes, and the intake of camera topics."""
