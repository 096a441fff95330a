"""The patches of the Schwarz sweep. Each is a *star*: the nodes inside the cells around an entity.

The star of an edge holds the functions that a high degree couples most strongly. In a flat cell,
the errors of little energy need the larger star of a vertex.
"""

import basix
import numpy as np
from dolfinx import fem
from scipy import sparse

from ..._support import simplex
from ..._support.arrays import Array
from ..._support.parallel import accumulate
from ..._support.tags import owned_cells


def patches(V: fem.FunctionSpace, is_hard: Array) -> sparse.csr_array:
    """Cover the owned nodes of a Lagrange space with stars. Collective.

    Args:
        V: The space.
        is_hard: Marks the owned cells whose vertices get their stars. The nodes that these leave
            are covered by the stars of edges, and the last ones stand alone.

    Returns:
        A matrix with an entry for each node of each patch, ``(patches, owned nodes)``.
    """
    at_vertices, vertices = _stars(V, 0)
    chosen = at_vertices[np.unique(vertices[np.flatnonzero(is_hard)])]
    alone = sparse.eye_array(chosen.shape[1], format="csr")
    for smaller in _stars(V, 1)[0], alone:
        is_left = np.bincount(chosen.indices, minlength=chosen.shape[1]) == 0
        needed = smaller[np.flatnonzero(smaller @ is_left)]
        chosen = sparse.vstack([chosen, needed], format="csr")
    # In the order of their nodes, successive patches read much the same rows of the matrix.
    sizes = np.diff(chosen.indptr)
    filled = np.flatnonzero(sizes)
    middles = chosen.indices[chosen.indptr[filled] + sizes[filled] // 2]
    return chosen[filled[np.argsort(middles, kind="stable")]]


def cut_by_ranks(V: fem.FunctionSpace) -> Array:
    """Mark the owned cells that have an edge in common with another rank's cells. Collective."""
    index_map = V.dofmap.index_map
    ghosts = index_map.size_local + np.arange(index_map.num_ghosts)
    is_shared = accumulate(index_map, ghosts, 1.0) > 0
    is_vertex = (simplex.barycentric(V.element.interpolation_points) > 1 - 1e-12).any(1)
    return is_shared[V.dofmap.list[owned_cells(V.mesh)][:, ~is_vertex]].any(1)


def _stars(V: fem.FunctionSpace, dim: int) -> tuple[sparse.csr_array, Array]:
    """Return the owned nodes of the stars of all entities of a dimension, and each cell's entities.

    A node is in a star if its barycentric coordinates for all vertices of the entity are positive.
    """
    topology = V.mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    corners = basix.topology(V.element.basix_element.cell_type)[dim]
    entities = topology.connectivity(topology.dim, dim).array.reshape(-1, len(corners))
    is_positive = simplex.barycentric(V.element.interpolation_points) > 1e-12  # (nodes, vertices)
    node, entity = np.nonzero(is_positive[:, corners].all(2))
    stars = entities[:, entity].ravel()
    nodes = V.dofmap.list[:, node].ravel()
    owned = V.dofmap.index_map.size_local
    is_owned = nodes < owned
    entries = np.ones(is_owned.sum(), dtype=np.int32), (stars[is_owned], nodes[is_owned])
    return sparse.csr_array(entries, shape=(entities.max(initial=0) + 1, owned)), entities
