"""When and where surfels are seeded, and which views they are trained on."""
