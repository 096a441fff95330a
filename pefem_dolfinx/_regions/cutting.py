"""Cut a mesh by duplicating the vertices on the cut. The mesh is never gathered on one rank."""

import numpy as np
import ufl
from dolfinx import mesh

from .._boundary.interfaces.sides import Sides
from .._support.arrays import Array, components
from .._support.fetch import Fetch, entry_names
from .._support.parallel import accumulate
from .._support.tags import entities_of_cells, owned_cells
from .placement import as_parents


def cut_open(msh: mesh.Mesh, sides: Sides, pinched: Array | None = None) -> tuple[mesh.Mesh, Array]:
    """Create the mesh that is cut open along the interior facets in ``sides``. Collective.

    The mesh is also cut at the nodes in the mask ``pinched``, wherever the cells around such a node
    touch only at vertices or edges.

    Returns:
        The new mesh, and the index in ``msh`` of each of its owned cells. Cells keep their rank and
        the order of their vertices.
    """
    comm = msh.comm
    tdim = msh.topology.dim
    index_map = msh.geometry.index_map()
    cells = owned_cells(msh)
    nodes = msh.geometry.dofmaps[0][cells]  # (cells, tdim + 1)
    # A corner is a pair of a cell and one of its vertices. Facet i is opposite vertex i.
    is_cut = np.zeros(nodes.shape, dtype=bool)
    is_cut[sides.cells, sides.local] = True
    on_a_cut_facet = is_cut.sum(1, keepdims=True) > is_cut
    on_the_cut = accumulate(index_map, nodes[on_a_cut_facet], 1.0) > 0
    cell, corner = np.nonzero((on_the_cut if pinched is None else on_the_cut | pinched)[nodes])

    # For each corner at a vertex on the cut, send the vertex's owner the uncut facets that connect
    # the corner's cell to its neighbours around that vertex.
    facets = entities_of_cells(msh, tdim - 1)[cell]
    links = msh.topology.index_map(tdim - 1).local_to_global(facets.ravel()).reshape(facets.shape)
    links[is_cut[cell] | (np.arange(tdim + 1) == corner[:, None])] = -1
    to_owner = Fetch(comm, entry_names(comm, index_map)[nodes[cell, corner]])
    vertex, links = to_owner.send(links)
    duplicate, vertex_of_duplicate = _duplicates(vertex, links)

    # Each rank numbers its owned vertices first, and then their additional duplicates.
    owned = index_map.size_local
    further = np.diff(vertex_of_duplicate, prepend=-1) == 0
    first = comm.exscan(owned + int(further.sum())) or 0
    new_number = first + np.where(further, owned + np.cumsum(further) - 1, vertex_of_duplicate)
    numbers = accumulate(index_map, np.arange(owned), first + np.arange(owned)).astype(np.int64)
    numbers = numbers[nodes]
    numbers[cell, corner] = to_owner.reply(new_number[duplicate])

    x = msh.geometry.x[np.concatenate([np.arange(owned), vertex_of_duplicate[further]]), :tdim]
    domain = ufl.Mesh(msh.ufl_domain().ufl_coordinate_element())
    partitioner = as_parents(msh, cells) if comm.size > 1 else None
    cut = mesh.create_mesh(comm, numbers, domain, x, partitioner)
    cut.name = msh.name
    start = cut.topology.index_map(tdim).local_range[0]
    return cut, (cut.topology.original_cell_index[cells] - start).astype(np.int32)


def _duplicates(vertex: Array, links: Array) -> tuple[Array, Array]:
    """Create one duplicate of a vertex for each group of its corners connected by uncut facets.

    Args:
        vertex: The vertex of each corner.
        links: For each corner, the global indices of its uncut facets, and −1 in the other places:
            ``(corners, n)``.

    Returns:
        The duplicate that each corner uses, and the vertex of each duplicate, in ascending order.
    """
    corner, place = np.nonzero(links >= 0)
    keys = np.array([links[corner, place], vertex[corner]])
    order = np.lexsort(keys)
    same = (np.diff(keys[:, order]) == 0).all(0)  # two corners of one vertex and one facet
    joined = np.array([corner[order[:-1][same]], corner[order[1:][same]]])
    width = max(len(vertex), 1)
    distinct, duplicate = np.unique(
        vertex * width + components(joined, len(vertex)), return_inverse=True
    )
    return duplicate, distinct // width
