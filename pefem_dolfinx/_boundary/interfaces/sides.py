"""The facets between the regions of an uncut mesh, each seen from both of its cells."""

from typing import NamedTuple

import numpy as np
from dolfinx import mesh

from ..._support.arrays import Array
from ..._support.parallel import accumulate
from ..._support.tags import entities_of_cells


class Sides(NamedTuple):
    """The sides of interior facets that belong to this rank's cells.

    A *side* is an interior facet as seen from one of its two cells.

    Attributes:
        indices: The facets' indices in the mesh. A facet occurs twice if this rank owns both of its
            cells.
        cells: The cell of each side.
        local: The facet's local index in that cell.
        regions: The region of that cell, and the region of the facet's other cell: ``(2, sides)``.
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
        """Return the sides selected by a mask or by positions."""
        return Sides(*(values[..., chosen] for values in self))


def sides_between(msh: mesh.Mesh, regions: Array) -> Sides:
    """Find the sides of the facets between regions, given each owned cell's region. Collective."""
    fdim = msh.topology.dim - 1
    facets = entities_of_cells(msh, fdim)[: len(regions)]  # (cells, facets of a cell)
    index_map = msh.topology.index_map(fdim)
    own = regions[:, None].astype(np.int64)
    two_sided = accumulate(index_map, facets, 1.0)[facets] == 2
    across = accumulate(index_map, facets, own)[facets].astype(np.int64) - own
    cells, local = np.nonzero(two_sided & (across != own))
    pair = np.array([own[cells, 0], across[cells, local]])
    return Sides(facets[cells, local], cells.astype(np.int32), local.astype(np.int32), pair)
