"""Meshes that come with their true boundary: from gmsh models, CAD files and mesh files."""

from ._readers import boundary_from_cad, model_to_mesh, read_cad, read_from_msh

__all__ = ["boundary_from_cad", "model_to_mesh", "read_cad", "read_from_msh"]
