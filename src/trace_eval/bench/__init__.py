"""`trace-recon bench`: scenes × planners × seeds, and the tables that compare them."""
