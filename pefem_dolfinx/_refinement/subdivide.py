"""Uniform refinement of tetrahedra that preserves their quality.

DOLFINx bisects longest edges. That degrades a good mesh in the first refinements, and costs a third
of an order of convergence. Here the four corners of each cell are cut off, and the remaining
octahedron is split around its shortest diagonal.
"""

import basix
import numpy as np
import ufl
from dolfinx import mesh

from .._regions.placement import as_parents
from .._support import simplex
from .._support.arrays import Array, norm
from .._support.parallel import accumulate

# A cell's points are its vertices 0 to 3, then the midpoints 4 to 9 of its edges.
_EDGES = np.array(basix.topology(simplex.CELL[3])[1])
_ENDS = np.vstack([[[0, 0], [1, 1], [2, 2], [3, 3]], _EDGES])  # each point is midway between these
_CORNERS = [[0, 9, 8, 7], [9, 1, 6, 5], [8, 6, 2, 4], [7, 5, 4, 3]]
# Each diagonal of the octahedron, with the ring of points around it.
_DIAGONALS = {(4, 9): (5, 6, 8, 7), (5, 8): (4, 6, 9, 7), (6, 7): (4, 5, 9, 8)}
# For each choice of diagonal, the points of the eight children: (3, 8, 4).
_CHILDREN = np.array(
    [
        _CORNERS + [[*diagonal, ring[i - 1], ring[i]] for i in range(4)]
        for diagonal, ring in _DIAGONALS.items()
    ]
)
_TIE_BREAK = np.array([[1], [1 + 1e-9], [1 + 2e-9]])  # so that round-off decides no tie


def subdivide(msh: mesh.Mesh) -> tuple[mesh.Mesh, Array]:
    """Split each tetrahedron into eight. Collective.

    Returns:
        The refined mesh, and its parent cells in the format of ``dolfinx.mesh.refine``.
    """
    msh.topology.create_connectivity(3, 1)
    x = msh.geometry.x[msh.geometry.dofmaps[0]][:, _ENDS].mean(2)  # (cells, 10, 3)
    numbers, points = _numbered_points(msh, x)

    x = x[: msh.topology.index_map(3).size_local]
    lengths = np.array([norm((x[:, a] - x[:, b]).T) for a, b in _DIAGONALS])  # (3, cells)
    children = _CHILDREN[(lengths * _TIE_BREAK).argmin(0)].reshape(-1, 4)
    parent = np.repeat(np.arange(len(x), dtype=np.int32), 8)
    cells = numbers[parent[:, None], children]
    domain = ufl.Mesh(msh.ufl_domain().ufl_coordinate_element())
    return mesh.create_mesh(msh.comm, cells, domain, points, as_parents(msh, parent)), parent


def _numbered_points(msh: mesh.Mesh, x: Array) -> tuple[Array, Array]:
    """Number the cells' points ``(cells, 10, 3)`` globally. Collective.

    Each rank numbers its owned vertices first, and then the midpoints of its owned edges.

    Returns:
        The global indices ``(cells, 10)``, and the coordinates ``(n, 3)`` of the points that this
        rank owns.
    """
    topology = msh.topology
    first = msh.comm.exscan(sum(topology.index_map(dim).size_local for dim in (0, 1))) or 0
    numbers = []
    points = []
    for dim, x_of_cell in enumerate((x[:, :4], x[:, 4:])):
        index_map = topology.index_map(dim)
        of_cell = topology.connectivity(3, dim).array.reshape(x_of_cell.shape[:2])
        owned = np.arange(index_map.size_local)
        with_ghosts = accumulate(index_map, owned, first + owned).astype(np.int64)
        numbers.append(with_ghosts[of_cell])
        coordinates = np.empty((len(with_ghosts), 3))
        coordinates[of_cell] = x_of_cell
        points.append(coordinates[owned])
        first += len(owned)
    return np.hstack(numbers), np.vstack(points)
