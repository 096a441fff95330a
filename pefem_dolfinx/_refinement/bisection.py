"""Split some edges of a mesh, in the same way on its periodic faces.

DOLFINx also splits the longest edge of each triangle that has a split edge, and cuts the triangle
from there. Edges of equal length are common, and round-off or the numbering would choose between
them differently on two periodic faces. So the choice is made on a slightly distorted mesh, which
has no such ties and is still periodic.
"""

import basix
import numpy as np
from dolfinx import mesh

from .._boundary.alike.twins import Twins
from .._support import simplex
from .._support.arrays import Array, norm
from .._support.cells import owned_nodes
from .._support.fetch import assign
from .._support.parallel import accumulate, anywhere, averages
from .._support.tags import entities_of_cells
from .lineage import Lineage

_DISTORTION = 1e-5  # of the length of the edges at a node
_WAVES = np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])  # in no rational ratio


def bisected(coarse: mesh.Mesh, edges: Array | None) -> tuple[mesh.Mesh, Array]:
    """Refine with DOLFINx. Return the new mesh and its parent cells. Collective."""
    if anywhere(coarse.comm, coarse.topology.index_map(coarse.topology.dim).num_ghosts):
        return mesh.refine(coarse, edges)[:2]
    return mesh.refine(coarse, edges, None)[:2]  # no partitioner, so no ghosts


def bisected_alike(coarse: mesh.Mesh, edges: Array, twins: Twins) -> tuple[mesh.Mesh, Array]:
    """Do as :func:`bisected`, and split twin facets in the same way. Collective."""
    x = coarse.geometry.x[:, : coarse.topology.dim]
    original = x.copy()
    ends = _ends(coarse)
    try:
        twins.align(x)
        x += _distortion(coarse, ends, twins).T
        fine, parent_cell = bisected(coarse, _closure(coarse, ends, edges, twins))
        lineage = Lineage(coarse, fine, parent_cell)
        weights = np.rint(2 * lineage.barycentric(np.arange(len(lineage.cell)))) / 2
    finally:
        x[:] = original
    corners = weights @ original[coarse.geometry.dofmaps[0][lineage.cell]]
    nodes, first = np.unique(owned_nodes(fine), return_index=True)
    gdim = x.shape[1]
    rows = corners.reshape(-1, gdim)[first]
    assign(fine.comm, fine.geometry.index_map(), fine.geometry.x[:, :gdim], nodes, rows)
    return fine, parent_cell


def _ends(msh: mesh.Mesh) -> Array:
    """Return the nodes of the owned and ghost edges, ``(2, edges)``. Collective."""
    of_cells = entities_of_cells(msh, 1)
    index_map = msh.topology.index_map(1)
    local = np.array(basix.topology(simplex.CELL[msh.topology.dim])[1])
    ends = np.zeros((index_map.size_local + index_map.num_ghosts, 2), dtype=np.int64)
    ends[of_cells] = msh.geometry.dofmaps[0][:, local]
    return ends.T


def _distortion(msh: mesh.Mesh, ends: Array, twins: Twins) -> Array:
    """Return small, irregular moves ``(gdim, nodes)`` that twins share. Collective.

    They depend on the coordinates only, and so not on the partition.
    """
    gdim = msh.topology.dim
    x = msh.geometry.x[:, :gdim].T
    owned = ends[:, : msh.topology.index_map(1).size_local]
    lengths = norm(x[:, owned[0]] - x[:, owned[1]])
    (size,) = averages(msh.geometry.index_map(), owned, [lengths])
    moves = _DISTORTION * size * np.sin(1 + _WAVES[:gdim, :gdim] @ x / size)
    return twins.summed_vectors(moves) * ~twins.on_an_axis


def _closure(msh: mesh.Mesh, ends: Array, edges: Array, twins: Twins) -> Array:
    """Add the twins of the edges, and the edges that DOLFINx would add, repeatedly. Collective."""
    x = msh.geometry.x.T
    lengths = norm(x[:, ends[0]] - x[:, ends[1]])
    sides = basix.cell.sub_entity_connectivity(simplex.CELL[msh.topology.dim])[2]
    triangles = entities_of_cells(msh, 1)[:, [side[1] for side in sides]].reshape(-1, 3)
    longest = triangles[np.arange(len(triangles)), lengths[triangles].argmax(1)]
    marked = np.zeros(len(lengths), dtype=bool)
    while anywhere(msh.comm, len(edges)):
        marked |= accumulate(msh.topology.index_map(1), edges, 1.0) > 0
        marked = twins.closed_edges(ends, marked)
        edges = longest[marked[triangles].any(1) & ~marked[longest]]
    return np.flatnonzero(marked).astype(np.int32)
