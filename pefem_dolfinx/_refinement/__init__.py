"""Refinement of a mesh towards its true boundary."""
