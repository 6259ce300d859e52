"""The mission node, every node's entry point, and launching."""
