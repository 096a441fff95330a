"""The coarse level of the multigrid: linear functions with their rigid modes, or quadratic ones."""

from petsc4py import PETSc

import basix
import numpy as np
import scipy.sparse
from dolfinx import fem

from ..._kernels.rows import from_rows
from ..._support import simplex
from ..._support.arrays import Array
from .interface_smoothing import Joined


def linear_level(
    V: fem.FunctionSpace,
    dropped: Array,
    Q: PETSc.Mat | None,
    joined: Joined | None,
    within: tuple[Array, int] | None,
) -> tuple[PETSc.Mat, PETSc.NullSpace | None]:
    """Return the prolongation of the linear functions and their rigid-body modes. Collective.

    The arguments are those of :class:`Multigrid`.
    """
    vertex_map = V.mesh.topology.index_map(0)
    numbers = np.concatenate([np.arange(*vertex_map.local_range), vertex_map.ghosts])
    kept = np.ones(vertex_map.size_local, dtype=bool)
    if joined is not None:
        numbers, kept = joined.vertices()
    rows = None
    if within is not None:
        at = within[0]
        rows = np.full(within[1], -1)
        rows[at] = np.arange(len(at))
    P, at_vertex = prolongation(V, dropped, numbers, int(kept.sum()), rows)
    if Q is not None:
        normal = Q.matMult(P)
        between = normal.createVecLeft()
        between.array[:] = ~at_vertex
        normal.diagonalScale(between)
        P.axpy(-1.0, normal)
    return P, rigid_body_modes(V, P, kept)


def prolongation(
    V: fem.FunctionSpace, dropped: Array, numbers: Array, count: int, rows: Array | None = None
) -> tuple[PETSc.Mat, Array]:
    """Build the interpolation from the vertices to the dofs of ``V``.

    The row of a dof contains its barycentric coordinates. The row of a dropped dof is empty, unless
    the dof is at a vertex. That exception keeps the columns independent, even in a thin part whose
    vertices are all on the boundary.

    Args:
        V: The fine space.
        dropped: Marks the dofs whose rows are replaced by conditions, the owned dofs first.
        numbers: The global index of the coarse node at each vertex.
        count: The number of coarse nodes that this rank owns.
        rows: If ``V`` is one field of a larger system, the dof of ``V`` in each owned row of that
            system, or −1 for a row of another field.

    Returns:
        The matrix, and a mask of its owned rows that belong to vertices.
    """
    bs = V.dofmap.index_map_bs
    by_node = _barycentric_rows(V, numbers)
    whole = rows is None
    rows = np.arange(by_node.shape[0] * bs) if rows is None else rows
    node, component = np.divmod(np.maximum(rows, 0), bs)
    if not by_node.shape[0]:  # this rank owns no dof of the field
        by_node = scipy.sparse.csr_array((1, 1))
        dropped = np.ones(1, dtype=bool)
    at_vertex = (np.diff(by_node.indptr) == 1)[node] & (rows >= 0)
    used = at_vertex | ((rows >= 0) & ~dropped[np.maximum(rows, 0)])
    chosen = by_node[node[used]]
    lengths = np.zeros(len(rows) + 1, dtype=np.int64)
    lengths[1:][used] = np.diff(chosen.indptr)
    columns = chosen.indices * bs + np.repeat(component, lengths[1:]) if bs > 1 else chosen.indices
    csr = np.cumsum(lengths), columns, chosen.data
    return from_rows(V.mesh.comm, csr, count * bs, (bs if whole else 1, bs)), at_vertex


def _barycentric_rows(V: fem.FunctionSpace, numbers: Array) -> scipy.sparse.csr_array:
    """Return a row of barycentric coordinates for each owned node, with columns ``numbers``."""
    topology = V.mesh.topology
    cell, node = _places_of_owned_nodes(V)
    weights = simplex.barycentric(V.element.interpolation_points)
    local = scipy.sparse.csr_array(weights * (weights > 1e-12))[node]  # (nodes, vertices of a cell)
    corners = np.repeat(cell * (topology.dim + 1), np.diff(local.indptr)) + local.indices
    columns = numbers[topology.connectivity(topology.dim, 0).array[corners]]
    shape = len(node), int(numbers.max(initial=0)) + 1
    matrix = scipy.sparse.csr_array((local.data, columns, local.indptr), shape=shape)
    matrix.sort_indices()
    return matrix


def rigid_body_modes(V: fem.FunctionSpace, P: PETSc.Mat, kept: Array) -> PETSc.NullSpace | None:
    """Return the translations and rotations on the coarse level, whose vertices are ``kept``.

    Returns ``None`` unless ``V`` is a space of vectors with one component for each direction.
    """
    msh = V.mesh
    gdim = V.mesh.geometry.dim
    if V.value_shape != (gdim,):
        return None
    vertex_map = msh.topology.index_map(0)
    x = np.empty((vertex_map.size_local + vertex_map.num_ghosts, gdim))
    nodes = msh.geometry.dofmaps[0][:, : gdim + 1].ravel()
    x[msh.topology.connectivity(gdim, 0).array] = msh.geometry.x[nodes, :gdim]
    coordinates = P.createVecRight()
    coordinates.array[:] = x[: vertex_map.size_local][kept].ravel()
    return PETSc.NullSpace().createRigidBody(coordinates)


def quadratic_prolongation(V: fem.FunctionSpace, dropped: Array) -> PETSc.Mat:
    """Build the interpolation from the quadratic functions to the dofs of ``V``. Collective.

    Their basis has a linear function for each vertex and a bubble for each edge. A dropped dof
    keeps only the function of the vertex or the edge that it lies on, as in :func:`prolongation`.
    """
    bs = V.dofmap.index_map_bs
    coarse = fem.functionspace(V.mesh, ("Lagrange", 2)).dofmap
    numbers = np.concatenate([np.arange(*coarse.index_map.local_range), coarse.index_map.ghosts])
    lam = simplex.barycentric(V.element.interpolation_points)  # (nodes, vertices)
    lam *= lam > 1e-12
    ends = np.array(basix.topology(V.element.basix_element.cell_type)[1])  # (edges, 2)
    weights = np.hstack([lam, 4 * lam[:, ends].prod(2)])  # (nodes, coarse nodes of a cell)
    is_own = np.hstack([lam, lam[:, ends].sum(2)]) > 1 - 1e-12

    cell, node = _places_of_owned_nodes(V)
    node = np.repeat(node, bs)
    local = np.vstack([weights, weights * is_own])
    rows = scipy.sparse.csr_array(local)[node + len(weights) * dropped[: len(node)]]
    row = np.repeat(np.arange(len(node)), np.diff(rows.indptr))
    columns = numbers[coarse.list[cell[row // bs], rows.indices]] * bs + row % bs
    order = np.lexsort((columns, row))
    csr = rows.indptr, columns[order], rows.data[order]
    return from_rows(V.mesh.comm, csr, coarse.index_map.size_local * bs, (bs, bs))


def _places_of_owned_nodes(V: fem.FunctionSpace) -> tuple[Array, Array]:
    """Return a cell of each owned node, and the node's index in that cell."""
    dofmap = V.dofmap.list
    index_map = V.dofmap.index_map
    place = np.empty(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
    place[dofmap.ravel()] = np.arange(dofmap.size)
    return np.divmod(place[: index_map.size_local], dofmap.shape[1])
