"""Mapping a recording, scoring it on held-out frames, and exporting a run."""
