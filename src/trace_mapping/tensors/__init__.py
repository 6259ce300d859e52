"""Rendering and training in torch: the readable reference, and gsplat on a GPU."""
