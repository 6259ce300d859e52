"""The nodes. They translate messages, and call the objects that the command line calls."""
