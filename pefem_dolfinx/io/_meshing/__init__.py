"""Meshing a CAD file, in as many attempts as it takes to get a usable mesh."""
