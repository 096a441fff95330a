"""Tell whether a ``.geo`` script chooses its own cell sizes."""

from .._gmsh.files import FilePath, script_commands
from .._gmsh.session import Gmsh

_UNSET = {"Mesh.MeshSizeMin": 0.0, "Mesh.MeshSizeMax": 1e22, "Mesh.MeshSizeFactor": 1.0}


def sets_sizes(gmsh: Gmsh, path: FilePath) -> bool:
    """Return whether a script that has just run set sizes at points, by options or by counts."""
    model = gmsh.model
    at_points = model.mesh.getSizes(model.getEntities(0))
    return (
        bool((at_points > 0).any())
        or any(gmsh.option.getNumber(name) != value for name, value in _UNSET.items())
        or any(kind == "sizes" for kind, _ in script_commands(path))
    )
