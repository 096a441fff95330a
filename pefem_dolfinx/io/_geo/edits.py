"""What a ``.geo`` script does to a mesh that it has made itself.

A script that only meshes is meshed again, within our limits. One that goes on to change its mesh
keeps that mesh. If the sizes must change, the changes are made again on the new mesh.
"""

from dataclasses import dataclass

import numpy as np

from ..._support.reporting import logger
from .._gmsh.files import FilePath, script_commands
from .._gmsh.session import Gmsh, Model

_REPEATABLE = ("RefineMesh", "OptimizeMesh", "Coherence Mesh", "RelocateMesh", "Include")


@dataclass(frozen=True)
class Edits:
    """The commands with which a script changed its mesh, in order."""

    commands: tuple[str, ...] = ()

    @property
    def unrepeatable(self) -> list[str]:
        """Those that cannot be applied to another mesh."""
        return [command for command in self.commands if not command.startswith(_REPEATABLE)]

    def refinements(self, gmsh: Gmsh, dim: int) -> int:
        """How often the script halved its edges. This discards its mesh.

        Loops and conditions hide the number in the text, so the curves are meshed once more.
        """
        if not {"RefineMesh", "Include"} & set(self.commands):
            return 0
        model = gmsh.model
        curves = [tag for _, tag in model.getEntities(1)]
        fine = np.array([element_count(model, 1, tag) for tag in curves])
        model.mesh.clear()
        model.mesh.generate(1)
        coarse = np.array([element_count(model, 1, tag) for tag in curves])
        if not (both := (fine > 0) & (coarse > 0)).any():
            return 0
        halvings = round(float(np.median(np.log2(fine[both] / coarse[both]))))
        into_quadrilaterals = gmsh.option.getNumber("Mesh.SubdivisionAlgorithm") == dim - 1
        return max(halvings - int(into_quadrilaterals), 0)

    def repeat(self, model: Model, refinements: int) -> None:
        """Change a new mesh as the script changed its own."""
        for command in self.commands:
            if command in ("RefineMesh", "Include"):
                for _ in range(refinements):
                    model.mesh.refine()
                refinements = 0
            elif command == "Coherence Mesh":
                model.mesh.removeDuplicateNodes()
            elif command.startswith("OptimizeMesh"):
                model.mesh.optimize(command.split('"')[1].replace("Gmsh", ""))
        if self.commands:
            logger.info("The script's mesh was made again, with %s.", ", ".join(self.commands))


def edits_of(model: Model, path: FilePath) -> Edits:
    """The edits of a script that gmsh has just run. Its mesh is made ready to be read."""
    if not any(len(model.mesh.getElementTypes(dim)) for dim in (1, 2, 3)):
        return Edits()
    if model.getNumberOfPartitions():
        model.mesh.unpartition()
    found = [words for kind, words in script_commands(path) if kind == "command"]
    if "CreateGeometry" in found:  # what comes before it makes the geometry, not the mesh
        after_the_last = len(found) - found[::-1].index("CreateGeometry")
        found = found[after_the_last:]
    elif "Include" not in found and all(
        model.getType(*face).startswith("Discrete") for face in model.getEntities(2)
    ):
        found.append("Merge")  # a mesh with no geometry can only have been merged
    return Edits(tuple(command for command in found if '"HighOrder' not in command))


def element_count(model: Model, dim: int, tag: int = -1) -> int:
    """The number of elements of an entity, or of all entities of a dimension."""
    return sum(map(len, model.mesh.getElements(dim, tag)[1]))
