"""A mesh as another program describes it: elements of any type, and groups that may overlap."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NoReturn

import numpy as np

from ..._support.arrays import Array
from .gmsh_elements import ElementBlock, Topology


class Precedence(IntEnum):
    """Which of two groups tags an element that is in both. The lower value wins."""

    MATERIAL = 0
    ELEMENTS = 1
    NODES = 2
    AUTOMATIC = 3


@dataclass(frozen=True)
class FileGroup:
    """A set of elements, or of nodes.

    Attributes:
        name: The group's name, which is empty if it has only a number.
        members: The elements, numbered through all blocks in sequence, or the rows of the nodes.
        tag: The group's number in the file, or ``None`` if it has none.
        precedence: The group's claim to the elements that it shares with other groups.
    """

    name: str
    members: Array
    tag: int | None = None
    precedence: Precedence = Precedence.ELEMENTS


@dataclass
class FileMesh:
    """The contents of a mesh file.

    Attributes:
        x: The coordinates of the nodes, ``(n, 3)``.
        blocks: The elements, with their nodes in gmsh's order. Their ``entity`` is not used.
        kinds: For each block, the name that the file gives to its elements.
        groups: The sets of elements.
        node_sets: The sets of nodes.
        rounding: How far rounding may have moved a node, if ``x`` no longer shows it.
        size: The number of elements.
    """

    x: Array
    blocks: list[ElementBlock] = field(default_factory=list)
    kinds: list[str] = field(default_factory=list)
    groups: list[FileGroup] = field(default_factory=list)
    node_sets: list[FileGroup] = field(default_factory=list)
    rounding: float = 0.0
    size: int = 0

    @property
    def starts(self) -> Array:
        """The number of each block's first element, followed by the number of elements."""
        return np.cumsum([0, *(len(block.nodes) for block in self.blocks)])

    @property
    def tdim(self) -> int:
        """The highest dimension of an element."""
        return max((block.topology.dim for block in self.blocks), default=0)

    def add(self, kind: str, topology: Topology, degree: int, nodes: Array) -> Array:
        """Append elements with the ``nodes`` ``(n, m)``, and return their numbers."""
        first = self.size
        self.size += len(nodes)
        if len(nodes):
            if nodes.min() < 0 or nodes.max() >= len(self.x):
                raise ValueError(f"Some {kind} elements have unknown nodes. Export the mesh again.")
            entity = np.zeros(len(nodes), dtype=np.int32)
            self.blocks.append(ElementBlock(topology, degree, nodes.astype(np.int64), entity))
            self.kinds.append(kind)
        return first + np.arange(len(nodes))


def refuse(kind: str) -> NoReturn:
    """Raise the error for an element of an unusable type, which the file calls ``kind``."""
    raise ValueError(
        f"The mesh has {kind} elements, which cannot be used. Export it without them, as "
        "triangles, quadrilaterals, tetrahedra, hexahedra, prisms or pyramids of first or second "
        "order."
    )
