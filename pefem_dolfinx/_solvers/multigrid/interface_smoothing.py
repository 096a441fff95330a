"""What multigrid needs for a system with interfaces.

The copies of a dof are tied together, so a sweep over single dofs can hardly move them. A second,
small sweep moves all copies of each at once. On the coarse level they are one unknown.
"""

from petsc4py import PETSc

import numpy as np

from ..._assembly.algebra.joining import selection
from ..._assembly.conditions.constraints import Constraints
from ..._extension.fields import fields
from ..._kernels.sweep import GaussSeidel, GaussSeidelSweep
from ..._support.arrays import Array


class Joined:
    """One space whose field is joined. All methods are collective.

    Attributes:
        dropped: The dofs, ghosts included, of which no copy has an equation.
    """

    def __init__(self, rows: Constraints) -> None:
        assert rows.duplicates is not None
        self._dofs = rows.dofs
        self._copies = rows.duplicates
        self.dropped = self._copies.of_primary(rows.Q.replaced)

    def vertices(self) -> tuple[Array, Array]:
        """One number for all copies of each vertex, and which owned vertices are leads."""
        V = self._dofs.V
        topology = self._dofs.V.mesh.topology
        vertex_map = topology.index_map(0)
        nodes = fields(V.ufl_element())[0].element.entity_dofs[0]
        first_dof = np.empty(vertex_map.size_local + vertex_map.num_ghosts, dtype=np.int64)
        first_dof[topology.connectivity(topology.dim, 0).array] = (
            V.dofmap.index_map_bs * V.dofmap.list[:, np.ravel(nodes)].ravel()
        )
        primaries = ~self._copies.is_secondary[first_dof[: vertex_map.size_local]]
        numbers = (V.mesh.comm.exscan(int(primaries.sum())) or 0) + np.arange(primaries.sum())
        by_dof = self._dofs.sum([(first_dof[np.flatnonzero(primaries)], numbers)])
        return self._copies.of_primary(by_dof)[first_dof].astype(np.int64), primaries

    def together(self) -> PETSc.Mat:
        """A column for each doubled dof that has an equation, with ones in all its copies."""
        comm = self._dofs.V.mesh.comm
        owned = self._dofs.owned
        rows = np.flatnonzero((self._copies.doubled & ~self.dropped)[:owned])
        primaries = rows[~self._copies.is_secondary[rows]]
        numbers = np.zeros(owned)
        numbers[primaries] = (comm.exscan(len(primaries)) or 0) + np.arange(len(primaries))
        columns = self._copies.of_primary(numbers)[rows].astype(np.int64)
        return selection(comm, (owned, len(primaries)), rows, columns)


def damping(A: PETSc.Mat, W: PETSc.Mat) -> Array | None:
    """What the diagonal needs in the rows of ``W``, whose copies may be on other ranks. Collective.

    Between ranks a sweep is Jacobi's method, which would only swap the values of two copies.
    """
    if A.comm.size == 1:
        return None
    first, last = A.getOwnershipRange()
    rows = np.flatnonzero(np.diff(W.getValuesCSR()[0]))
    choice = selection(A.comm.tompi4py(), (last - first,) * 2, rows, first + rows)
    chosen = choice.matMult(A)
    starts, columns, values = chosen.getValuesCSR()
    choice.destroy()
    chosen.destroy()
    row = np.repeat(np.arange(last - first), np.diff(starts))
    return (
        np.bincount(row, np.abs(values) * ((columns < first) | (columns >= last)), last - first) / 2
    )


class InterfaceSweep:
    """Improves a guess by a sweep over the columns of ``W``. All methods are collective."""

    def __init__(self, A: PETSc.Mat, W: PETSc.Mat) -> None:
        self._restriction = W.transpose(PETSc.Mat())
        self._rows = self._restriction.matMult(A)
        small = self._rows.matMult(W)
        self._sweep = GaussSeidel()
        self._sweep.sweep = GaussSeidelSweep(small)
        self._y, self._r = small.createVecs()
        small.destroy()

    def correct(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """``x += W S Wᵀ (b − A x)``, with the sweep ``S``."""
        self._rows.mult(x, self._y)
        self._restriction.mult(b, self._r)
        self._r.axpy(-1.0, self._y)
        self._sweep.apply(None, self._r, self._y)
        self._restriction.multTransposeAdd(self._y, x, x)

    def transposed(self, b: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
        """The same from zero, for ``Aᵀ``. Returns the guess and its residual."""
        x = b.duplicate()
        residual = b.duplicate()
        self._restriction.mult(b, self._r)
        self._sweep.applyTranspose(None, self._r, self._y)
        self._restriction.multTranspose(self._y, x)
        self._rows.multTranspose(self._y, residual)
        residual.aypx(-1.0, b)
        return x, residual
