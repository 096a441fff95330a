"""The facets between regions of a mesh that is not cut, each seen from its two cells."""

from typing import NamedTuple

import numpy as np
from dolfinx import mesh

from ..._support.arrays import Array
from ..._support.parallel import accumulate
from ..._support.tags import entities_of_cells


class Sides(NamedTuple):
    """The sides of interior facets that belong to this rank's cells.

    Attributes:
        indices: The mesh's facet numbers. One comes twice if this rank owns both of its cells.
        cells: The cell of each side.
        local: The facet's number within that cell.
        regions: The region of that cell, and that of the cell across: ``(2, sides)``.
    """

    indices: Array
    cells: Array
    local: Array
    regions: Array

    @property
    def sign(self) -> Array:
        """+1 on the side ``"+"``, which has the lower region, and −1 on the other."""
        return np.sign(self.regions[1] - self.regions[0])

    def only(self, chosen: Array) -> "Sides":
        """Some of the sides."""
        return Sides(*(values[..., chosen] for values in self))


def sides_between(msh: mesh.Mesh, regions: Array) -> Sides:
    """The facets whose cells differ in an integer that each owned cell has. Collective."""
    fdim = msh.topology.dim - 1
    facets = entities_of_cells(msh, fdim)[: len(regions)]  # (cells, facets of a cell)
    index_map = msh.topology.index_map(fdim)
    own = regions[:, None].astype(np.int64)
    two_sided = accumulate(index_map, facets, 1.0)[facets] == 2
    across = accumulate(index_map, facets, own)[facets].astype(np.int64) - own
    cells, local = np.nonzero(two_sided & (across != own))
    pair = np.array([own[cells, 0], across[cells, local]])
    return Sides(facets[cells, local], cells.astype(np.int32), local.astype(np.int32), pair)
