"""Recorded folders and bags: reading them, mapping them and exporting the result."""
