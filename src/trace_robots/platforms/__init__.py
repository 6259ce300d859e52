"""One folder for each kind of robot, with all that is particular to it."""
