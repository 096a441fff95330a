"""The entities of cells, and mesh tags that are consistent across ranks."""

from math import comb

import numpy as np
from dolfinx import mesh

from .arrays import Array
from .parallel import accumulate


def owned_cells(msh: mesh.Mesh) -> Array:
    """Return the local indices of the cells that this rank owns."""
    return np.arange(msh.topology.index_map(msh.topology.dim).size_local)


def entities_of_cells(msh: mesh.Mesh, dim: int) -> Array:
    """Return each cell's entities of dimension ``dim``, ``(cells, entities)``. Collective."""
    tdim = msh.topology.dim
    msh.topology.create_connectivity(tdim, dim)
    msh.topology.create_connectivity(dim, tdim)
    return msh.topology.connectivity(tdim, dim).array.reshape(-1, comb(tdim + 1, dim + 1))


def shared_values(msh: mesh.Mesh, dim: int, entities: Array, values: Array) -> tuple[Array, Array]:
    """Share the values of some entities with all ranks that have those entities. Collective.

    Returns:
        A mask of the owned and ghost entities that have a value on any rank, and their values.
    """
    index_map = msh.topology.index_map(dim)
    count = accumulate(index_map, entities, 1.0)
    mean = accumulate(index_map, entities, values) / np.maximum(count, 1)
    return count > 0, mean.astype(values.dtype)


def shared_tags(
    msh: mesh.Mesh, dim: int, entities: Array, values: Array, name: str = "mesh_tags"
) -> mesh.MeshTags:
    """Create mesh tags for the entities that have a value on any rank. Collective.

    An entity may be listed more than once.
    """
    tagged, values = shared_values(msh, dim, entities, values)
    tags = mesh.meshtags(msh, dim, np.flatnonzero(tagged), values[tagged])
    tags.name = name
    return tags
