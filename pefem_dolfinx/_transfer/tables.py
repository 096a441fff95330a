"""Data on the entities of a mesh, in a form that does not depend on how entities are numbered."""

from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from .._boundary.facets import side_keys
from .._support.arrays import Array, positions
from .._support.tags import entities_of_cells, owned_cells, shared_tags, shared_values


class EntityTable(NamedTuple):
    """Values on some entities, each of which is named by a cell and its local index in that cell.

    Cells keep the order of their vertices in every copy of a mesh, and so they keep these indices.

    Attributes:
        dim: The dimension of the entities.
        cells: An owned cell for each row.
        local: The entity's local index in that cell.
        values: The values, ``(rows, ...)``.
        name: The name of the mesh tags that the values come from.
    """

    dim: int
    cells: Array
    local: Array
    values: Array
    name: str = ""

    @property
    def keys(self) -> Array:
        """The ``Facets.keys`` of the rows, in a table of facets."""
        return side_keys(self.cells, self.local)

    def at(self, keys: Array) -> Array:
        """Return the values of the facets with these keys, all of which must be in the table."""
        return self.values[positions(self.keys, keys)]

    def renumbered(self, number: Array) -> "EntityTable":
        """Return the table for a mesh in which cell ``i`` has the index ``number[i]``."""
        return self._replace(cells=number[self.cells])

    def tags(self, msh: Mesh) -> MeshTags:
        """Turn the table into tags of a mesh, ghosts included. Collective."""
        entities = entities_of_cells(msh, self.dim)[self.cells, self.local]
        return shared_tags(msh, self.dim, entities, self.values, self.name)


def table_of_tags(msh: Mesh, tags: MeshTags) -> EntityTable:
    """Return a table with a row for each tagged entity of each owned cell. Collective."""
    tagged, values = shared_values(msh, tags.dim, tags.indices, tags.values)
    entities = entities_of_cells(msh, tags.dim)[owned_cells(msh)]
    cells, local = np.nonzero(tagged[entities])
    return EntityTable(tags.dim, cells, local, values[entities[cells, local]], tags.name)


def table_of_facets(msh: Mesh, keys: Array, values: Array) -> EntityTable:
    """Return a table of the facets with these ``Facets.keys``."""
    cells, local = np.divmod(keys, 4)
    return EntityTable(msh.topology.dim - 1, cells, local, values)
