"""Raise the degree and refine the mesh, until the results of a user's model meet a tolerance."""
