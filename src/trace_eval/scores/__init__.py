"""Scores of a simulated mission against the true scene."""
