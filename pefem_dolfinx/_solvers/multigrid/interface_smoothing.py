"""The additions to the multigrid for a mesh that is cut along interfaces.

A continuity constraint couples the duplicates of a dof so strongly that a sweep over single dofs
can hardly change them. A second, small sweep therefore updates all duplicates of a dof together. On
the coarse level they share one unknown.
"""

from petsc4py import PETSc

import numpy as np

from ..._assembly.algebra.joining import selection
from ..._assembly.conditions.constraints import Constraints
from ..._extension.fields import fields
from ..._kernels.sweep import GaussSeidel, GaussSeidelSweep
from ..._support.arrays import Array


class Joined:
    """The duplicated dofs of a space with continuity constraints. All methods are collective.

    Attributes:
        dropped: Marks the dofs, ghosts included, whose primary dof has a boundary condition in
            place of its equation.
    """

    def __init__(self, rows: Constraints) -> None:
        assert rows.duplicates is not None
        self._dofs = rows.dofs
        self._duplicates = rows.duplicates
        self.dropped = self._duplicates.of_primary(rows.Q.replaced)

    def vertices(self) -> tuple[Array, Array]:
        """Number the vertices so that all duplicates of a vertex share one coarse node.

        Returns:
            The global coarse node of each vertex, and a mask of the owned primary vertices.
        """
        V = self._dofs.V
        topology = self._dofs.V.mesh.topology
        vertex_map = topology.index_map(0)
        nodes = fields(V.ufl_element())[0].element.entity_dofs[0]
        first_dof = np.empty(vertex_map.size_local + vertex_map.num_ghosts, dtype=np.int64)
        first_dof[topology.connectivity(topology.dim, 0).array] = (
            V.dofmap.index_map_bs * V.dofmap.list[:, np.ravel(nodes)].ravel()
        )
        primaries = ~self._duplicates.is_secondary[first_dof[: vertex_map.size_local]]
        numbers = (V.mesh.comm.exscan(int(primaries.sum())) or 0) + np.arange(primaries.sum())
        by_dof = self._dofs.sum([(first_dof[np.flatnonzero(primaries)], numbers)])
        return self._duplicates.of_primary(by_dof)[first_dof].astype(np.int64), primaries

    def together(self) -> PETSc.Mat:
        """Build the matrix ``W`` of :class:`InterfaceSweep`.

        It has a column for each primary dof that is not dropped, with ones in the rows of that dof
        and its secondary dofs.
        """
        comm = self._dofs.V.mesh.comm
        owned = self._dofs.owned
        rows = np.flatnonzero((self._duplicates.is_duplicated & ~self.dropped)[:owned])
        primaries = rows[~self._duplicates.is_secondary[rows]]
        numbers = np.zeros(owned)
        numbers[primaries] = (comm.exscan(len(primaries)) or 0) + np.arange(len(primaries))
        columns = self._duplicates.of_primary(numbers)[rows].astype(np.int64)
        return selection(comm, (owned, len(primaries)), rows, columns)


def damping(A: PETSc.Mat, W: PETSc.Mat) -> Array | None:
    """Return how much to enlarge the sweep's diagonal in the nonzero rows of ``W``. Collective.

    The duplicates of a dof may be on different ranks. Between ranks the sweep is Jacobi's method,
    which without damping would only swap the values of two duplicates. Returns ``None`` in serial.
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
    """A sweep over the columns of ``W``, which updates all duplicates of a dof together.

    All methods are collective.
    """

    def __init__(self, A: PETSc.Mat, W: PETSc.Mat) -> None:
        self._restriction = W.transpose(PETSc.Mat())
        self._rows = self._restriction.matMult(A)
        small = self._rows.matMult(W)
        self._sweep = GaussSeidel()
        self._sweep.sweep = GaussSeidelSweep(small)
        self._y, self._r = small.createVecs()
        small.destroy()

    def correct(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Compute ``x += W S Wᵀ (b − A x)``, where ``S`` is one sweep on ``Wᵀ A W``."""
        self._rows.mult(x, self._y)
        self._restriction.mult(b, self._r)
        self._r.axpy(-1.0, self._y)
        self._sweep.apply(None, self._r, self._y)
        self._restriction.multTransposeAdd(self._y, x, x)

    def correct_transposed(self, residual: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply :meth:`correct` for ``Aᵀ``, given the residual of ``x``, and update both."""
        self._restriction.mult(residual, self._r)
        self._sweep.applyTranspose(None, self._r, self._y)
        self._restriction.multTransposeAdd(self._y, x, x)
        self._y.scale(-1.0)
        self._rows.multTransposeAdd(self._y, residual, residual)
