"""Find the parents of the cells, facets, edges and vertices of a refined mesh."""

import basix
import numpy as np
from dolfinx import mesh

from .._support import simplex
from .._support.arrays import Array
from .._support.tags import entities_of_cells, shared_tags, shared_values


class Lineage:
    """The parents of the owned cells of ``fine``, whose vertices must not have been moved yet.

    Args:
        coarse: The mesh that was refined.
        fine: The refined mesh. Each cell is on the same rank as its parent.
        parent_cell: The parent of each cell, in the order in which this rank created the cells.

    Attributes:
        cell: The parent of each owned cell, in the numbering of ``fine``.
    """

    def __init__(self, coarse: mesh.Mesh, fine: mesh.Mesh, parent_cell: Array) -> None:
        self._coarse = coarse
        self._fine = fine
        self._tdim = fine.topology.dim
        first, last = fine.topology.index_map(self._tdim).local_range
        self.cell = parent_cell[fine.topology.original_cell_index[: last - first] - first]

    def barycentric(self, cells: Array) -> Array:
        """Locate the vertices of fine cells in their parents: ``(cells, vertices, tdim + 1)``."""
        old = _vertices(self._coarse, self.cell[cells])
        new = _vertices(self._fine, cells)
        X = np.linalg.solve(old[..., 1:] - old[..., :1], new - old[..., :1])
        return simplex.barycentric(X.transpose(0, 2, 1))

    def entities(self, dim: int, cells: Array) -> Array:
        """Find the entity of the parent cell that contains each entity of the given fine cells.

        Returns:
            The local index in the parent cell, or -1 if no entity of dimension ``dim`` contains the
            fine entity. The shape is ``(cells, entities of a cell)``.
        """
        # The barycentric coordinates of a new vertex in the parent are 0, 1/2 or 1. Each vertex
        # of the parent gets one bit, so that a set of them is an integer.
        bits = 1 << np.arange(self._tdim + 1)
        support = (self.barycentric(cells) > 0.25) @ bits  # (cells, vertices)
        vertices = np.array(basix.topology(simplex.CELL[self._tdim])[dim])  # (entities, dim + 1)
        entity_of_set = np.full(2 * bits[-1], -1)
        entity_of_set[bits[vertices].sum(1)] = np.arange(len(vertices))
        return entity_of_set[np.bitwise_or.reduce(support[:, vertices], axis=2)]

    def inherit(self, tags: mesh.MeshTags | None) -> mesh.MeshTags | None:
        """Transfer tags of any dimension to the refined mesh, ghosts included. Collective."""
        if tags is None:
            return None
        tagged, values = shared_values(self._coarse, tags.dim, tags.indices, tags.values)
        if tags.dim == self._tdim:
            entities = np.arange(len(self.cell))
            parents = self.cell
        else:
            old, new = (entities_of_cells(msh, tags.dim) for msh in (self._coarse, self._fine))
            cells = np.flatnonzero(tagged[old[self.cell]].any(1))
            local = self.entities(tags.dim, cells)
            has_parent = local >= 0
            entities = new[cells][has_parent]
            parents = old[self.cell[cells, None], local][has_parent]
        keep = tagged[parents]
        return shared_tags(self._fine, tags.dim, entities[keep], values[parents[keep]], tags.name)


def _vertices(msh: mesh.Mesh, cells: Array) -> Array:
    """Return the vertex coordinates of some cells, ``(cells, gdim, vertices)``."""
    return msh.geometry.x[msh.geometry.dofmaps[0][cells], : msh.topology.dim].transpose(0, 2, 1)
