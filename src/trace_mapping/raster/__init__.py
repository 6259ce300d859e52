"""The CPU rasteriser: Numba kernels on explicit 16-lane vectors."""
