"""The mission loop, recordings, run folders, evaluation and the command line."""
