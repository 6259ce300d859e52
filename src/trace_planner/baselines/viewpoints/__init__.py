"""For each robot: the places that it can look from, and the way to each."""
