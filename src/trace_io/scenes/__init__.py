"""Readers for scene files. Each returns parts in the file's own coordinates."""
