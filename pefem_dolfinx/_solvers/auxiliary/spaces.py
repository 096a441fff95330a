"""The auxiliary spaces of an H(curl) or H(div) space, and the matrices that map them into it.

All functions are collective.
"""

from petsc4py import PETSc

import numpy as np
from basix import ElementFamily
from dolfinx import fem
from dolfinx.fem import petsc

from ..._kernels.rows import from_rows
from ..._support.arrays import Array

FAMILIES = {
    ElementFamily.N1E: ("N1curl", "Lagrange", 0),
    ElementFamily.N2E: ("N1curl", "Lagrange", 1),
    ElementFamily.RT: ("RT", "N1curl", 0),
    ElementFamily.BDM: ("RT", "N1curl", 1),
}
"""For each family, that of its lowest order, that of its potentials, and their extra degree."""

_ROUND_OFF = 1e-11  # the entries do not depend on the cells' shapes, and the others are about one


def potential_degree(V: fem.FunctionSpace) -> int:
    """Return the degree of the potentials, which is one only if ``V`` has the lowest order."""
    element = V.element.basix_element
    return element.degree + FAMILIES[element.family][2]


def from_lowest_order(V: fem.FunctionSpace) -> PETSc.Mat:
    """Create the matrix that embeds the space of the lowest order in ``V``."""
    family = FAMILIES[V.element.basix_element.family][0]
    return _compact(petsc.interpolation_matrix(fem.functionspace(V.mesh, (family, 1)), V))


def from_potentials(V: fem.FunctionSpace) -> PETSc.Mat:
    """Create the gradient or the curl whose range is the kernel of the derivative in ``V``."""
    family = FAMILIES[V.element.basix_element.family][1]
    potentials = fem.functionspace(V.mesh, (family, potential_degree(V)))
    derivative = petsc.discrete_gradient if family == "Lagrange" else petsc.discrete_curl
    return _compact(derivative(potentials, V))


def vertex_coordinates(V: fem.FunctionSpace) -> Array:
    """Return the owned nodes of the linear functions on the mesh of ``V``, ``(nodes, 3)``.

    They are relative to their mean, since ADS multiplies coordinates with each other.
    """
    linear = fem.functionspace(V.mesh, ("Lagrange", 1))
    index_map = linear.dofmap.index_map
    x = linear.tabulate_dof_coordinates()[: index_map.size_local]
    return x - V.mesh.comm.allreduce(x.sum(0)) / index_map.size_global


def drop_constrained(T: PETSc.Mat, replaced: Array) -> Array:
    """Zero the columns of ``T`` that have an entry in a row that a condition has ``replaced``.

    The functions that remain have no trace where there is a condition. So ``Tᵀ A T`` is the matrix
    of the plain Galerkin method there, whatever the rows of the condition are.

    Returns:
        A mask of the owned columns that were zeroed.
    """
    columns, rows = T.createVecs()
    # Random weights keep the entries of a column from cancelling.
    rows.array[:] = replaced * np.random.default_rng(T.comm.rank).uniform(1, 2, len(replaced))
    T.multTranspose(rows, columns)
    dropped = columns.array_r != 0
    columns.array[:] = ~dropped
    T.diagonalScale(None, columns)
    return dropped


def _compact(T: PETSc.Mat) -> PETSc.Mat:
    """Replace a matrix of DOLFINx, which stores whole cell matrices, by one without zeros."""
    T.assemble()
    starts, columns, values = T.getValuesCSR()
    comm = T.comm.tompi4py()
    width = T.getLocalSize()[1]
    T.destroy()
    kept = np.flatnonzero(np.abs(values) > _ROUND_OFF)
    csr = np.searchsorted(kept, starts), columns[kept], values[kept]
    return from_rows(comm, csr, width, (1, 1))
