"""For each motion model: the places that a robot can look from, and the way to each."""
