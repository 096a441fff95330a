"""Uniform refinement of tetrahedra that keeps their shape.

DOLFINx bisects longest edges, which makes the first refinements of a good mesh worse, and costs
a third of an order. Here each cell loses its four corners, and the octahedron that is left is cut
around its shortest diagonal.
"""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import mesh

from .._kernels import bridge
from .._support import simplex
from .._support.arrays import Array, matches, norm
from .._support.parallel import accumulate

# A cell's points are its vertices 0 to 3, then the midpoints 4 to 9 of its edges.
_EDGES = np.array(basix.topology(simplex.CELL[3])[1])
_ENDS = np.vstack([np.column_stack([np.arange(4)] * 2), _EDGES])
_CORNERS = [[0, 9, 8, 7], [9, 1, 6, 5], [8, 6, 2, 4], [7, 5, 4, 3]]
_DIAGONALS = {(4, 9): (5, 6, 8, 7), (5, 8): (4, 6, 9, 7), (6, 7): (4, 5, 9, 8)}
_CHILDREN = np.array(
    [
        _CORNERS + [[*diagonal, ring[i - 1], ring[i]] for i in range(4)]
        for diagonal, ring in _DIAGONALS.items()
    ]
)


def subdivide(msh: mesh.Mesh) -> tuple[mesh.Mesh, Array]:
    """The refined mesh, and its parent cells as ``dolfinx.mesh.refine`` gives them."""
    topology, comm = msh.topology, msh.comm
    topology.create_connectivity(3, 1)
    cell_map, maps = topology.index_map(3), [topology.index_map(dim) for dim in (0, 1)]
    entities = [topology.connectivity(3, dim).array.reshape(-1, n) for dim, n in ((0, 4), (1, 6))]
    x = msh.geometry.x[msh.geometry.dofmaps[0]][:, _ENDS].mean(2)
    first, numbers, points = comm.exscan(sum(m.size_local for m in maps)) or 0, [], []
    for index_map, of_cell, at in zip(maps, entities, (x[:, :4], x[:, 4:]), strict=True):
        owned = np.arange(index_map.size_local)
        numbers.append(accumulate(index_map, owned, first + owned).astype(np.int64)[of_cell])
        points.append(np.empty((index_map.size_local + index_map.num_ghosts, 3)))
        points[-1][of_cell] = at
        points[-1], first = points[-1][owned], first + len(owned)
    x = x[: cell_map.size_local]
    lengths = np.array([norm((x[:, a] - x[:, b]).T) for a, b in _DIAGONALS])
    children = _CHILDREN[(lengths * [[1], [1 + 1e-9], [1 + 2e-9]]).argmin(0)]
    parent = np.repeat(np.arange(len(x), dtype=np.int32), 8)
    cells = np.hstack(numbers)[parent[:, None], children.reshape(-1, 4)]
    domain = ufl.Mesh(msh.ufl_domain().ufl_coordinate_element())
    fine = mesh.create_mesh(comm, cells, domain, np.vstack(points), _as_parents(msh, parent))
    return fine, parent


def _as_parents(msh: mesh.Mesh, parent: Array) -> Any:
    """A partitioner that keeps each cell with its parent, and ghosts it where the parent is."""
    shared = msh.topology.index_map(3).index_to_dest_ranks(0)
    ranks, offsets = shared.array, shared.offsets
    cell, position = matches(np.repeat(np.arange(len(offsets) - 1), np.diff(offsets)), parent)
    starts = np.searchsorted(cell, np.arange(len(parent) + 1))
    destinations = np.insert(ranks[position], starts[:-1], msh.comm.rank)
    starts += np.arange(len(starts))
    return lambda *_: bridge.adjacency(destinations, starts)
