"""TRACE as published, and its two ablations."""
