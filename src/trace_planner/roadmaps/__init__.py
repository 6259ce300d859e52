"""Graphs of the states that each kind of robot can reach in known-free space."""
