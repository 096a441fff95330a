"""Give each side of a cut its own vertices. No rank sees more than its share of the mesh."""

import numpy as np
import ufl
from dolfinx import mesh

from .._boundary.interfaces.sides import Sides
from .._support.arrays import Array, components
from .._support.fetch import Fetch, entry_names
from .._support.parallel import accumulate
from .._support.tags import entities_of_cells, owned_cells
from .placement import as_parents


def cut_open(msh: mesh.Mesh, sides: Sides) -> tuple[mesh.Mesh, Array]:
    """The mesh with a crack along some interior facets. Collective.

    Returns:
        The new mesh, and the old number of each of its owned cells. Cells keep their rank and the
        order of their vertices.
    """
    comm = msh.comm
    tdim = msh.topology.dim
    index_map = msh.geometry.index_map()
    cells = owned_cells(msh)
    nodes = msh.geometry.dofmaps[0][cells]  # (cells, tdim + 1)
    # A corner is a vertex of a cell. Facet i is opposite vertex i.
    is_cut = np.zeros(nodes.shape, dtype=bool)
    is_cut[sides.cells, sides.local] = True
    on_a_cut_facet = is_cut.sum(1, keepdims=True) > is_cut
    cell, corner = np.nonzero((accumulate(index_map, nodes[on_a_cut_facet], 1.0) > 0)[nodes])

    # The owner of a vertex gets, for each corner there, the facets that join it to its neighbours.
    facets = entities_of_cells(msh, tdim - 1)[cell]
    links = msh.topology.index_map(tdim - 1).local_to_global(facets.ravel()).reshape(facets.shape)
    links[is_cut[cell] | (np.arange(tdim + 1) == corner[:, None])] = -1
    to_owner = Fetch(comm, entry_names(comm, index_map)[nodes[cell, corner]])
    vertex, links = to_owner.send(links)
    copy, vertex_of_copy = _copies(vertex, links)

    # Each rank numbers its vertices, and then their further copies.
    owned = index_map.size_local
    further = np.diff(vertex_of_copy, prepend=-1) == 0
    first = comm.exscan(owned + int(further.sum())) or 0
    of_copy = first + np.where(further, owned + np.cumsum(further) - 1, vertex_of_copy)
    numbers = accumulate(index_map, np.arange(owned), first + np.arange(owned)).astype(np.int64)
    numbers = numbers[nodes]
    numbers[cell, corner] = to_owner.reply(of_copy[copy])

    x = msh.geometry.x[np.concatenate([np.arange(owned), vertex_of_copy[further]]), :tdim]
    domain = ufl.Mesh(msh.ufl_domain().ufl_coordinate_element())
    partitioner = as_parents(msh, cells) if comm.size > 1 else None
    cut = mesh.create_mesh(comm, numbers, domain, x, partitioner)
    cut.name = msh.name
    start = cut.topology.index_map(tdim).local_range[0]
    return cut, (cut.topology.original_cell_index[cells] - start).astype(np.int32)


def _copies(vertex: Array, links: Array) -> tuple[Array, Array]:
    """One copy of a vertex for each set of its corners that facets hold together.

    Args:
        vertex: The vertex of each corner.
        links: The numbers of its facets that are not cut, and otherwise −1: ``(corners, n)``.

    Returns:
        The copy of each corner, and the vertex of each copy, sorted.
    """
    corner, place = np.nonzero(links >= 0)
    keys = np.array([links[corner, place], vertex[corner]])
    order = np.lexsort(keys)
    same = (np.diff(keys[:, order]) == 0).all(0)  # two corners of one vertex and one facet
    joined = np.array([corner[order[:-1][same]], corner[order[1:][same]]])
    width = max(len(vertex), 1)
    distinct, copy = np.unique(
        vertex * width + components(joined, len(vertex)), return_inverse=True
    )
    return copy, distinct // width
