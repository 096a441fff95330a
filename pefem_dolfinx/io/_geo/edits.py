"""Detect and repeat the changes that a ``.geo`` script makes to its own mesh.

If a script only generates a mesh, the model is meshed again under the reader's size limits. If it
goes on to change its mesh, with ``RefineMesh`` for example, that mesh is kept. If the cell sizes
must change, the model is meshed again and the script's changes are repeated on the new mesh.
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
        """The commands that cannot be applied to another mesh."""
        return [command for command in self.commands if not command.startswith(_REPEATABLE)]

    def refinements(self, gmsh: Gmsh, dim: int) -> int:
        """Return how many times the script refined its mesh uniformly. This discards the mesh.

        Loops and conditions make it impossible to count the commands in the text. So the curves are
        meshed again, and the numbers of segments are compared.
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
        """Apply the script's changes to a new mesh."""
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
            logger.info(
                "The script's model was meshed again, followed by %s.", ", ".join(self.commands)
            )


def edits_of(model: Model, path: FilePath) -> Edits:
    """Return the changes that a script, which gmsh has just run, made to its mesh.

    A partitioned mesh is also unpartitioned, so that it can be read.
    """
    if not any(len(model.mesh.getElementTypes(dim)) for dim in (1, 2, 3)):
        return Edits()
    if model.getNumberOfPartitions():
        model.mesh.unpartition()
    found = [words for kind, words in script_commands(path) if kind == "command"]
    if "CreateGeometry" in found:  # earlier commands build the geometry, not the final mesh
        after_the_last = len(found) - found[::-1].index("CreateGeometry")
        found = found[after_the_last:]
    elif "Include" not in found and all(
        model.getType(*face).startswith("Discrete") for face in model.getEntities(2)
    ):
        found.append("Merge")  # a mesh with no geometry can only have been merged
    return Edits(tuple(command for command in found if '"HighOrder' not in command))


def element_count(model: Model, dim: int, tag: int = -1) -> int:
    """Return the number of elements of an entity, or of all entities of a dimension."""
    return sum(map(len, model.mesh.getElements(dim, tag)[1]))
