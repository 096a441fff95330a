"""Where the cells and facets of a refined mesh come from."""

import numpy as np
from dolfinx import mesh

from .._support import simplex
from .._support.arrays import Array
from .._support.parallel import accumulate


class Lineage:
    """The parents of the owned cells of ``fine``, which must not have been moved yet.

    Args:
        coarse: The mesh that was refined.
        fine: The result, with its cells on their parents' ranks.
        parent_cell: The parents, in the order in which this rank made the cells.
    """

    def __init__(self, coarse: mesh.Mesh, fine: mesh.Mesh, parent_cell: Array) -> None:
        self._coarse, self._fine, self._tdim = coarse, fine, fine.topology.dim
        first, last = fine.topology.index_map(self._tdim).local_range
        self.cell = parent_cell[fine.topology.original_cell_index[: last - first] - first]

    def facets(self, cells: Array) -> Array:
        """For each facet of some cells, the parent cell's facet that it lies in, or -1."""
        old, new = (
            msh.geometry.x[msh.geometry.dofmaps[0][at], : self._tdim].transpose(0, 2, 1)
            for msh, at in ((self._coarse, self.cell[cells]), (self._fine, cells))
        )
        X = np.linalg.solve(old[..., 1:] - old[..., :1], new - old[..., :1])
        # New vertices have weights 0, 1/2 and 1. Facet i is where vertex i has none.
        without = simplex.barycentric(X.transpose(0, 2, 1)) < 0.25
        within = without[:, simplex.facet_vertices(self._tdim)].all(2)
        return np.where(within.any(2), within.argmax(2), -1)

    def inherit(self, tags: mesh.MeshTags | None) -> mesh.MeshTags | None:
        """Cell or facet tags on the refined mesh, ghosts included. Collective."""
        if tags is None:
            return None
        tagged, values = _shared(self._coarse, tags.dim, tags.indices, tags.values)
        if tags.dim == self._tdim:
            entities, parents = np.arange(len(self.cell)), self.cell
        else:
            old, new = _facets_of_cells(self._coarse), _facets_of_cells(self._fine)
            cells = np.flatnonzero(tagged[old[self.cell]].any(1))
            local = self.facets(cells)
            entities = new[cells][local >= 0]
            parents = old[self.cell[cells, None], local][local >= 0]
        keep = tagged[parents]
        tagged, values = _shared(self._fine, tags.dim, entities[keep], values[parents[keep]])
        result = mesh.meshtags(self._fine, tags.dim, np.flatnonzero(tagged), values[tagged])
        result.name = tags.name
        return result


def _facets_of_cells(msh: mesh.Mesh) -> Array:
    tdim = msh.topology.dim
    msh.topology.create_connectivity(tdim, tdim - 1)
    return msh.topology.connectivity(tdim, tdim - 1).array.reshape(-1, tdim + 1)


def _shared(msh: mesh.Mesh, dim: int, entities: Array, values: Array) -> tuple[Array, Array]:
    """Which entities have a value on any rank, and that value."""
    index_map = msh.topology.index_map(dim)
    count = accumulate(index_map, entities, 1.0)
    mean = accumulate(index_map, entities, values) / np.maximum(count, 1)
    return count > 0, mean.astype(values.dtype)
