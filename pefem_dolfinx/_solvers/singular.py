"""Singular systems whose null space the user has attached to the matrix.

The matrix is not symmetric, so its left null vectors differ from the right ones ``N``, and removing
``N`` from the right-hand side does not make the system solvable. We solve ``(A + α N Nᴴ) x = b``
instead. That is the bordered system ``A x + N λ = b``, with λ = α Nᴴ x as its multiplier, and it
needs no left null vector.
"""

from petsc4py import PETSc

import numpy as np

from .._support.arrays import Array


class Deflation:
    """``A + α N Nᴴ`` as a PETSc shell, and a sparse matrix to precondition it with."""

    def __init__(self, A: PETSc.Mat) -> None:
        self._A, self._comm = A, A.comm.tompi4py()
        nullspace = A.getNullSpace()
        columns = [vector.copy().array for vector in nullspace.getVecs()]
        if nullspace.hasConstant():
            columns.append(np.ones(A.getLocalSize()[0]))
        N = np.array(columns)
        self._N = np.linalg.solve(np.linalg.cholesky(self._comm.allreduce(N @ N.conj().T)), N)
        self._pins = self._choose_pins(A.getOwnershipRange()[0])
        self._pinned: PETSc.Mat | None = None
        self.alpha = 0.0

    def _choose_pins(self, first: int) -> list[int]:
        """One dof for each null vector, such that fixing them removes the null space."""
        N, pins = self._N.copy(), []
        for _ in range(len(N)):
            size = (np.abs(N) ** 2).sum(0)
            i = int(size.argmax()) if size.size else 0
            mine = (size[i], first + i, N[:, i]) if size.size else (0.0, 0, None)
            _, pin, row = max(self._comm.allgather(mine), key=lambda found: found[0])
            N -= np.outer(row, row.conj() @ N) / (row.conj() @ row)
            pins.append(pin)
        return pins

    def measure(self) -> None:
        """Set α to the size of the matrix on the null space's dofs."""
        x, y = self._A.createVecs()
        x.array[:] = self._N.sum(0) * np.random.default_rng(0).choice([-1, 1], self._N.shape[1])
        self._A.mult(x, y)
        self.alpha = y.norm() / x.norm()

    def component(self, x: PETSc.Vec) -> Array:
        """``N Nᴴ x`` on the owned dofs."""
        return self._comm.allreduce(self._N.conj() @ x.array_r) @ self._N

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The product, under the name that PETSc calls."""
        self._A.mult(x, y)
        self.add(x, y, self.alpha)

    def add(self, x: PETSc.Vec, y: PETSc.Vec, factor: float) -> None:
        """``y += factor N Nᴴ x``."""
        work = y.duplicate()
        with work as values:
            values[:] = self.component(x)
        y.axpy(factor, work)
        work.destroy()

    def createVecs(self, _: PETSc.Mat) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Vectors of the matrix's own kind, under the name that PETSc calls."""
        return self._A.createVecs()

    def shell(self) -> PETSc.Mat:
        """The operator."""
        return PETSc.Mat().createPython(self._A.getSizes(), self, self._A.comm).setUp()

    def pinned(self, P: PETSc.Mat) -> PETSc.Mat:
        """A regular copy of a singular matrix, which differs from it in a few diagonal entries.

        It is the same object each time, so that a solver that holds it sees the new values.
        """
        copy = P.convert("aij", PETSc.Mat()) if P.getType() == "nest" else P.copy()
        copy.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        copy.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        for pin in self._pins if self._comm.rank == 0 else ():
            copy.setValue(pin, pin, self.alpha, addv=True)
        copy.assemble()
        if self._pinned is None:
            copy.setNullSpace(PETSc.NullSpace())
            copy.setTransposeNullSpace(PETSc.NullSpace())
            self._pinned = copy
        else:
            copy.copy(self._pinned, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            copy.destroy()
        return self._pinned
