"""Read a part with its true boundary, save and load it, and write results for ParaView."""

from ._mesh_files import read_mesh
from ._readers import boundary_from_cad, model_to_mesh, read_cad, read_from_msh
from ._saving import load, load_function, save
from ._writing import write

__all__ = [
    "boundary_from_cad",
    "load",
    "load_function",
    "model_to_mesh",
    "read_cad",
    "read_from_msh",
    "read_mesh",
    "save",
    "write",
]
