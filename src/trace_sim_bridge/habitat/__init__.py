"""Frames drawn by habitat-sim, which runs as a child process under its own Python."""
