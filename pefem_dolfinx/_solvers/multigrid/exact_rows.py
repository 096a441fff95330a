"""The *hard rows*: those that Gauss-Seidel cannot smooth, and that the multigrid solves by LU.

In a flat or slender cell, some oscillatory errors have little energy, so neither the sweep nor the
coarse level removes them. Where the gap is wide, a row is far from diagonally dominant, and the
sweep diverges. In the symmetric form, a stiff penalty on a cell's walls slows the sweep. Such *hard
cells* are scattered or lie in thin walls, so LU has little fill-in.
"""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, mesh

from ..._assembly.system import System
from ..._support.arrays import Array, adjugate, dot, norm
from ..._support.cells import cell_edges, owned_nodes
from ..._support.parallel import accumulate, total
from ..defaults import factor_package

_FLAT = 8.0  # a cell is hard if its longest edge is this many times its least height,
_WIDE = 2.4  # or if its gap times k (k + 1) exceeds this
_MOST = {2: 500_000, 3: 80_000}  # the most hard rows in each dimension; the worst are taken first


def hardness(V: fem.FunctionSpace, gaps: Array, stiffness: Array | float = 0.0) -> Array:
    """Return a number for each owned cell, which is above one if the cell is hard.

    Args:
        V: A Lagrange space.
        gaps: For each owned cell, the distance to the true boundary over the cell's height.
        stiffness: For each owned cell, the penalty on its walls over the most that is usual.
    """
    k = V.element.basix_element.degree
    by_shape = np.maximum(_flatness(V.mesh) / _FLAT, gaps * k * (k + 1) / _WIDE)
    return np.maximum(by_shape, stiffness)


def share_of_hard_cells(system: System) -> float:
    """Return the number of hard cells over that of all cells, for a single field. Collective."""
    (V,) = system.spaces
    is_hard = hardness(V, system.gaps(V.mesh), system.wall_stiffness()) > 1
    return total(system.comm, is_hard) / system.comm.allreduce(len(is_hard))


def hard_nodes(V: fem.FunctionSpace, by_cell: Array) -> Array | None:
    """Mark the owned nodes of the hard cells, given the :func:`hardness` of each. Collective.

    Returns:
        The mask, or ``None`` if no rank has such a node.
    """
    comm = V.mesh.comm
    index_map = V.dofmap.index_map
    limit = 1.0
    while total(comm, by_cell > limit):
        nodes = V.dofmap.list[np.flatnonzero(by_cell > limit)]
        hard = accumulate(index_map, nodes, 1.0)[: index_map.size_local] > 0
        if total(comm, hard) * V.dofmap.index_map_bs <= _MOST[V.mesh.topology.dim]:
            return hard
        limit *= 1.3
    return None


def _flatness(msh: mesh.Mesh) -> Array:
    """Return, for each owned cell, its longest edge divided by its least height."""
    result = np.empty(len(owned_nodes(msh)))
    for part, edges in cell_edges(msh):
        normals = adjugate(edges)  # facet normals, with lengths proportional to the facets' areas
        largest = np.max([*map(norm, normals), norm(normals.sum(0))], axis=0)
        volume = np.maximum(np.abs(dot(normals[0], edges[0])), 1e-300)
        longest = np.max([*map(norm, edges), *map(norm, edges - np.roll(edges, 1, 0))], axis=0)
        result[part] = longest * largest / volume
    return np.minimum(result, 1e12)


class HardRows:
    """The factors of ``A[S, S]``, for a set ``S`` of owned rows. All methods are collective.

    They are Cholesky's if the matrix is ``symmetric``, and otherwise those of LU.

    Attributes:
        at: The local indices of the rows ``S``.
    """

    def __init__(self, A: PETSc.Mat, at: Array, symmetric: bool = False) -> None:
        first, last = A.getOwnershipRange()
        self.at = at.astype(PETSc.IntType)
        rows = PETSc.IS().createGeneral(first + self.at, A.comm)
        self._rows = A.createSubMatrix(rows)
        block = A.createSubMatrix(rows, rows)
        here = PETSc.IS().createGeneral(self.at, PETSc.COMM_SELF)
        everywhere = PETSc.IS().createStride(last - first, 0, 1, PETSc.COMM_SELF)
        self._columns = A.getDiagonalBlock().createSubMatrix(everywhere, here)
        for item in (rows, here, everywhere):
            item.destroy()
        self._factors = PETSc.PC().create(A.comm)
        self._factors.setOptionsPrefix("pefem_hard_rows_")  # out of reach of the user's options
        self._factors.setOperators(block)
        factor_package(self._factors, symmetric)
        self._x, self._b = block.createVecs()
        self._own, self._product = self._columns.createVecs()

    def correct(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Change ``x`` in the rows ``S`` so that the residual ``b − A x`` vanishes there."""
        self._rows.mult(x, self._b)
        self._b.array[:] = b.array_r[self.at] - self._b.array_r
        self._factors.apply(self._b, self._x)
        with x.getBuffer() as values:
            values[self.at] += self._x.array_r

    def correct_transposed(self, residual: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply :meth:`correct` for ``Aᵀ``, given the residual of ``x``, and update both."""
        self._b.array[:] = residual.array_r[self.at]
        self._factors.applyTranspose(self._b, self._x)
        with x.getBuffer() as values:
            values[self.at] += self._x.array_r
        self._x.scale(-1.0)
        self._rows.multTransposeAdd(self._x, residual, residual)

    def from_own_columns(self, x: Array) -> Array:
        """Return the part of this rank's rows of ``A x`` that comes from its own columns ``S``."""
        self._own.array[:] = x[self.at]
        self._columns.mult(self._own, self._product)
        return self._product.array_r

    def product(self, x: PETSc.Vec) -> Array:
        """Return the rows ``S`` of ``A x``."""
        self._rows.mult(x, self._b)
        return self._b.array_r
