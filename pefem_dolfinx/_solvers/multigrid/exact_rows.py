"""The rows that a sweep cannot smooth, which the multigrid solves exactly instead.

In a flat or slender cell, some errors that are rough have little energy, so neither the sweep nor
the linear functions remove them. Across a wide gap a row is far from diagonally dominant, and the
sweep diverges. Such cells lie scattered or in thin walls, where LU has little fill.
"""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, mesh

from ..._support.arrays import Array, adjugate, chunks, dot, norm
from ..._support.parallel import accumulate, total
from ..defaults import factor_package

_FLAT = 8.0  # a cell is hard if its longest edge is this many times its least height,
_WIDE = 2.4  # or if its gap times k (k + 1) passes this
_MOST = {2: 500_000, 3: 80_000}  # of the rows, by dimension; the hardest are taken first
_CELLS_AT_ONCE = 8192


def hard_nodes(V: fem.FunctionSpace, gaps: Array) -> Array | None:
    """Which owned nodes belong to a hard cell, if any rank has one. Collective.

    Args:
        V: A Lagrange space.
        gaps: That of each owned cell.
    """
    comm = V.mesh.comm
    index_map = V.dofmap.index_map
    k = V.element.basix_element.degree
    hardness = np.maximum(_flatness(V.mesh) / _FLAT, gaps * k * (k + 1) / _WIDE)
    limit = 1.0
    while total(comm, hardness > limit):
        nodes = V.dofmap.list[np.flatnonzero(hardness > limit)]
        hard = accumulate(index_map, nodes, 1.0)[: index_map.size_local] > 0
        if total(comm, hard) * V.dofmap.index_map_bs <= _MOST[V.mesh.topology.dim]:
            return hard
        limit *= 1.3
    return None


def _flatness(msh: mesh.Mesh) -> Array:
    """The longest edge of each owned cell, over its least height."""
    tdim = msh.topology.dim
    nodes = msh.geometry.dofmaps[0][: msh.topology.index_map(tdim).size_local]
    x = np.ascontiguousarray(msh.geometry.x[:, :tdim].T)
    result = np.empty(len(nodes))
    for part in chunks(len(nodes), _CELLS_AT_ONCE):
        corners = x.take(np.ascontiguousarray(nodes[part].T, np.intp), axis=1)  # (gdim, vertex, n)
        edges = (corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)  # (tdim, gdim, cells)
        normals = adjugate(edges)  # of the facets, as long as those are large
        largest = np.max([*map(norm, normals), norm(normals.sum(0))], axis=0)
        volume = np.maximum(np.abs(dot(normals[0], edges[0])), 1e-300)
        longest = np.max([*map(norm, edges), *map(norm, edges - np.roll(edges, 1, 0))], axis=0)
        result[part] = longest * largest / volume
    return np.minimum(result, 1e12)


class HardRows:
    """The factors of ``A[S, S]``, for some owned rows ``S``. All methods are collective.

    Attributes:
        at: ``S``.
    """

    def __init__(self, A: PETSc.Mat, at: Array) -> None:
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
        factor_package(self._factors)
        self._x, self._b = block.createVecs()
        self._own, self._image = self._columns.createVecs()

    def correct(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Change ``x`` in these rows, so that their residual vanishes."""
        self._rows.mult(x, self._b)
        self._b.array[:] = b.array_r[self.at] - self._b.array_r
        self._factors.apply(self._b, self._x)
        with x.getBuffer() as values:
            values[self.at] += self._x.array_r

    def transposed(self, b: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
        """The same from zero, for ``Aᵀ``. Returns the guess and its residual."""
        x = b.duplicate()
        residual = b.duplicate()
        self._b.array[:] = b.array_r[self.at]
        self._factors.applyTranspose(self._b, self._x)
        x.zeroEntries()
        x.array[self.at] = self._x.array_r
        self._rows.multTranspose(self._x, residual)
        residual.aypx(-1.0, b)
        return x, residual

    def from_own_columns(self, x: Array) -> Array:
        """What this rank's entries of ``x`` in ``S`` add to its rows of ``A x``."""
        self._own.array[:] = x[self.at]
        self._columns.mult(self._own, self._image)
        return self._image.array_r

    def product(self, x: PETSc.Vec) -> Array:
        """These rows of ``A x``."""
        self._rows.mult(x, self._b)
        return self._b.array_r
