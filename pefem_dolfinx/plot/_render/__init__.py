"""Shaded images of solids, from a depth buffer that runs inside the 3D axes of Matplotlib."""
