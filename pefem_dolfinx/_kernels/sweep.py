"""``sweep.c`` as a PETSc preconditioner."""

from petsc4py import PETSc

import numpy as np

from .._support.arrays import Array
from .build import INDEX, SCALAR, call
from .rows import own_columns


class GaussSeidel:
    """One symmetric sweep over a rank's rows. PETSc calls the methods by these names."""

    def setUp(self, pc: PETSc.PC) -> None:
        """Get ready for the matrix of a preconditioner."""
        self.take(pc.getOperators()[1])

    def take(self, A: PETSc.Mat, damping: Array | None = None) -> None:
        """Copy the triangles of a matrix, with the diagonal larger in size by ``damping``."""
        rows, columns, values = own_columns(A)
        n = len(rows) - 1
        diagonal = A.getDiagonal()
        if damping is not None:
            diagonal.array[:] += damping * diagonal.array_r / (np.abs(diagonal.array_r) + 1e-300)
        diagonal.reciprocal()
        inverse_diagonal = diagonal.array_r.copy()
        diagonal.destroy()

        # How many entries each row has left of the diagonal, and right of it.
        lower, upper = np.zeros((2, n), dtype=INDEX)
        call("pefem_triangle_sizes", n, rows, columns, lower, upper)

        single = np.complex64 if SCALAR.kind == "c" else np.float32
        to_columns = np.empty(len(columns), dtype=np.int32)
        to_values = np.empty(len(columns), dtype=single)
        triangles = lower, upper, inverse_diagonal, to_columns, to_values
        call("pefem_triangles", n, rows, columns, values, *triangles)
        self._data = n, *triangles

    def apply(self, _: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Approximate ``A⁻¹ b``."""
        with b.getBuffer(readonly=True) as source, x.getBuffer() as target:
            call("pefem_sweep", *self._data, source, target)

    def applyTranspose(self, _: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """The exact transpose of :meth:`apply`."""
        with b.getBuffer(readonly=True) as source, x.getBuffer() as target:
            call("pefem_sweep_transposed", *self._data, source, target)
