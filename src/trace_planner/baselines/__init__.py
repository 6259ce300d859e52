"""The planners that TRACE is compared with. docs/comparison.md says how each was adapted."""
