"""The nodes that move a robot."""
