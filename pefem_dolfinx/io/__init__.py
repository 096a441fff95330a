"""Read a mesh together with its true boundary from a gmsh model, a CAD file or a mesh file."""

from ._readers import boundary_from_cad, model_to_mesh, read_cad, read_from_msh

__all__ = ["boundary_from_cad", "model_to_mesh", "read_cad", "read_from_msh"]
