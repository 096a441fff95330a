"""Checking how well a mesh fits its true boundary."""
